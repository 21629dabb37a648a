"""What the readings show of the IMU itself: no gyro, coarse steps, gaps, or aliasing."""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, clip, dot, norm, times, unit
from fleetfuse.fusion.model.state import STEP, State, Step

REPEAT_TIME = 1.0  # s over which the share of repeated gyro readings is averaged
UNDITHERED_SHARE = 0.6  # of repeats: the noise is then under 0.4 of a step, and means are biased
GAP_TIME = 300.0  # s over which the share of gaps is averaged
TILT_STEPS = 20  # over which roll and pitch are summed; the body's rocking is quicker
ROAD_TILT_NOISE = 0.016  # rad/√s; roads do not roll and pitch a vehicle more than this
FAST_TILT_NOISE = 0.025  # rad/√s; a fast IMU seldom aliases, so it takes more to show that
ALIASING_WINDOWS = 40.0  # that are averaged
FAST_SAMPLES = 3.5  # in a step
DRIVING_SPEED = 2.0  # m/s


@kernel
def watch_resolution(state: State, step: Step) -> None:
    """A gyro whose steps are larger than its noise repeats itself, and hides slow turning."""
    imu = state.imu
    imu.has_gyro |= norm(step.rate_jitter) > 0.0
    if step.changed_samples > 0:
        share = step.repeated_rates / (3.0 * step.changed_samples)
        imu.repeats += (share - imu.repeats) * STEP / REPEAT_TIME
        imu.undithered = imu.repeats > UNDITHERED_SHARE


@kernel
def watch_gaps(state: State, step: Step) -> None:
    if state.navigation.aligned:
        state.imu.gap.share += (step.gap_seconds - state.imu.gap.share * STEP) / GAP_TIME


@kernel
def watch_aliasing(state: State, step: Step) -> None:
    """Find the share of the gyro's vibration that adds up like noise.

    Real rocking cancels within a second or two. Vibration that was sampled too slowly does not,
    and turns roll and pitch further than any road does.
    """
    aliasing = state.imu.aliasing
    if state.planar.speed < DRIVING_SPEED or step.samples == 0 or step.gap_seconds > 0.0:
        return
    up, turn = unit(state.planar.up), (step.raw_rate - state.alignment.mean_rate) * step.duration
    aliasing.turn += turn - up * dot(turn, up)
    up = state.calibration.mounting @ up
    aliasing.jitter += dot(step.rate_jitter, Vec(1.0, 1.0, 1.0) - times(up, up))
    aliasing.steps += 1
    aliasing.samples += step.samples
    if aliasing.steps < TILT_STEPS:
        return
    aliasing.windows = min(aliasing.windows + 1.0, ALIASING_WINDOWS)
    road = FAST_TILT_NOISE if aliasing.samples > FAST_SAMPLES * TILT_STEPS else ROAD_TILT_NOISE
    excess = dot(aliasing.turn, aliasing.turn) - road**2 * TILT_STEPS * STEP
    aliasing.mean_excess += (excess - aliasing.mean_excess) / aliasing.windows
    aliasing.mean_jitter += (aliasing.jitter - aliasing.mean_jitter) / aliasing.windows
    if aliasing.mean_jitter > 0.0:
        aliasing.share = clip(aliasing.mean_excess / aliasing.mean_jitter, 0.0, 1.0)
    aliasing.turn = ZERO
    aliasing.jitter, aliasing.steps, aliasing.samples = 0.0, 0, 0
