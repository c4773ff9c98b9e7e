"""What the panel says of an image and of its result: the noise, the verdict and the scores."""
