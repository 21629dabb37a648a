"""Starting, suspending and restarting the inertial solution."""

import math

from fleetfuse.fusion.ekf.feedback import remount
from fleetfuse.fusion.ekf.kalman import position_variance, reset_variance
from fleetfuse.fusion.ekf.kinematics import point_offset, time_of
from fleetfuse.fusion.ekf.propagation import add_outer
from fleetfuse.fusion.ekf.strapdown import window_mean
from fleetfuse.fusion.geodesy.earth import displaced, locate, move, offset_to
from fleetfuse.fusion.gnss.antennas import measured_attitude
from fleetfuse.fusion.gnss.gnss_only import HORIZONTAL_MANOEUVRE
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    DOWN,
    EAST,
    IDENTITY,
    NORTH,
    ZERO,
    Vec,
    add_block,
    block,
    clip,
    dot,
    level_norm,
    norm,
    set_block,
    transpose,
    unit,
)
from fleetfuse.fusion.model.error_state import (
    ACCEL_BIAS,
    ANTENNA,
    ATTITUDE,
    CLOCK_OFFSET,
    FIX_ERROR,
    GYRO_BIAS,
    HEADING,
    HEADING_BIAS,
    MOUNT_PITCH,
    MOUNT_YAW,
    NAVIGATION_SIZE,
    POSITION,
    SIZE,
    VEHICLE_END,
    VELOCITY,
    VELOCITY_LAG,
)
from fleetfuse.fusion.model.state import (
    STEP,
    WINDOW,
    WINDOW_FORCE,
    State,
    has_sparse_fixes,
)
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.reckoning import planar as reckoning
from fleetfuse.fusion.reckoning.updates import set_course, set_position, set_speed
from fleetfuse.fusion.startup import alignment as aligning
from fleetfuse.fusion.startup.parked import UNMOVED_SPEED, is_parked_with_antennas, level_mounting

