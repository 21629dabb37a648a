"""Characterising and calibrating an IMU from recordings made on a bench."""
