"""IMU calibration and noise analysis: the commands `calibrate` and `noise`."""
