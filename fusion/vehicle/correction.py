"""Applying an IMU calibration to samples on their way into the filter."""

import numpy as np

from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.settings import FilterSettings

PARTS = ("matrix", "offset", "quadratic")


def needs_correction(settings: FilterSettings) -> bool:
    return any(getattr(settings, f"{s}_{part}") for s in ("accel", "gyro") for part in PARTS)


def corrected(imu: Samples, settings: FilterSettings) -> Samples:
    """The calibrated samples. A gyro that is zero on all axes is no gyro, and stays zero.

    The sums are written out, because a matrix product's last bits depend on the number of samples.
    """
    result = imu.copy()
    for sensor in ("accel", "gyro"):
        matrix, offset, quadratic = (getattr(settings, f"{sensor}_{part}") for part in PARTS)
        names = [f"{sensor}_{axis}" for axis in "xyz"]
        x, y, z = (
            imu[n].astype(float) - o for n, o in zip(names, offset or (0, 0, 0), strict=True)
        )
        rows = np.reshape(matrix, (3, 3)) if matrix else np.eye(3)
        for name, row, square_term in zip(names, rows, quadratic or (0, 0, 0), strict=True):
            linear = row[0] * x + row[1] * y + row[2] * z
            result[name] = linear + square_term * linear * linear
    no_gyro = (imu["gyro_x"] == 0) & (imu["gyro_y"] == 0) & (imu["gyro_z"] == 0)
    for axis in "xyz":
        result[f"gyro_{axis}"][no_gyro] = 0.0
    return result
