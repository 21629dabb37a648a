"""A sensor's correction by least squares, from what it read when the truth was known."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from fleetfuse.fusion.model.samples import Samples

WEAKEST_DIRECTION = 0.01  # of the strongest; below it, noise decides the answer
MOST_SCALE_ERROR = 0.25  # beyond it the readings are in another unit than m/s²


class UndeterminedError(ValueError):
    """The recording cannot tell some parameters apart."""


class Fit(NamedTuple):
    """The truth is v + quadratic · v², where v = matrix · (reading − offset)."""

    matrix: Samples
    offset: Samples
    quadratic: Samples
    residuals: Samples

    def correct(self, readings: Samples) -> Samples:
        linear: Samples = (readings - self.offset) @ self.matrix.T
        corrected: Samples = linear + self.quadratic * linear**2
        return corrected

    def scales(self) -> Samples:
        """What each axis reads for one unit along it."""
        lengths: Samples = np.linalg.norm(np.linalg.inv(self.matrix), axis=1)
        return lengths

    def skews(self) -> Samples:
        """Radians by which the pairs xy, xz and yz of axes are closer than a right angle."""
        axes = np.linalg.inv(self.matrix) / self.scales()[:, None]
        angles: Samples = np.arcsin((axes @ axes.T)[np.triu_indices(3, 1)])
        return angles


def require_determined(design: Samples, cure: str) -> None:
    """Raise `UndeterminedError` unless `design`, with columns on one scale, has full rank."""
    strengths = np.linalg.svd(design, compute_uv=False) if len(design) else np.zeros(1)
    if len(strengths) < design.shape[1] or strengths[-1] <= WEAKEST_DIRECTION * strengths[0]:
        raise UndeterminedError(cure)


def from_references(readings: Samples, truth: Samples, nonlinear: bool = False) -> Fit:
    """Fit a correction to the mean reading in each known position, or at each known rate."""
    unit = truth / (np.abs(truth).max() or 1)
    design = np.column_stack([unit, np.ones(len(truth))])
    require_determined(design, "the references must reach along all three axes, and one both ways")
    response = np.linalg.lstsq(np.column_stack([truth, np.ones(len(truth))]), readings)[0]
    require_determined(response[:3], "an axis does not respond; check the references")
    fit = Fit(np.linalg.inv(response[:3].T), response[3], np.zeros(3), np.zeros(0))
    if nonlinear:
        for axis in unit.T:
            cure = "non-linearity needs three levels on every axis"
            require_determined(np.column_stack([design, axis**2]), cure)

        def unpack(p: Samples, linear: Fit = fit) -> Fit:
            return linear._replace(matrix=p[:9].reshape(3, 3), offset=p[9:12], quadratic=p[12:])

        start = np.concatenate([fit.matrix.ravel(), fit.offset, np.zeros(3)])
        best = least_squares(
            lambda p: (unpack(p).correct(readings) - truth).ravel(), start, x_scale="jac"
        )
        fit = unpack(best.x)
    return fit._replace(residuals=np.linalg.norm(fit.correct(readings) - truth, axis=1))


def from_opposites(readings: Samples, truth: Samples) -> Fit:
    """The two-position method: offset and scale of each axis that pointed both up and down."""
    scale, offset = np.ones(3), np.zeros(3)
    paired = (truth.max(axis=0) > 0) & (truth.min(axis=0) < 0)
    if not paired.any():
        raise UndeterminedError("point one axis up and then down, or give more positions")
    for axis in np.flatnonzero(paired):
        along = truth[:, axis] != 0
        scale[axis], offset[axis] = np.polyfit(truth[along, axis], readings[along, axis], 1)
    if not paired.all() and np.abs(scale - 1).max() > MOST_SCALE_ERROR:
        raise UndeterminedError("an axis that is not in m/s² must also point up and down")
    fit = Fit(np.diag(1 / scale), offset, np.zeros(3), np.zeros(0))
    return fit._replace(residuals=np.linalg.norm(fit.correct(readings) - truth, axis=1))


def from_turns(integrals: Samples, axes: Samples, offset: Samples) -> Fit:
    """Fit the gyro to its integrals, less its offset, over one full turn about each axis."""
    signs = np.sign(np.sum(integrals * axes, axis=1, keepdims=True))
    truth = 2 * np.pi * axes * signs
    require_determined(truth, "turn the sensor once about each of its three axes")
    require_determined(integrals, "the gyro did not feel a turn about each axis")
    matrix = np.linalg.lstsq(integrals, truth)[0].T
    return Fit(matrix, offset, np.zeros(3), np.linalg.norm(integrals @ matrix.T - truth, axis=1))
