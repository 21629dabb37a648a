"""The error-state extended Kalman filter: strapdown, propagation, update and smoother."""
