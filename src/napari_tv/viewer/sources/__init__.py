"""What an image layer is: its axes and sizes, its file, its channels and its part on screen."""
