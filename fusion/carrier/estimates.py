"""A position with its covariance, and the arithmetic of such 3 x 3 matrices."""

import math
from typing import NamedTuple

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import IDENTITY, ZERO, Mat, Vec, dot, product, transpose

NOTHING = Mat(ZERO, ZERO, ZERO)


class Estimate(NamedTuple):
    position: Vec  # m north, east and down from where the ranges were linearised
    covariance: Mat


UNKNOWN = Estimate(ZERO, Mat(*(row * 300.0**2 for row in IDENTITY)))


@kernel
def added(a: Mat, b: Mat) -> Mat:
    return Mat(a.x + b.x, a.y + b.y, a.z + b.z)


@kernel
def outer(a: Vec, b: Vec) -> Mat:
    return Mat(b * a.x, b * a.y, b * a.z)


@kernel
def diagonal(m: Mat) -> Vec:
    return Vec(m.x.x, m.y.y, m.z.z)


@kernel
def trace(m: Mat) -> float:
    return m.x.x + m.y.y + m.z.z


@kernel
def widened(covariance: Mat, variance: float) -> Mat:
    """With this much more on each axis."""
    unit = IDENTITY
    return added(covariance, Mat(unit.x * variance, unit.y * variance, unit.z * variance))


@kernel
def square_root(m: Mat, singular: float) -> Mat:
    """Cholesky's upper triangle U, with UᵀU = m.

    A direction with less than the share `singular` of its diagonal element gives a row of zeros.
    """
    x = m.x * (1.0 / math.sqrt(m.x.x)) if m.x.x > 0.0 else ZERO
    y = m.y - x * x.y
    y = Vec(0.0, y.y, y.z) * (1.0 / math.sqrt(y.y)) if y.y > singular * m.y.y else ZERO
    last = m.z.z - x.z**2 - y.z**2
    return Mat(x, y, Vec(0.0, 0.0, math.sqrt(last) if last > singular * m.z.z else 0.0))


@kernel
def whitened(root: Mat, right_side: Vec) -> Vec:
    """The z with Uᵀz = right side: what the rows of a square root measure."""
    x = right_side.x / root.x.x if root.x.x > 0.0 else 0.0
    y = (right_side.y - root.x.y * x) / root.y.y if root.y.y > 0.0 else 0.0
    z = (right_side.z - root.x.z * x - root.y.z * y) / root.z.z if root.z.z > 0.0 else 0.0
    return Vec(x, y, z)


@kernel
def inverse(m: Mat) -> Mat:
    """By way of the square root: cofactors would lose a direction that is hardly measured."""
    root = square_root(m, 0.0)
    z = IDENTITY.z * (1.0 / root.z.z)
    y = (IDENTITY.y - z * root.y.z) * (1.0 / root.y.y)
    x = (IDENTITY.x - y * root.x.y - z * root.x.z) * (1.0 / root.x.x)
    return product(Mat(x, y, z), transpose(Mat(x, y, z)))


@kernel
def sigmas_apart(a: Estimate, b: Estimate) -> float:
    """The Mahalanobis distance of two independent estimates."""
    miss = a.position - b.position
    return math.sqrt(dot(miss, inverse(added(a.covariance, b.covariance)) @ miss))
