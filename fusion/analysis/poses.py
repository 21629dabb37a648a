"""Calibration with no equipment, from a sensor that is put down in many poses.

At rest, the accelerometer must read the size of gravity whichever way it lies. Between two rests,
the gyro must turn gravity from its one direction to the other.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.analysis.fitting import Fit, UndeterminedError, require_determined
from fleetfuse.fusion.model.samples import Samples

REST_SECONDS = 1.0
REST_VARIANCE = 4.0  # times that of the quietest tenth of the recording
FEWEST_POSES = 12  # for nine parameters, and residuals that mean something
STEPS = 256  # in which a movement is integrated
_UPPER = np.triu_indices(3)
QUIET_QUANTILE = 0.1  # the share of a recording that is taken to be at rest for certain
LEAST_SPAN = 0.5  # of gravity, over which each axis must range for its scale to show


def rests(accel: Samples, gyro: Samples, step: float) -> list[slice]:
    size, quiet = max(round(REST_SECONDS / step), 5), np.ones(len(accel), bool)
    for readings, allowance in ((accel, REST_VARIANCE), (gyro, REST_VARIANCE**2)):
        centred = readings - readings.mean(axis=0)
        mean, square = (uniform_filter1d(v, size, axis=0) for v in (centred, centred**2))
        variance = (square - mean**2).sum(axis=1)
        quiet &= variance <= allowance * max(
            np.quantile(variance, QUIET_QUANTILE), 1e-9 * variance.max()
        )
    edges = np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, end) for start, end in edges if end - start >= size]


def accel_from_poses(means: Samples, gravity: float, nonlinear: bool = False) -> Fit:
    """Fit the accelerometer so that each pose reads the size of gravity.

    The corrected z axis is the sensor's own, and y is in the plane of its y and z.
    """
    if len(means) < FEWEST_POSES + 3 * nonlinear:
        raise UndeterminedError(
            f"it rests in {len(means)} pose(s) and needs {FEWEST_POSES + 3 * nonlinear}; "
            "leave it still for 3 s in each"
        )
    middle = means.mean(axis=0)
    sphere = np.column_stack([2 * (means - middle), np.ones(len(means))])
    centre = middle + np.linalg.lstsq(sphere, ((means - middle) ** 2).sum(axis=1))[0][:3]
    radius = np.linalg.norm(means - centre, axis=1).mean()
    unit = (means - centre) / radius
    design = [unit[:, _UPPER[0]] * unit[:, _UPPER[1]], unit, *[unit**3] * nonlinear]
    cure = "the poses are too alike; point each axis up and down, and add poses in between"
    require_determined(np.hstack(design), cure)
    if radius < 100 * np.finfo(float).eps or np.ptp(unit, axis=0).min() < LEAST_SPAN:
        raise UndeterminedError(cure)

    def unpack(p: Samples) -> Fit:
        matrix = np.zeros((3, 3))
        matrix[_UPPER] = p[:6] * gravity / radius
        quadratic = p[9:] / gravity if nonlinear else np.zeros(3)
        return Fit(matrix, centre + p[6:9] * radius, quadratic, np.zeros(0))

    def residuals(p: Samples) -> Samples:
        excess: Samples = np.linalg.norm(unpack(p).correct(means), axis=1) - gravity
        return excess

    best = least_squares(residuals, [*np.eye(3)[_UPPER], *[0] * (6 if nonlinear else 3)]).x
    return unpack(best)._replace(residuals=np.abs(residuals(best)))


def gyro_from_poses(gyro: Samples, times: Samples, poses: Sequence[slice], ups: Samples) -> Fit:
    """Fit the gyro so that it turns gravity from each pose to the next.

    `ups` is the corrected acceleration in each pose. The residuals are in radians.
    """
    offset = np.concatenate([gyro[pose] for pose in poses]).mean(axis=0)
    rate, ups = gyro - offset, ups / np.linalg.norm(ups, axis=1, keepdims=True)
    angle = np.cumsum(rate * np.gradient(times)[:, None], axis=0)
    moments = np.linspace([p.stop - 1 for p in poses[:-1]], [p.start for p in poses[1:]], STEPS + 1)
    sampled = np.stack([np.interp(moments, np.arange(len(angle)), a) for a in angle.T], axis=-1)
    turns = np.diff(sampled, axis=0)  # step, movement, axis

    # A start for the scale: only the part of a turn across the vertical tilts the sensor.
    tilt = np.arccos(np.sum(ups[:-1] * ups[1:], axis=1).clip(-1, 1))
    across = np.linalg.norm(np.cross(turns.sum(axis=0), ups[:-1]), axis=1)
    scale = np.median((tilt / (across + 1e-30))[tilt >= np.median(tilt)])

    def misses(p: Samples) -> Samples:
        vectors = turns @ (scale * p.reshape(3, 3)).T
        parts = Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix().reshape(STEPS, -1, 3, 3)
        while len(parts) > 1:
            parts = parts[0::2] @ parts[1::2]
        missed: Samples = np.einsum("nji,nj->ni", parts[0], ups[:-1]) - ups[1:]
        return missed

    best = least_squares(lambda p: misses(p).ravel(), np.eye(3).ravel())
    require_determined(best.jac, "the gyro needs turns about all three axes between the poses")
    residuals = np.linalg.norm(misses(best.x), axis=1)
    return Fit(scale * best.x.reshape(3, 3), offset, np.zeros(3), residuals)
