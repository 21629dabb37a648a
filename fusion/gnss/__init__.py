"""GNSS without the IMU: the single-point solution and the GNSS-only filter."""