HEADING_SPEED = 2.5  # m/s, from which the course is a fair heading
FORWARD_SPEED = 5.0  # m/s, faster than people reverse
LARGEST_YAW_SIGMA = math.radians(10.0)  # of a mounting that the filter can start from
LARGEST_NOISY_YAW_SIGMA = math.radians(15.0)  # where noisy velocities would take minutes for that
AVERAGING_STEPS, NOISY_AVERAGING_STEPS = 50, 450  # before the first guess of the biases
SPARSE_AVERAGING_STEPS = 200  # two or three sparse fixes
ROAD_TILT = math.radians(4.0)  # by which roll and pitch change over any stretch of road
UPRIGHT_SIGMA = 0.1  # rad, of the mean force's direction; that much of a turn looks like tilting
LARGEST_COURSE_SIGMA = 0.3  # rad, that the filter can start from
LEAST_STRAIGHT = 0.002  # of `Alignment.straight_weight`
FOUND_PITCH_SIGMA = math.radians(4.0)  # alignment takes the road's slope for the mounting's
TILT_SIGMA = math.radians(3.0)  # of a road, and so of the first guess that it is level
PARKED_GYRO_SIGMA = math.radians(0.1)  # rad/s, of a bias measured at rest
MOVING_GYRO_SIGMA = math.radians(1.0)  # rad/s, of one averaged on the move
STRAIGHT_GYRO_SIGMA = math.radians(0.5)  # rad/s, of one measured on what seemed straight road
SWITCH_ON_GYRO_SIGMA = math.radians(0.2)  # rad/s, of the change from one trip to the next
SWITCH_ON_ACCEL_SIGMA = 0.05  # m/s²
SWITCH_ON_CLOCK_SIGMA = 0.1  # s
STEPPED_ACCEL_SIGMA = 1.0  # m/s², of a bias that may have made the filter diverge
# After this much driving, with the mounting known this well, a failure is no false start.
PROVEN_SECONDS, PROVEN_YAW_SIGMA = 12.0, math.radians(2.0)
PROVEN_FIXES = 8.0  # or for this many fixes, if that takes longer
DOUBT_SECONDS = 25.0  # of driving without a match, after which the old mounting is tried
DOUBTED_MOUNTING_SIGMA = math.radians(2.0)  # added after a divergence
RELOADING_SIGMA = math.radians(0.3)  # of the mounting's pitch, as the load changes
UNMOVED_FORCE = 0.6  # m/s²; a specific force this near to before means the same parking place
UNMOVED_DISTANCE = 30.0  # m
SURE_DISTANCE = 300.0  # m forward, after which no reversing turns the mounting round
BACKWARD_DISTANCE = 40.0  # m backward, at speed, that does
PARKED_SPEED = 0.5  # m/s, below which a vehicle whose IMU stops is taken to be parked
HANDOVER_CLIMB_VARIANCE = 0.1  # m²/s², given to the GNSS-only filter: a road's climb is slow
DIVERGED_CLOCK_SHARE = 0.5  # of its prior sigma; the clock offset may have been the cause
START_POSITION_MARGIN = 3.0  # m on the sigma, as lever arm and clock offset may be unknown
START_SPEED_SIGMA = 1.5  # m/s; the GNSS-only velocity lags in a manoeuvre
MATCH_INFLATION = 1.5  # on alignment's yaw sigma, which leaves out the errors of its model
KNOWN_CLOCK_SIGMA = 0.3  # s; alignment's coarse offset cannot better one known this well
PARKED_SECONDS = 2.0  # at rest, for the mean rate to count as the gyro's bias
COMPASS_MARGIN = 0.1  # rad on the sigma, for the noise of a single measured heading
COURSE_MARGIN = 0.05  # rad on the sigma, as slip parts the course from the heading
COURSE_LAG_SIGMA = 0.7  # s by which the course may trail the heading in a turn
RESUMED_SPEED_SIGMA = 0.3  # m/s; the vehicle may have begun to roll
RESUMED_POSITION_VARIANCE = 1.0  # m²; it may have rolled on after the IMU stopped
RESUMED_ATTITUDE_SIGMA = math.radians(1.0)  # loading tilts the body
DRIVING_SPEED = 1.0  # m/s, below which the direction of travel is unsure
PROBATION = 0.1  # a new solution's handicap, until it predicts a sparse fix better than the planar
PROBATION_US = 4_000_000  # before one that follows a divergence gives the rows
ROLL_STEPS = 10  # one second, between corrections of the mounting's roll
SHORTEST_ROLL_TIME = 20.0  # s over which roll is averaged, so that one bend does not set it
LONGEST_ROLL_TIME = 1800.0  # s; so that it still follows a change of load


@kernel
def reset_elements(state: State, tuning: Tuning, start: int, end: int) -> None:
    for index in range(start, end):
        state.estimate[index] = tuning.prior[index]
        reset_variance(state, index, tuning.prior_sigma[index])


@kernel
def reset_calibration(state: State, tuning: Tuning) -> None:
    """Reset the calibration to its priors, which include what the settings give."""
    reset_elements(state, tuning, NAVIGATION_SIZE, SIZE)
    calibration = state.calibration
    calibration.mounted, calibration.driven = tuning.mounting_given, 0.0
    calibration.mounting = tuning.mounting if tuning.mounting_given else IDENTITY
    calibration.forward_distance = SURE_DISTANCE if tuning.mounting_given else 0.0
    calibration.proven, calibration.in_doubt, calibration.stale_biases = False, False, True
    state.navigation.pose_kept = False
    state.antennas.misalignment = state.antennas.information = ZERO


@kernel
def hand_over(state: State, variance: float) -> None:
    """Give the inertial solution to the planar filter, which carries on from it."""
    navigation, planar, covariance = state.navigation, state.planar, state.covariance
    arm, nose = block(state.estimate, ANTENNA), transpose(navigation.attitude).x
    antenna = displaced(navigation.place, point_offset(state, arm, time_of(state, planar.time_us)))
    set_position(planar, antenna.x, antenna.y, variance)
    set_course(planar, math.atan2(nose.y, nose.x), covariance[HEADING, HEADING])
    speed_variance = covariance[VELOCITY, VELOCITY] + covariance[VELOCITY + 1, VELOCITY + 1]
    set_speed(planar, dot(nose, navigation.velocity), speed_variance)
    planar.fixed_us = max(planar.fixed_us, state.last_fix.time_us)
    if planar.driven == 0.0:
        planar.usual_speed = max(planar.speed - reckoning.TOWN_SPEED, 0.0)


