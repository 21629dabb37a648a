"""The Kalman update, one scalar at a time, with equivalent weights."""

import math

from fleetfuse.fusion.ekf import journal, rows
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import EAST, NORTH, Floats
from fleetfuse.fusion.model.error_state import POSITION, SIZE
from fleetfuse.fusion.model.state import AidStatus, State, Step
from fleetfuse.fusion.model.tuning import Tuning

FULL_WEIGHT_WITHIN = 2.0  # sigmas
INNOVATION_GATE = 6.0  # sigmas


@kernel
def blank_row(step: Step) -> Floats:
    """The Jacobian to fill in. There is only one, so use it before asking for the next."""
    rows.clear(step.row)
    return step.row


@kernel
def variance_of(state: State, step: Step, row: Floats) -> float:
    """h P hᵀ. Leaves P hᵀ in `step.gain`."""
    rows.combine(step.gain, row, state.covariance)
    return max(rows.inner(row, step.gain), 0.0)


@kernel
def position_variance(state: State, axis: int) -> float:
    return float(state.covariance[POSITION + axis, POSITION + axis])


@kernel
def horizontal_variance(state: State) -> float:
    """The sum of the position's variances north and east."""
    return position_variance(state, NORTH) + position_variance(state, EAST)


@kernel
def equivalent_weight(sigmas: float) -> float:
    """A soft innovation gate: Yang's bifactor weight, which falls smoothly from 1 to 0."""
    if sigmas <= FULL_WEIGHT_WITHIN:
        return 1.0
    if not sigmas < INNOVATION_GATE:
        return 0.0
    taper = (INNOVATION_GATE - sigmas) / (INNOVATION_GATE - FULL_WEIGHT_WITHIN)
    return FULL_WEIGHT_WITHIN / sigmas * taper


@kernel
def apply_gain(state: State, step: Step, innovation: float, variance: float) -> None:
    """Update the error state and P, from the P hᵀ that `variance_of` left in `step.gain`.

    The gain is scaled by the innovation's sigma, which keeps P exactly symmetric.
    """
    inverse_sigma = 1.0 / math.sqrt(variance)
    rows.scale(step.gain, inverse_sigma)
    rows.add_scaled(step.error, step.gain, innovation * inverse_sigma)
    if journal.has_room(step):
        journal.note_row(step, step.row)
        journal.note_row(step, step.gain)
        journal.note(step, journal.UPDATE, innovation * inverse_sigma, inverse_sigma)
    for i in range(SIZE):
        if step.gain[i] != 0.0:  # it is zero for the elements of a sensor that the vehicle lacks
            rows.add_scaled(state.covariance[i], step.gain, -step.gain[i])


@kernel
def compute_innovation(
    state: State, step: Step, status: AidStatus, residual: float, row: Floats, variance: float
) -> float:
    """Record a measurement's innovation without using it. Gives it in sigmas: ±√NIS."""
    status.variance = variance_of(state, step, row) + variance
    status.innovation = residual - rows.inner(row, step.error)
    status.tried_us = state.clock.time_us
    return status.innovation / math.sqrt(status.variance)


@kernel
def record_weight(status: AidStatus, weight: float) -> None:
    status.weight = weight
    if weight > 0.0:
        status.accepted_us, status.rejected_since_us = status.tried_us, 0
        status.accepted_run += 1
    elif status.rejected_since_us == 0:
        status.rejected_since_us = status.tried_us


@kernel
def update(
    state: State,
    tuning: Tuning,
    step: Step,
    status: AidStatus,
    residual: float,
    row: Floats,
    variance: float,
) -> float:
    """Gate, weight and apply one measurement, and give its innovation in sigmas."""
    sigmas = compute_innovation(state, step, status, residual, row, variance)
    weight = equivalent_weight(abs(sigmas)) if tuning.robust else 1.0
    record_weight(status, weight)
    if weight > 0.0:
        apply_gain(
            state, step, status.innovation, status.variance + variance * (1.0 / weight - 1.0)
        )
    return sigmas


@kernel
def update_ungated(state: State, step: Step, residual: float, row: Floats, variance: float) -> None:
    """Apply a measurement with no innovation gate. Any weight is already in its variance."""
    total = variance_of(state, step, row) + variance
    apply_gain(state, step, residual - rows.inner(row, step.error), total)


@kernel
def reset_variance(state: State, index: int, sigma: float) -> None:
    """Make one element independent of the rest, with this sigma."""
    for other in range(SIZE):
        state.covariance[index, other] = state.covariance[other, index] = 0.0
    state.covariance[index, index] = sigma * sigma


@kernel
def decay_covariance(
    state: State, step: Step, index: int, kept: float, added_variance: float
) -> None:
    """One step of a Gauss-Markov element's covariance."""
    if journal.has_room(step):
        journal.note(step, journal.FADE, index * 1.0, kept)
    covariance = state.covariance
    rows.scale(covariance[index], kept)
    covariance[index, index] = covariance[index, index] * kept + added_variance
    for other in range(SIZE):
        covariance[other, index] = covariance[index, other]
