"""Solution rows: the estimate, carried to the row's time and to the reference point."""

import math

from fleetfuse.fusion.ekf import journal
from fleetfuse.fusion.ekf.kalman import blank_row, horizontal_variance, variance_of
from fleetfuse.fusion.ekf.kinematics import (
    antenna_jacobian,
    antenna_velocity_jacobian,
    point_offset,
    point_offset_jacobian,
    point_velocity,
    time_of,
)
from fleetfuse.fusion.ekf.rows import inner
from fleetfuse.fusion.geodesy.earth import displaced
from fleetfuse.fusion.geodesy.rotations import to_euler
from fleetfuse.fusion.gnss.antennas import attitude_at
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    DOWN,
    EAST,
    NORTH,
    ZERO,
    Floats,
    Vec,
    add_block,
    block,
    dot,
    set_block,
)
from fleetfuse.fusion.model.error_state import (
    ANTENNA,
    ATTITUDE,
    CLOCK_OFFSET,
    FIX_ERROR,
    GYRO_BIAS,
    IMU_FORWARD,
    MOUNT_PITCH,
    MOUNT_YAW,
)
from fleetfuse.fusion.model.samples import Sample, Status
from fleetfuse.fusion.model.state import State, Step, has_sparse_fixes
from fleetfuse.fusion.model.tuning import AT_ANTENNA, AT_REAR_AXLE, Tuning
from fleetfuse.fusion.reckoning.planar import (
    has_gyro,
    has_wheels,
    is_leading,
    position_variance,
    velocity_of,
)

RECENT_FIX = 2.5  # fix intervals, or seconds if that is longer
OUTAGE_HANDICAP = 0.5  # the planar filter's guess of the speed ages faster than an inertial one
LINE_RADIUS = 1.960  # sigmas that hold 95 % of an error along one line
CIRCLE_RADIUS = 2.448  # sigmas that hold 95 % of a circular error
RADIUS_SPAN = 0.488  # their difference


@kernel
def circular_sigma(north: float, east: float, both: float) -> float:
    """The sigma of the circular error that has the same 95 % radius as this ellipse."""
    spread = math.sqrt((0.5 * (north - east)) ** 2 + both * both)
    major = 0.5 * (north + east) + spread
    roundness = math.sqrt(max(major - 2.0 * spread, 0.0) / major)
    return math.sqrt(major) * (LINE_RADIUS + RADIUS_SPAN * roundness**3) / CIRCLE_RADIUS


@kernel
def reference_arm(state: State, tuning: Tuning) -> Vec:
    if tuning.reference_point == AT_ANTENNA:
        return block(state.estimate, ANTENNA)
    return -block(state.estimate, IMU_FORWARD) if tuning.reference_point == AT_REAR_AXLE else ZERO


@kernel
def reference_jacobian(state: State, tuning: Tuning, step: Step, time: float, axis: int) -> Floats:
    if tuning.reference_point == AT_ANTENNA:
        return antenna_jacobian(state, step, time, axis)
    row = point_offset_jacobian(state, step, reference_arm(state, tuning), time, axis)
    if tuning.reference_point == AT_REAR_AXLE:
        add_block(row, IMU_FORWARD, -state.navigation.attitude[axis])
    return row


@kernel
def write_motion(row: Sample, position: Vec, velocity: Vec) -> None:
    row.lat, row.lon, row.height = math.degrees(position.x), math.degrees(position.y), position.z
    row.vel_north, row.vel_east, row.vel_down = velocity


@kernel
def write_attitude(row: Sample, angles: Vec) -> None:
    row.roll, row.pitch = math.degrees(angles.x), math.degrees(angles.y)
    row.yaw = math.degrees(angles.z) % 360.0
    if row.yaw >= 360.0:  # rounded up to single precision
        row.yaw = 0.0


@kernel
def is_recent(state: State, fix_us: int) -> bool:
    return (state.clock.time_us - fix_us) * 1e-6 <= RECENT_FIX * max(state.clock.fix_interval, 1.0)


@kernel
def is_bridging(state: State) -> bool:
    return not is_recent(state, state.aids.north.accepted_us)


@kernel
def is_inertial(state: State, step: Step) -> bool:
    """Does the inertial solution give the rows? See `health.rivalry` for when it does not."""
    rivalry = state.health.rivalry
    # Smoothed, even a poor inertial solution beats the planar one between sparse fixes.
    most = OUTAGE_HANDICAP if is_bridging(state) else 0.0
    is_beaten = rivalry.handicap > most and has_sparse_fixes(state) and not step.journalling
    is_overruled = state.clock.time_us < rivalry.overruled_until_us
    return state.navigation.aligned and not (is_overruled or (is_beaten and is_leading(state)))


@kernel
def track_variance(state: State) -> float:
    """Of the best filter's position on each horizontal axis, less the fixes' lasting error."""
    if state.navigation.aligned:
        return 0.5 * horizontal_variance(state)
    return position_variance(state.planar) if is_leading(state) else state.gnss_only.horizontal.x