@kernel
def suspend(state: State, keep_pose: bool) -> None:
    """Stop the inertial solution. The simpler filters give the rows from here on."""
    navigation, gnss_only = state.navigation, state.gnss_only
    if not navigation.aligned:
        return
    navigation.aligned = state.standstill.still = False
    navigation.epoch += 1
    navigation.pose_kept = keep_pose and level_norm(navigation.velocity) < PARKED_SPEED
    variance = max(position_variance(state, NORTH), position_variance(state, EAST))
    if keep_pose and variance < gnss_only.horizontal.x:
        place = navigation.place
        locate(gnss_only.place, place.latitude, place.longitude, place.height)
        arm = block(state.estimate, ANTENNA)
        move(gnss_only.place, point_offset(state, arm, time_of(state, gnss_only.time_us)))
        gnss_only.velocity = navigation.velocity
        gnss_only.horizontal = Vec(variance, 0.0, HORIZONTAL_MANOEUVRE)
        gnss_only.vertical = Vec(position_variance(state, DOWN), 0.0, HANDOVER_CLIMB_VARIANCE)
    if keep_pose and variance < reckoning.position_variance(state.planar):
        hand_over(state, variance)


@kernel
def reset_imu_errors(state: State, tuning: Tuning) -> None:
    """Reset biases and scales after a divergence. Alignment must confirm the mounting."""
    suspend(state, False)
    aligning.reset(state.alignment)
    reset_elements(state, tuning, GYRO_BIAS, CLOCK_OFFSET)
    for axis in range(3):
        reset_variance(state, ACCEL_BIAS + axis, STEPPED_ACCEL_SIGMA)
    state.covariance[CLOCK_OFFSET, CLOCK_OFFSET] += (
        DIVERGED_CLOCK_SHARE * tuning.prior_sigma[CLOCK_OFFSET]
    ) ** 2
    state.calibration.in_doubt = state.calibration.stale_biases = True
    for index in (MOUNT_PITCH, MOUNT_YAW):  # a filter that failed may have been sure of a wrong one
        state.covariance[index, index] += DOUBTED_MOUNTING_SIGMA**2


@kernel
def reset_mounting(state: State, tuning: Tuning) -> None:
    """Reset the calibration, and let alignment find the mounting even if the user gave one."""
    suspend(state, False)
    reset_calibration(state, tuning)
    state.calibration.mounted = False


@kernel
def forget_mounting(state: State, tuning: Tuning) -> None:
    """The IMU is being moved. Its biases and its clock are still as they were learned."""
    suspend(state, True)
    aligning.reset(state.alignment)
    reset_elements(state, tuning, MOUNT_PITCH, VEHICLE_END)
    calibration = state.calibration
    calibration.mounted = calibration.proven = calibration.in_doubt = False
    calibration.driven, state.navigation.pose_kept = 0.0, False


@kernel
def reset_sensor(state: State, tuning: Tuning) -> None:
    """Reset all that was learned about the tracker: calibration, noise and vibration."""
    suspend(state, False)
    aligning.reset(state.alignment)
    reset_calibration(state, tuning)
    noise, standstill = state.noise, state.standstill
    noise.gyro = noise.accel = noise.gyro_drift = noise.constraint = ZERO
    noise.fix_scatter = noise.fix_wander = noise.height_scatter = noise.height_wander = 0.0
    noise.velocity_doubt = noise.velocity_scatter = noise.climb_scatter = noise.speed_scatter = 0.0
    standstill.parked_vibration = standstill.moving_vibration = 0.0
    state.health.imu.peaks[:] = 0.0
    state.imu.has_gyro, state.imu.aliasing.windows, state.imu.aliasing.share = False, 0.0, 0.0
    noise.windows, state.calibration.discard = 0, False


