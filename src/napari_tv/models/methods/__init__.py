"""The iterations that several models share."""
