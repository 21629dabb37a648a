"""Arithmetic on whole rows of the covariance, which is most of the filter's cost.

The bodies here say what each operation means. Compiled code gets SIMD instructions instead.
"""

from fleetfuse.fusion.jit.simd import vectorise
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.error_state import DRIVING_SIZE, SIZE


def add_scaled(target: Floats, source: Floats, factor: float) -> None:
    target += source * factor


def scale(target: Floats, factor: float) -> None:
    target *= factor


def clear(target: Floats) -> None:
    target[:] = 0.0


def inner(a: Floats, b: Floats) -> float:
    return float(a @ b)


def driving_inner(a: Floats, b: Floats) -> float:
    """`inner` with a row of the transition, which is zero beyond the elements that drive it."""
    return float(a[:DRIVING_SIZE] @ b[:DRIVING_SIZE])


def combine(target: Floats, weights: Floats, matrix: Floats) -> None:
    """The weighted sum of a matrix's rows. Rows with no weight cost nothing."""
    target[:] = weights @ matrix


for _operation in (add_scaled, scale, clear, inner, combine):
    vectorise(_operation, SIZE)
vectorise(driving_inner, DRIVING_SIZE + -DRIVING_SIZE % 4, "inner")  # whole vectors are quicker