@kernel
def begin_trip(state: State, tuning: Tuning) -> None:
    """Keep the calibration after the tracker was off, and inflate its covariance a little."""
    state.clock.trips += 1
    if state.clock.trips == 1:
        reset_calibration(state, tuning)
        return
    covariance = state.covariance
    for axis in range(3):
        covariance[GYRO_BIAS + axis, GYRO_BIAS + axis] += SWITCH_ON_GYRO_SIGMA**2
        covariance[ACCEL_BIAS + axis, ACCEL_BIAS + axis] += SWITCH_ON_ACCEL_SIGMA**2
    clock_sigma = min(SWITCH_ON_CLOCK_SIGMA, tuning.prior_sigma[CLOCK_OFFSET])
    covariance[CLOCK_OFFSET, CLOCK_OFFSET] += clock_sigma**2
    covariance[MOUNT_PITCH, MOUNT_PITCH] += RELOADING_SIGMA**2


@kernel
def begin_navigation(state: State) -> None:
    navigation, aids = state.navigation, state.aids
    navigation.acceleration = navigation.rate = navigation.delta_velocity = ZERO
    navigation.steps = state.standstill.steps = 0
    navigation.aligned, navigation.pose_kept, navigation.epoch = True, False, navigation.epoch + 1
    for status in (aids.north, aids.east, aids.height, aids.vel_north, aids.vel_east, aids.wheel):
        status.rejected_since_us = status.accepted_run = 0
    for i in range(6):
        state.calibration.usual_bias[i] = state.estimate[GYRO_BIAS + i]


@kernel
def start_moving(state: State, heading: float, heading_sigma: float) -> None:
    """Start from the planar filter's position and speed."""
    navigation, gnss_only, planar = state.navigation, state.gnss_only, state.planar
    velocity = reckoning.nose(planar) * planar.speed if planar.has_course else gnss_only.velocity
    place, speed = planar.place, level_norm(velocity)
    navigation.attitude = measured_attitude(state.antennas, state.clock.time_us, heading)
    navigation.velocity = Vec(velocity.x, velocity.y, gnss_only.velocity.z)
    begin_navigation(state)
    locate(navigation.place, place.latitude, place.longitude, gnss_only.place.height)
    arm = block(state.estimate, ANTENNA)
    move(navigation.place, -point_offset(state, arm, time_of(state, planar.time_us)))

    mounting_sigma = math.sqrt(state.covariance[MOUNT_YAW, MOUNT_YAW])
    position_sigma = (
        math.sqrt(reckoning.position_variance(planar) + gnss_only.slow_variance.x)
        + START_POSITION_MARGIN
    )
    speed_sigma = max(
        START_SPEED_SIGMA,
        math.sqrt(gnss_only.velocity_noise),
        reckoning.sigma_of(planar, reckoning.SPEED),
    )
    for axis in range(3):
        reset_variance(state, POSITION + axis, position_sigma)
        reset_variance(state, VELOCITY + axis, speed_sigma + speed * (mounting_sigma + TILT_SIGMA))
        reset_variance(state, ATTITUDE + axis, TILT_SIGMA)
        reset_variance(state, FIX_ERROR + axis, 0.0)
    height_sigma = math.sqrt(gnss_only.vertical.x + gnss_only.slow_variance.z)
    reset_variance(state, POSITION + DOWN, height_sigma + START_POSITION_MARGIN)
    reset_variance(state, HEADING, math.hypot(heading_sigma, mounting_sigma))
    set_block(state.estimate, FIX_ERROR, ZERO)
    state.noise.fix_variance = ZERO
    state.candidate.held, state.candidate.wanted = 0, True
    rivalry, has_failed = state.health.rivalry, state.alarms.filter_diverged.active
    rivalry.handicap, rivalry.parting_seconds, rivalry.far_seconds = PROBATION, 0.0, 0.0
    rivalry.overruled_until_us = state.clock.time_us + PROBATION_US if has_failed else 0
    state.aids.north.accepted_us = state.last_fix.time_us = gnss_only.accepted_us


