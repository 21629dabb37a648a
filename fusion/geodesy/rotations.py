"""Rotation matrices, rotation vectors and Euler angles (yaw, then pitch, then roll)."""

import math

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Mat, Vec, cross, dot, unit

SERIES_BELOW = 1e-2  # rad²; the series in `from_rotation_vector` is then exact to 1e-11


@kernel
def from_rotation_vector(turn: Vec) -> Mat:
    """Rodrigues' formula."""
    square = dot(turn, turn)
    if square < SERIES_BELOW:
        sine = 1.0 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040)))
        versine = 0.5 - square * (1 / 24 - square * (1 / 720 - square * (1 / 40320)))
    else:
        angle = math.sqrt(square)
        sine, versine = math.sin(angle) / angle, (1.0 - math.cos(angle)) / square
    cosine = 1.0 - versine * square
    s, v = turn * sine, turn * versine
    return Mat(
        v * turn.x + Vec(cosine, -s.z, s.y),
        v * turn.y + Vec(s.z, cosine, -s.x),
        v * turn.z + Vec(-s.y, s.x, cosine),
    )


@kernel
def from_euler(roll: float, pitch: float, yaw: float) -> Mat:
    sr, cr = math.sin(roll), math.cos(roll)
    sp, cp = math.sin(pitch), math.cos(pitch)
    sy, cy = math.sin(yaw), math.cos(yaw)
    return Mat(
        Vec(cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy),
        Vec(cp * sy, sr * sp * sy + cr * cy, cr * sp * sy - sr * cy),
        Vec(-sp, sr * cp, cr * cp),
    )


@kernel
def to_euler(m: Mat) -> Vec:
    """Roll, pitch and yaw."""
    pitch = math.atan2(-m.z.x, math.sqrt(m.z.y * m.z.y + m.z.z * m.z.z))
    return Vec(math.atan2(m.z.y, m.z.z), pitch, math.atan2(m.y.x, m.x.x))


@kernel
def from_axes(forward: Vec, down: Vec) -> Mat:
    """The rotation into the frame with this down axis, and a forward axis as near as can be."""
    down = unit(down)
    right = unit(cross(down, forward))
    return Mat(cross(right, down), right, down)


@kernel
def wrap(angle: float) -> float:
    """The same angle, from -π to π."""
    return angle - math.tau * math.floor(angle * (1.0 / math.tau) + 0.5)
