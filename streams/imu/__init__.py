"""The commands for an IMU on a bench: its noise, and its calibration."""