@kernel
def adopt_match(state: State, tuning: Tuning, match: aligning.Match) -> None:
    """Take the mounting and the clock offset from alignment."""
    state.calibration.mounting, state.calibration.mounted = match.mounting, True
    state.calibration.forward_distance = 0.0
    reset_variance(state, MOUNT_PITCH, FOUND_PITCH_SIGMA)
    reset_variance(state, MOUNT_YAW, max(MATCH_INFLATION * match.yaw_sigma, LARGEST_YAW_SIGMA))
    if (
        state.covariance[CLOCK_OFFSET, CLOCK_OFFSET] > KNOWN_CLOCK_SIGMA**2
        and not state.alignment.noisy
    ):
        limit = tuning.limit[CLOCK_OFFSET]
        offset = match.lag + state.estimate[VELOCITY_LAG]
        state.estimate[CLOCK_OFFSET] = clip(offset, -limit, limit)
        reset_variance(state, CLOCK_OFFSET, max(match.lag_sigma, tuning.prior_sigma[CLOCK_OFFSET]))


@kernel
def can_seed_biases(state: State) -> bool:
    alignment = state.alignment
    if has_sparse_fixes(state):
        return alignment.steps >= SPARSE_AVERAGING_STEPS
    if alignment.noisy:
        return (
            alignment.steps >= NOISY_AVERAGING_STEPS and alignment.straight_weight > LEAST_STRAIGHT
        )
    return alignment.steps >= AVERAGING_STEPS


@kernel
def seed_biases(state: State) -> None:
    """Take first estimates of the IMU's biases from alignment's averages."""
    alignment = state.alignment
    sigma = PARKED_GYRO_SIGMA if alignment.parked_weight >= PARKED_SECONDS else MOVING_GYRO_SIGMA
    sigma = min(sigma, STRAIGHT_GYRO_SIGMA) if alignment.noisy else sigma
    set_block(state.estimate, GYRO_BIAS, aligning.gyro_bias(alignment))
    tilt_sigma, up = sigma, unit(alignment.mean_force)
    if alignment.parked_weight < PARKED_SECONDS:
        # Roll and pitch come back to level, so their mean rates are the bias.
        seconds = min(alignment.steps * STEP, aligning.MEAN_TIME)
        turning = UPRIGHT_SIGMA * abs(alignment.mean_motion.z)
        tilt_sigma = min(ROAD_TILT / seconds + turning, sigma)
        planar_sigma = reckoning.sigma_of(state.planar, reckoning.BIAS)
        if planar_sigma < sigma:
            bias = block(state.estimate, GYRO_BIAS)
            add_block(state.estimate, GYRO_BIAS, up * (-state.planar.gyro_bias - dot(bias, up)))
            sigma = max(2.0 * planar_sigma, tilt_sigma)
    for axis in range(3):
        reset_variance(state, GYRO_BIAS + axis, tilt_sigma)
    add_outer(state, GYRO_BIAS, GYRO_BIAS, up, up, max(sigma**2 - tilt_sigma**2, 0.0))
    excess = norm(alignment.mean_force) - state.gnss_only.place.gravity
    set_block(state.estimate, ACCEL_BIAS, unit(alignment.mean_force) * excess)


@kernel
def try_alignment(state: State, tuning: Tuning, heading: float) -> None:
    """Start the inertial solution if mounting and heading are known well enough.

    `heading` is the vehicle's as measured, or NaN.
    """
    calibration, planar = state.calibration, state.planar
    speed, course_sigma = planar.speed, reckoning.sigma_of(planar, reckoning.COURSE)
    has_course = planar.has_course and speed > HEADING_SPEED and course_sigma < LARGEST_COURSE_SIGMA
    has_averages = not calibration.stale_biases or can_seed_biases(state)
    waiting = calibration.in_doubt and state.alignment.weight < DOUBT_SECONDS
    has_imu = tuning.inertial and state.imu.steps >= WINDOW and reckoning.has_gyro(state)
    if waiting or not (has_averages and has_imu):
        return
    if not calibration.mounted and math.isfinite(heading) and is_parked_with_antennas(state):
        level_mounting(state)
    elif not calibration.mounted:
        match = aligning.best_match(state.alignment)
        largest = LARGEST_NOISY_YAW_SIGMA if state.alignment.noisy else LARGEST_YAW_SIGMA
        if not (has_course and match.yaw_sigma < largest):
            return
        adopt_match(state, tuning, match)
        heading = math.nan
    elif not (tuning.gnss_heading and math.isfinite(heading)):
        heading = math.nan
        if not (has_course and speed > FORWARD_SPEED):
            return
    if calibration.stale_biases:
        seed_biases(state)
    calibration.in_doubt = calibration.stale_biases = False
    if math.isfinite(heading):
        bias_sigma = math.sqrt(state.covariance[HEADING_BIAS, HEADING_BIAS])
        start_moving(state, heading, bias_sigma + COMPASS_MARGIN)
    else:
        lag_sigma = COURSE_LAG_SIGMA * abs(planar.turn_rate)
        start_moving(state, planar.course, COURSE_MARGIN + course_sigma + lag_sigma)


