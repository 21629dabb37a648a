"""What a filter has learned about its vehicle, in the units of the settings."""

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.state import State


def learned(state: State) -> dict[str, Any]:
    """The learned values, each under the name of the setting that would fix it, if any."""

    def values(start: int, count: int = 3, unit: float = 1.0) -> list[float]:
        return [round(float(value) * unit, 4) for value in state.estimate[start : start + count]]

    mounting = None
    if state.calibration.mounted:
        angles = Rotation.from_matrix(state.calibration.mounting).as_euler("ZYX", degrees=True)
        mounting = [round(float(angle), 2) for angle in angles[::-1]]
    noise, degree = state.noise, math.degrees(1.0)
    return {
        "trips": state.clock.trips,
        "driven_seconds": round(state.calibration.driven),
        "aligned": state.navigation.aligned,
        "mounting": mounting,
        "imu_position": values(error_state.IMU_FORWARD),
        "lever_arm": values(error_state.ANTENNA),
        "imu_clock_offset": values(error_state.CLOCK_OFFSET)[0],
        "gnss_velocity_lag": values(error_state.VELOCITY_LAG)[0],
        "speed_lag": values(error_state.SPEED_LAG)[0],
        "speed_scale": round(1.0 + values(error_state.SPEED_SCALE)[0], 4),
        "gyro_scale": round(1.0 / (1.0 + values(error_state.YAW_GYRO_SCALE)[0]), 4),
        "accel_scale": round(1.0 / (1.0 + values(error_state.ACCEL_SCALE)[0]), 4),
        "heading_offset": values(error_state.HEADING_BIAS, 1, degree)[0],
        "gyro_bias_deg_s": values(error_state.GYRO_BIAS, 3, degree),
        "accel_bias": values(error_state.ACCEL_BIAS),
        "gyro_noise_factor": np.exp(np.multiply(noise.gyro, 0.5)).round(2).tolist(),
        "accel_noise_factor": np.exp(np.multiply(noise.accel, 0.5)).round(2).tolist(),
        "gnss_sigma": round(math.sqrt(noise.fix_variance.x), 3),
    }
