"""Averaging each frame of a movie with what its neighbours show of the same things."""
