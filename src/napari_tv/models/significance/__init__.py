"""Testing a residual against a dictionary of atoms, and putting back what is significant."""
