"""IMU calibration and noise characterisation, from recordings made off the vehicle."""
