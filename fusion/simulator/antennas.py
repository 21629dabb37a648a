"""Attitude from a receiver with several antennas, which are not quite in line with the vehicle."""

import numpy as np
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import ATTITUDE

ANGLES = ("heading", "pitch", "roll")
SIGMAS = (0.2, 0.4, 0.5)  # degrees, of antennas a metre apart


def simulate_attitude(
    truth: Samples, seed: int = 0, misalignment: tuple[float, float, float] = (0, 0, 0)
) -> Samples:
    """One sample for each row of the truth. The misalignment is in heading, pitch and roll."""
    vehicle = np.column_stack([truth["yaw"], truth["pitch"], truth["roll"]])
    antennas = Rotation.from_euler("ZYX", vehicle, degrees=True)
    antennas *= Rotation.from_euler("ZYX", misalignment, degrees=True)
    measured = np.random.default_rng(seed).normal(antennas.as_euler("ZYX", degrees=True), SIGMAS)
    samples = np.zeros(len(truth), ATTITUDE)
    samples["time_us"] = truth["time_us"]
    for name, values, sigma in zip(ANGLES, measured.T, SIGMAS, strict=True):
        samples[name], samples[f"{name}_sigma"] = values, sigma
    return samples
