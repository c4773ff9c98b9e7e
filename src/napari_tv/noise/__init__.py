"""What noise is, and how it is estimated."""
