"""Three-vectors and 3 x 3 matrices as values, so that kernels read like the equations."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from fleetfuse.fusion.jit.compiler import OPTIONS, kernel
from fleetfuse.fusion.jit.simd import vectorise

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

NORTH, EAST, DOWN = 0, 1, 2
FORWARD, RIGHT = 0, 1


class Vec(NamedTuple):
    x: float
    y: float
    z: float

    def __add__(self, other: Vec) -> Vec:  # type: ignore[override]
        return Vec(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: Vec) -> Vec:
        return Vec(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, other: float) -> Vec:  # type: ignore[override]
        return Vec(self.x * other, self.y * other, self.z * other)

    def __neg__(self) -> Vec:
        return Vec(-self.x, -self.y, -self.z)


class Mat(NamedTuple):
    """Three rows."""

    x: Vec
    y: Vec
    z: Vec

    def __matmul__(self, other: Vec) -> Vec:
        return Vec(dot(self.x, other), dot(self.y, other), dot(self.z, other))


ZERO = Vec(0.0, 0.0, 0.0)
IDENTITY = Mat(Vec(1.0, 0.0, 0.0), Vec(0.0, 1.0, 0.0), Vec(0.0, 0.0, 1.0))


def _compile_method(symbol: Callable[..., Any], owner: type, method: Callable[..., Any]) -> None:
    def implementation(operand: Any) -> Callable[..., Any] | None:
        return method if getattr(operand, "instance_class", None) is owner else None

    register = overload(symbol, jit_options=OPTIONS, strict=False)
    register(lambda self, *others: implementation(self))


_compile_method(operator.add, Vec, Vec.__add__)
_compile_method(operator.iadd, Vec, Vec.__add__)
_compile_method(operator.sub, Vec, Vec.__sub__)
_compile_method(operator.isub, Vec, Vec.__sub__)
_compile_method(operator.mul, Vec, Vec.__mul__)
_compile_method(operator.neg, Vec, Vec.__neg__)
_compile_method(operator.matmul, Mat, Mat.__matmul__)


def multiply_add(a: float, b: float, c: float) -> float:
    """One instruction, in a kernel."""
    return a * b + c


vectorise(multiply_add)


@kernel
def dot(a: Vec, b: Vec) -> float:
    return multiply_add(a.z, b.z, multiply_add(a.y, b.y, a.x * b.x))


@kernel
def cross(a: Vec, b: Vec) -> Vec:
    return Vec(
        multiply_add(a.y, b.z, -a.z * b.y),
        multiply_add(a.z, b.x, -a.x * b.z),
        multiply_add(a.x, b.y, -a.y * b.x),
    )


@kernel
def times(a: Vec, b: Vec) -> Vec:
    """The product axis by axis."""
    return Vec(a.x * b.x, a.y * b.y, a.z * b.z)


@kernel
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@kernel
def level_norm(a: Vec) -> float:
    """The length of the first two axes."""
    return math.sqrt(a.x * a.x + a.y * a.y)


@kernel
def unit(a: Vec) -> Vec:
    return a * (1.0 / norm(a))


@kernel
def blend(a: Vec, b: Vec, share: float) -> Vec:
    """`a`, moved a share of the way to `b`."""
    return a + (b - a) * share


@kernel
def transpose(m: Mat) -> Mat:
    return Mat(Vec(m.x.x, m.y.x, m.z.x), Vec(m.x.y, m.y.y, m.z.y), Vec(m.x.z, m.y.z, m.z.z))


@kernel
def product(a: Mat, b: Mat) -> Mat:
    columns = transpose(b)
    return Mat(columns @ a.x, columns @ a.y, columns @ a.z)


@kernel
def block(values: Floats, start: int) -> Vec:
    return Vec(values[start], values[start + 1], values[start + 2])


@kernel
def add_block(values: Floats, start: int, change: Vec) -> None:
    values[start] += change.x
    values[start + 1] += change.y
    values[start + 2] += change.z


@kernel
def set_block(values: Floats, start: int, value: Vec) -> None:
    values[start], values[start + 1], values[start + 2] = value


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
