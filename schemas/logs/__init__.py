"""Device logs as their programs export them, read into the input tables."""
