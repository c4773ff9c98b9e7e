"""Data that do not fit in memory at once: tiles, excerpts, lazy arrays and their scheduling."""