@kernel
def try_kept_pose(state: State) -> None:
    """Carry on from where the vehicle was parked, if it still seems to be there."""
    navigation, gnss_only = state.navigation, state.gnss_only
    if not navigation.pose_kept or state.imu.steps < WINDOW:
        return
    navigation.pose_kept = False
    if state.alarms.imu_fault.active:
        return
    force = state.calibration.mounting @ (
        window_mean(state, WINDOW_FORCE) - block(state.estimate, ACCEL_BIAS)
    )
    if norm(force + navigation.attitude.z * navigation.place.gravity) > UNMOVED_FORCE:
        return
    if gnss_only.accepted_us > state.aids.north.tried_us:
        fixed = gnss_only.place
        distance = level_norm(offset_to(navigation.place, fixed.latitude, fixed.longitude, 0.0))
        if distance > UNMOVED_DISTANCE or level_norm(gnss_only.velocity) > UNMOVED_SPEED:
            return
    navigation.velocity = ZERO
    begin_navigation(state)
    for axis in range(3):
        reset_variance(state, VELOCITY + axis, RESUMED_SPEED_SIGMA)
        state.covariance[POSITION + axis, POSITION + axis] += RESUMED_POSITION_VARIANCE
        state.covariance[ATTITUDE + axis, ATTITUDE + axis] += RESUMED_ATTITUDE_SIGMA**2


@kernel
def settle_mounting(state: State, tuning: Tuning) -> None:
    """Resolve the mounting's roll and its forward sign, which no constraint can observe.

    Vehicles mostly drive forward, and on average they are upright.
    """
    calibration, navigation = state.calibration, state.navigation
    speed = (transpose(navigation.attitude) @ navigation.velocity).x
    if abs(speed) < DRIVING_SPEED:
        return
    calibration.driven += STEP
    known = state.covariance[MOUNT_YAW, MOUNT_YAW] < PROVEN_YAW_SIGMA**2
    seconds = max(PROVEN_SECONDS, PROVEN_FIXES * state.clock.fix_interval)
    calm = min(calibration.driven, (state.clock.time_us - state.recovery.inflated_us) * 1e-6)
    calibration.proven |= calm > seconds and known
    if tuning.mounting_given:
        return
    calibration.forward_distance = min(calibration.forward_distance + speed * STEP, SURE_DISTANCE)
    far = BACKWARD_DISTANCE if speed < -FORWARD_SPEED else SURE_DISTANCE
    if calibration.forward_distance < -far:
        remount(state, Vec(0.0, 0.0, math.pi))
        navigation.epoch += 1
        calibration.forward_distance = -calibration.forward_distance
        reset_elements(state, tuning, MOUNT_PITCH, VEHICLE_END)
        reset_elements(state, tuning, HEADING_BIAS, HEADING_BIAS + 1)
    if navigation.steps % ROLL_STEPS == 0:
        roll = math.atan2(navigation.attitude.z.y, navigation.attitude.z.z)
        seconds = clip(calibration.driven, SHORTEST_ROLL_TIME, LONGEST_ROLL_TIME)
        remount(state, Vec(roll / seconds, 0.0, 0.0))
        if state.antennas.time_us > 0:  # the antennas have not turned with the vehicle's axes
            offset = state.estimate[HEADING_BIAS]
            turn = Vec(math.cos(offset), -math.sin(offset), 0.0) * (roll / seconds)
            state.antennas.misalignment += turn
