"""The Earth and rotations."""
