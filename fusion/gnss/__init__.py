"""What GNSS gives with no IMU: a fix from ranges, and a track from fixes."""
