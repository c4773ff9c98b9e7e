"""Operators, compiled kernels and the thread pool. Arrays only."""
