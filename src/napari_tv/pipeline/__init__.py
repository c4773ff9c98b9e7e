"""One data set in memory: axes, validation, automatic parameters, the run and its result."""
