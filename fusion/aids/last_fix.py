"""The last fix before an outage, used again with a variance that grows with its age."""

from fleetfuse.fusion.aids.level_road import local_velocity_jacobian
from fleetfuse.fusion.ekf.kalman import blank_row, update
from fleetfuse.fusion.geodesy.earth import offset_to
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import level_norm
from fleetfuse.fusion.model.error_state import POSITION
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning

MANOEUVRE = 1.0  # m/s² by which the velocity may have changed since
LEAST_SPEED = 5.0  # m/s at which even a vehicle that stood may have left


@kernel
def use_last_fix(state: State, tuning: Tuning, step: Step, age: float) -> None:
    last, navigation, status = state.last_fix, state.navigation, state.aids.last_fix
    back = offset_to(navigation.place, last.place.latitude, last.place.longitude, last.place.height)
    for axis in range(2):
        if tuning.last_fix_position:
            row = blank_row(step)
            row[POSITION + axis] = 1.0
            variance = (max(level_norm(last.velocity), LEAST_SPEED) * age) ** 2
            update(state, tuning, step, status, back[axis], row, variance)
        if tuning.last_fix_velocity:
            row = local_velocity_jacobian(state, step, axis)
            residual = last.velocity[axis] - navigation.velocity[axis]
            update(state, tuning, step, status, residual, row, (MANOEUVRE * age) ** 2)
