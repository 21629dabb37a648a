"""The Kalman update, one scalar at a time, with equivalent weights."""

import math

from fleetfuse.fusion.ekf import journal, rows
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.error_state import SIZE
from fleetfuse.fusion.model.state import AidStatus, State, Step
from fleetfuse.fusion.model.tuning import Tuning

BELIEVED_WITHIN = 2.0  # sigmas
REJECTED_BEYOND = 6.0  # sigmas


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
def equivalent_weight(sigmas: float) -> float:
    """Falls smoothly from 1 to 0 as a residual grows (Yang's bifactor function)."""
    if sigmas <= BELIEVED_WITHIN:
        return 1.0
    if not sigmas < REJECTED_BEYOND:
        return 0.0
    taper = (REJECTED_BEYOND - sigmas) / (REJECTED_BEYOND - BELIEVED_WITHIN)
    return BELIEVED_WITHIN / sigmas * taper


@kernel
def absorb(state: State, step: Step, innovation: float, variance: float) -> None:
    """Apply the gain that `variance_of` left. Its square-root form keeps P exactly symmetric."""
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
def examine(
    state: State, step: Step, status: AidStatus, residual: float, row: Floats, variance: float
) -> float:
    """Record a measurement's innovation without using it, and give its size in sigmas."""
    status.variance = variance_of(state, step, row) + variance
    status.innovation = residual - rows.inner(row, step.error)
    status.tried_us = state.clock.time_us
    return status.innovation / math.sqrt(status.variance)


@kernel
def record_verdict(status: AidStatus, weight: float) -> None:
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
    """Use a measurement as far as it deserves, and give its innovation in sigmas."""
    sigmas = examine(state, step, status, residual, row, variance)
    weight = equivalent_weight(abs(sigmas)) if tuning.robust else 1.0
    record_verdict(status, weight)
    if weight > 0.0:
        absorb(state, step, status.innovation, status.variance + variance * (1.0 / weight - 1.0))
    return sigmas


@kernel
def impose(state: State, step: Step, residual: float, row: Floats, variance: float) -> None:
    """Use a measurement whose weight is already in its variance."""
    total = variance_of(state, step, row) + variance
    absorb(state, step, residual - rows.inner(row, step.error), total)


@kernel
def forget(state: State, index: int, sigma: float) -> None:
    """Make one element independent of the rest, with this sigma."""
    for other in range(SIZE):
        state.covariance[index, other] = state.covariance[other, index] = 0.0
    state.covariance[index, index] = sigma * sigma


@kernel
def fade(state: State, step: Step, index: int, kept: float, added_variance: float) -> None:
    """One step of a Gauss-Markov element's covariance."""
    if journal.has_room(step):
        journal.note(step, journal.FADE, index * 1.0, kept)
    covariance = state.covariance
    rows.scale(covariance[index], kept)
    covariance[index, index] = covariance[index, index] * kept + added_variance
    for other in range(SIZE):
        covariance[other, index] = covariance[index, other]
