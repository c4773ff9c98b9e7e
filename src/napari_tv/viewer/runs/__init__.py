"""Work in the background: runs, previews and sweeps, and the pictures that they make."""
