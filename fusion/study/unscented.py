"""An unscented filter for large heading errors (Groves 14.4.4), batched over rows.

Each sigma point is a whole strapdown. A fix is linear in the states, so the update is the
ordinary one. The errors are those of `ins`, except that the attitude's are a small tilt followed
by a turn of any size about the vertical.

That turn is carried as its sine and cosine. As an angle, an error near 180° would pull the points
on both sides alike, and the filter would stay there. The pair is not held to unit length: its
length scales the level acceleration, which keeps the motion linear in both, and the fixes bring it
to one.
"""

import math

import numpy as np

from fleetfuse.fusion.jit.vectors import DOWN, EAST, NORTH, Floats
from fleetfuse.fusion.study.frame import Frame
from fleetfuse.fusion.study.grades import Imus
from fleetfuse.fusion.study.ins import (
    HEADING,
    SIZE,
    Navigation,
    advance,
    corrected,
    diagonal,
    process_noise,
    rotation,
)

SINE, COSINE = HEADING, SIZE  # the sine takes the heading's place, and the cosine is a last state
SPREAD = math.sqrt(3)  # sigmas from the mean to a point; matches a Gaussian's fourth moment
WEIGHT = 0.5 / SPREAD**2  # of each point but the central one
VERTICAL = np.eye(3)[DOWN]


def turned(attitude: Floats, angle: Floats) -> Floats:
    """About the vertical."""
    return rotation(angle[..., None] * VERTICAL) @ attitude


def heading_between(attitude: Floats, reference: Floats) -> Floats:
    """The turn about the vertical that takes the reference nearest to the attitude."""
    change = attitude @ reference.mT
    sine = change[..., EAST, NORTH] - change[..., NORTH, EAST]
    angle: Floats = np.arctan2(sine, change[..., NORTH, NORTH] + change[..., EAST, EAST])
    return angle


def _turn_of(errors: Floats) -> Floats:
    return np.arctan2(errors[..., SINE], errors[..., COSINE])


def displaced(navigation: Navigation, errors: Floats) -> Navigation:
    tilted = corrected(navigation, errors * (np.arange(SIZE + 1) != SINE))
    return tilted._replace(attitude=turned(tilted.attitude, _turn_of(errors)))


def errors_between(points: Navigation, reference: Navigation, length: Floats) -> Floats:
    """The inverse of `displaced`, given the length of each sine and cosine."""
    turn = heading_between(points.attitude, reference.attitude)
    tilt = turned(points.attitude, -turn) @ reference.attitude.mT
    parts = (
        points.position - reference.position,
        points.velocity - reference.velocity,
        np.stack([tilt[..., DOWN, EAST], -tilt[..., DOWN, NORTH], length * np.sin(turn)], axis=-1),
        points.accel_bias - reference.accel_bias,
        points.gyro_bias - reference.gyro_bias,
        (length * np.cos(turn))[..., None],
    )
    return np.concatenate(parts, axis=-1)


class UnscentedFilter:
    """The truth is `reference` displaced by errors with this mean and this covariance."""

    def __init__(self, frame: Frame, imus: Imus, start: Navigation, covariance: Floats) -> None:
        """The covariance is of the errors of `ins`, in which the heading must be independent."""
        self.frame, self.imus, self.reference = frame, imus, start
        self.covariance = np.pad(covariance, ((0, 0), (0, 1), (0, 1)))
        self.errors = np.zeros(self.covariance.shape[:-1])
        # The moments of the sine and cosine of a normal angle.
        variance = covariance[:, HEADING, HEADING]
        self.errors[:, COSINE] = np.exp(-variance / 2)
        self.covariance[:, SINE, SINE] = -np.expm1(-2 * variance) / 2
        self.covariance[:, COSINE, COSINE] = np.expm1(-variance) ** 2 / 2

    @property
    def navigation(self) -> Navigation:
        return displaced(self.reference, self.errors)

    def _integrated(self, before: Navigation, length: Floats, steps: slice) -> Navigation:
        after = before
        for force, rate in zip(self.imus.force[steps], self.imus.rate[steps], strict=True):
            after = advance(after, self.frame, force, rate, self.imus.interval)
        seconds = (steps.stop - steps.start) * self.imus.interval
        excess = (length[..., None] - 1) * (1 - VERTICAL)
        coasted = before.position + before.velocity * seconds
        return after._replace(
            position=after.position + excess * (after.position - coasted),
            velocity=after.velocity + excess * (after.velocity - before.velocity),
        )

    def predict(self, steps: slice) -> None:
        columns = SPREAD * np.linalg.cholesky(self.covariance).transpose(2, 0, 1)
        errors = self.errors + np.concatenate([np.zeros_like(columns[:1]), columns, -columns])
        length = np.hypot(errors[..., SINE], errors[..., COSINE])
        points = self._integrated(displaced(self.reference, errors), length, steps)

        central = Navigation(*(part[0] for part in points))
        self.reference = central._replace(attitude=turned(central.attitude, -_turn_of(errors[0])))
        errors = errors_between(points, self.reference, length)
        # About the central point, not the mean, which keeps the covariance positive definite.
        scatter = (errors - errors[0]).swapaxes(0, 1)
        self.errors = errors[0] + WEIGHT * scatter.sum(axis=1)
        noise = process_noise(self.imus, self.frame, steps)
        noise = np.column_stack([noise, noise[:, HEADING]])
        self.covariance = WEIGHT * scatter.mT @ scatter + diagonal(noise)