@kernel
def write_inertial(state: State, tuning: Tuning, step: Step, row: Sample) -> None:
    navigation = state.navigation
    time, arm = time_of(state, row.time_us), reference_arm(state, tuning)
    followed = block(state.estimate, FIX_ERROR) * state.noise.followed
    position = displaced(navigation.place, point_offset(state, arm, time) + followed)
    write_motion(row, position, point_velocity(state, arm, time))
    write_attitude(row, to_euler(navigation.attitude) + navigation.rate * time)

    north = variance_of(state, step, reference_jacobian(state, tuning, step, time, NORTH))
    eastward = reference_jacobian(state, tuning, step, time, EAST)
    both = inner(eastward, step.gain)
    east, lasting = variance_of(state, step, eastward), state.noise.lasting_variance
    row.gnss_age = (row.time_us - state.last_fix.time_us) * 1e-6
    # A receiver that misled the filter has left errors in the calibration, which P does not hold.
    doubt = state.noise.velocity_doubt * row.gnss_age**2
    doubt = (0.0 if has_wheels(state) else doubt) + state.health.parking.doubt
    north, east = north + lasting.x + doubt, east + lasting.y + doubt
    row.horizontal_sigma = circular_sigma(north, east, both)
    downward = reference_jacobian(state, tuning, step, time, DOWN)
    row.vertical_sigma = math.sqrt(variance_of(state, step, downward) + lasting.z)
    row.status = Status.BRIDGING.value if is_bridging(state) else Status.FUSED.value
    if state.aids.poor_fix.tried_us > 0 and is_recent(state, state.aids.poor_fix.tried_us):
        row.gnss_age = min(row.gnss_age, (row.time_us - state.clock.last_fix_us) * 1e-6)
        row.status = Status.FUSED.value


@kernel
def write_gnss_only(state: State, row: Sample) -> None:
    gnss_only = state.gnss_only
    ahead = gnss_only.velocity * ((row.time_us - gnss_only.time_us) * 1e-6)
    write_motion(row, displaced(gnss_only.place, ahead), gnss_only.velocity)
    write_attitude(row, attitude_at(state.antennas, row.time_us))
    row.horizontal_sigma = math.sqrt(gnss_only.horizontal.x + gnss_only.slow_variance.x)
    row.vertical_sigma = math.sqrt(gnss_only.vertical.x + gnss_only.slow_variance.z)
    lost = state.alarms.filter_diverged.active
    row.status = Status.DIVERGED.value if lost else Status.GNSS_ONLY.value
    row.gnss_age = (row.time_us - gnss_only.accepted_us) * 1e-6


@kernel
def write_planar(state: State, row: Sample) -> None:
    """Put the planar filter's position and velocity into a GNSS-only row."""
    planar, covariance, slow = state.planar, state.planar.covariance, state.gnss_only.slow_variance
    velocity = velocity_of(planar)
    place = displaced(planar.place, velocity * ((row.time_us - planar.time_us) * 1e-6))
    row.lat, row.lon = math.degrees(place.x), math.degrees(place.y)
    row.vel_north, row.vel_east = velocity.x, velocity.y
    north, east = covariance[NORTH, NORTH] + slow.x, covariance[EAST, EAST] + slow.y
    row.horizontal_sigma = circular_sigma(north, east, covariance[NORTH, EAST])
    is_aided = has_gyro(state) or has_wheels(state)
    if is_aided and row.gnss_age > RECENT_FIX * max(state.clock.fix_interval, 1.0):
        row.status = Status.BRIDGING.value


@kernel
def note_inertial(state: State, tuning: Tuning, step: Step, time: float) -> None:
    """Journal an inertial row for the smoother: P·hᵀ of position, velocity and attitude."""
    attitude, calibration = state.navigation.attitude, state.calibration
    north = east = down = both = 0.0
    for axis in range(3):
        row = reference_jacobian(state, tuning, step, time, axis)
        row[FIX_ERROR + axis] = state.noise.followed
        both = inner(row, step.gain) if axis == EAST else both
        north, east, down = east, down, variance_of(state, step, row)
        journal.note_row(step, step.gain)
    for axis in range(3):
        row = antenna_velocity_jacobian(state, step, time, axis)
        row[CLOCK_OFFSET] = state.navigation.acceleration[axis]
        variance_of(state, step, row)
        journal.note_row(step, step.gain)
    for axis in range(3):
        row = blank_row(step)
        row[ATTITUDE + axis], row[CLOCK_OFFSET] = 1.0, dot(attitude[axis], state.navigation.rate)
        row[MOUNT_PITCH], row[MOUNT_YAW] = -attitude[axis].y, -attitude[axis].z
        variance_of(state, step, row)
        journal.note_row(step, step.gain)
    label = journal.note(step, journal.INERTIAL_ROW, both, 0.0)
    set_block(label, journal.POSITION_VARIANCE, Vec(north, east, down))
    set_block(label, journal.LASTING_VARIANCE, state.noise.lasting_variance)
    for axis in range(3):
        set_block(label, journal.MOUNTING + 3 * axis, calibration.mounting[axis])
    set_block(label, journal.GYRO_BIAS_ESTIMATE, block(state.estimate, GYRO_BIAS))


@kernel
def note_gnss_only(state: State, step: Step) -> None:
    alarms, gnss_only = state.alarms, state.gnss_only
    usable = state.imu.steps > 0 and not (alarms.imu_fault.active or alarms.filter_diverged.active)
    label = journal.note(step, journal.GNSS_ONLY_ROW, 1.0 if usable else 0.0, 0.0)
    set_block(label, journal.HORIZONTAL_COVARIANCE, gnss_only.horizontal)
    set_block(label, journal.VERTICAL_COVARIANCE, gnss_only.vertical)
    set_block(label, journal.SLOW_VARIANCE, gnss_only.slow_variance)
    set_block(label, journal.RAW_RATE, step.raw_rate)
    label[journal.PLANAR] = 1.0 if is_leading(state) else 0.0


@kernel
def write_row(state: State, tuning: Tuning, step: Step, row: Sample, time_us: int) -> None:
    row.time_us = time_us
    if is_inertial(state, step):
        write_inertial(state, tuning, step, row)
        if step.journalling:
            note_inertial(state, tuning, step, time_of(state, time_us))
    else:
        write_gnss_only(state, row)
        if is_leading(state):
            write_planar(state, row)
        if step.journalling:
            note_gnss_only(state, step)
