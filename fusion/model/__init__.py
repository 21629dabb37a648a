"""What the filter knows: its state, error state, settings and samples."""
