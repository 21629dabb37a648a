"""What the owner could change about a device that works, to get better dead reckoning."""

from fleetfuse.fusion.health.alarms import note_fault, note_healthy
from fleetfuse.fusion.health.causes import WORDINGS, Cause
from fleetfuse.fusion.health.imu import is_coarse
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.model.state import State, Step, has_sparse_fixes

LEAST_DRIVING = 120.0  # s, before the device is judged
RAISE_SECONDS, CLEAR_SECONDS = 30.0, 1800.0  # advice that came and went would be noise
ALIASED_SHARE = 0.3  # of the vibration
SWAYING = 2.0  # the logarithm of the factor on the sideslip's variance
GAP_SHARE = 0.01  # of the time
NO_ADVICE = 0


@kernel
def best_advice(state: State) -> tuple[int, float]:
    """The cause that costs most, and its evidence."""
    imu = state.imu
    if state.planar.driven < LEAST_DRIVING or state.clock.last_imu_us == 0:
        return NO_ADVICE, 0.0
    if not imu.has_gyro:
        return Cause.NO_GYRO.value, 0.0
    if imu.aliasing.share > ALIASED_SHARE:
        return Cause.ALIASED.value, imu.aliasing.share
    if state.noise.constraint.y > SWAYING:
        return Cause.SWAYING.value, 0.0
    if is_coarse(state):
        return Cause.COARSE_GYRO.value, 0.0
    if has_sparse_fixes(state):
        return Cause.FEW_FIXES.value, state.clock.fix_interval
    if imu.gap.share > GAP_SHARE:
        return Cause.IMU_GAPS.value, imu.gap.share
    return NO_ADVICE, 0.0


@kernel
def watch_device(state: State, step: Step) -> None:
    if state.imu.steps == 0 or state.alarms.imu_fault.active:  # a fault has its own alert
        return
    cause, evidence = best_advice(state)
    if cause == NO_ADVICE:
        note_healthy(state, step, state.alarms.device_advice, CLEAR_SECONDS)
    else:
        note_fault(state, step, state.alarms.device_advice, RAISE_SECONDS, cause, evidence, 0.0)


def advice_of(state: State) -> str | None:
    """The words of the open advice."""
    alarm = state.alarms.device_advice
    return WORDINGS[Cause(alarm.cause)].detail.format(alarm.first) if alarm.active else None
