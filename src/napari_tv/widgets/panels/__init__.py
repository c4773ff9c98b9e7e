"""The folded panels of the restore widget."""
