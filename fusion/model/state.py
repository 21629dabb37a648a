"""All that is known about one vehicle, and the scratch space of one step.

Frames: *sensor* is the IMU's own axes; *vehicle* is forward, right, down; *local* is north, east,
down. Times ending in `_us` are Unix microseconds. A new field must have zero as a sensible start.
To rename or resize one, see `vehicle.stored_states`.
"""

from typing import Annotated

from fleetfuse.fusion.geodesy.earth import Place
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import viewer
from fleetfuse.fusion.jit.records import CACHE_LINE, Record
from fleetfuse.fusion.jit.vectors import Floats, Ints, Mat, Vec
from fleetfuse.fusion.model.antennas import Antennas, Carrier
from fleetfuse.fusion.model.error_state import NAVIGATION_SIZE, SIZE
from fleetfuse.fusion.model.logbook import Entries, Logbook, Reading
from fleetfuse.fusion.model.sensors import GNSS, SAMPLE_WORDS, SENSOR_COUNT, SLOT

STEP_US = 100_000
STEP = STEP_US * 1e-6
SPARSE_INTERVAL = 4.5  # s between fixes; a start or a corner takes about this long
HISTORY = 24  # steps; covers the longest velocity lag
WINDOW = 10  # steps that the standstill detector looks at
MOST_EVENTS = 64  # of alarms, in one call
JOURNAL_ROWS = 512  # of one step
OUTPUT_JOURNAL_ROWS = 128  # of those, kept free for its solution rows
MOST_SATELLITES = 48  # of one epoch
SYSTEMS = 32  # constellations; one for each letter that a satellite's name may start with
LAGS = 9  # candidate clock offsets in alignment
INTEGRALS = 28  # samples of the IMU's integrals, half a second apart, kept for alignment
TURN_LAGS = 30  # s to either side, over which the gyro is matched to the course
PLANAR_SIZE = 6  # states of the planar filter
INTERVALS = 8  # between fixes, queued until the IMU's samples cover them
# Columns of `Imu.window` and `ImuWatch.peaks`.
WINDOW_FORCE, WINDOW_RATE = 0, 3
# Columns of `Navigation.history`.
HISTORY_STAMP, HISTORY_VELOCITY = 0, 1


class Clock(Record):
    """How far the filter has come."""

    time_us: int  # the last step, on the GNSS clock
    read_us: Annotated[Ints, SENSOR_COUNT]  # a sample stamped at or before its sensor's is late
    imu_us: int  # the IMU stamp at which the navigation state holds
    last_imu_us: int  # the step that last read a sample of each sensor
    last_speed_us: int
    last_fix_us: int  # the stamp of the last fix, accepted or not
    step_us: int  # of the IMU's and odometer's stamps, beyond the offset that is estimated
    stepped_us: int  # when that last changed
    misdated_us: int  # set from outside: the last stamp that was moved by whole GPS eras
    skipped_fix_us: int  # of the last that was no news: repeated, stray or very poor
    fix_interval: float  # s, typical
    last_interval: float  # s
    active: bool  # False in a gap in all the data
    trips: int


class Gap(Record):
    """A gap in the IMU. Each vector holds forward acceleration, zero and turn rate."""

    start_us: int
    seconds: float  # zero once it has been closed
    before: Vec
    manoeuvre: Vec  # as now guessed
    guessed: Vec  # the integral of that
    share: float  # of recent minutes, that were gaps


class Aliasing(Record):
    share: float  # of the vibration's variance, that adds up like noise
    turn: Vec  # sums over the present window
    jitter: float
    steps: int
    samples: int
    windows: float
    mean_excess: float  # rad² of roll and pitch in a window, beyond what a road gives
    mean_jitter: float


class Imu(Record):
    """The last sample and the means of the last steps, in sensor axes."""

    force: Vec
    rate: Vec
    window: Annotated[Floats, WINDOW, 6]  # each step's mean force and rate
    steps: int  # in a row with samples
    has_gyro: bool  # it has been seen to change
    repeats: float  # the recent share of gyro readings that equal the one before
    undithered: bool  # the gyro's steps are now too coarse for its noise
    line_us: int  # the last sample, filled or real, and the slope that led to it
    line_force: Vec
    line_slope: Vec
    roughness: float  # m/s², the usual distance of a sample from that line
    gap: Gap
    aliasing: Aliasing


class Navigation(Record):
    """The inertial solution for the IMU itself."""

    place: Place
    velocity: Vec  # local
    attitude: Mat  # vehicle to local
    acceleration: Vec  # local, smoothed
    rate: Vec  # vehicle, smoothed
    history: Annotated[Floats, HISTORY, 4]  # IMU stamp, and `delta_velocity` by then
    delta_velocity: Vec  # the integral of the acceleration since alignment
    steps: int  # since alignment
    epoch: int  # changes with each reset across which errors are unrelated
    aligned: bool
    pose_kept: bool  # not aligned, but left parked at a known position and heading


class Calibration(Record):
    """The calibration that is kept between trips, apart from that in `State.estimate`."""

    mounting: Mat  # sensor to vehicle
    mounted: bool
    proven: bool  # the mounting has converged in real driving
    in_doubt: bool  # the filter diverged, and alignment has yet to confirm the mounting
    stale_biases: bool
    discard: bool  # set from outside: the tracker was swapped
    forward_distance: float  # m driven forward less backward, which tells the two apart
    driven: float  # s of aligned driving
    usual_bias: Annotated[Floats, 6]  # the levels that the gyro and accelerometer biases return to


class Corrections(Record):
    """The corrections to one block of errors over a window, in vehicle axes."""

    total: Vec
    variance: Vec  # that they took out of the covariance


class Noise(Record):
    """Learned noise. Each factor is a natural logarithm, so zero means the default.

    A scatter is the factor on a measurement's white noise, and a wander that on its slow error.
    """

    lasting_variance: Vec  # m², of the part that no averaging reveals
    gyro: Vec  # about each vehicle axis
    accel: Vec
    gyro_drift: Vec
    fix_scatter: float
    fix_wander: float
    height_scatter: float
    height_wander: float
    velocity_scatter: float
    climb_scatter: float
    speed_scatter: float
    velocity_doubt: float  # m²/s² by which receiver and filter differ, beyond what is claimed
    followed: float  # the share of the fixes' estimated slow error that the rows keep
    constraint: Vec  # on the non-holonomic constraints, right and down
    constraints: Corrections  # their innovations, in sigmas
    fix_variance: Vec  # m², of the slow error of the latest fix
    attitude: Corrections
    velocity: Corrections
    gyro_bias: Corrections
    window_steps: int
    windows: int


class Standstill(Record):
    still: bool
    steps: int  # in a row that looked still
    parked_vibration: float  # learned levels, as logarithms relative to the defaults
    moving_vibration: float
    wheel_speed: float  # the latest reading
    rate_wander: float  # rad²/s², of the turn rate's slow part at rest: an IMU that sways
    rest_vibration: float  # the level when the vehicle last stood; zero if it has not


class GnssOnly(Record):
    """The GNSS-only filter. Covariances hold position, cross and velocity terms."""

    place: Place
    velocity: Vec
    mean_velocity: Vec  # over about `MEAN_LAG`
    horizontal: Vec
    vertical: Vec
    slow_variance: Vec  # of the part of the fixes' error that averaging does not remove
    time_us: int
    accepted_us: int
    rejections: int
    last_outlier: Vec  # of the last fix, if it was rejected
    first_outlier: float  # m, the size of the first in that run
    jump: float  # m, if the last fix confirmed a jump; else zero
    steady_since_us: int  # the last jump in the fixes
    reported: Vec  # the last fix's velocity
    reported_change: Vec  # from the one before
    scatter: float  # m²/s², of those velocities
    velocity_noise: float  # m²/s², as claimed or as seen; zero unless the velocities are noisy


class Planar(Record):
    """The planar filter; see `reckoning.planar`."""

    place: Place
    course: float  # rad; in an arbitrary frame unless `has_course`
    speed: float  # m/s, negative in reverse
    gyro_bias: float  # rad/s, about the vertical
    speed_scale: float  # the odometer's error, as a share
    covariance: Annotated[Floats, PLANAR_SIZE, PLANAR_SIZE]
    has_course: bool
    time_us: int
    fixed_us: int  # zero before the first fix
    wheel_us: int
    up: Vec  # the mean specific force, in sensor axes
    gravity_steps: int  # that are in that mean
    tilted_steps: int  # in a row that were far from it
    turn_rate: float  # rad/s
    steady_rate: float  # its recent mean
    still: bool
    still_steps: int  # in a row that looked still
    driving: bool  # the vibration is clearly that of a road
    usual_speed: float  # m/s above that of a town
    speed_spread: float  # m²/s², of the speed about that
    driven: float  # s
    anchor: Place  # an earlier fix
    anchor_us: int
    shape: Vec  # the displacement since then, at a speed of 1 m/s
    shape_seconds: float
    missed: bool  # the last fix was outside the gate
    missed_share: float


class Alignment(Record):
    """Running sums that match the IMU to the motion seen by GNSS."""

    steps: int
    mean_force: Vec
    mean_rate: Vec
    mean_motion: Vec  # forward and sideways acceleration, and turn rate, from GNSS
    last_motion: Vec
    straight_rate: Vec
    straight_weight: float
    noisy: bool  # the receiver's velocities
    parked_rate: Vec
    parked_weight: float  # s
    tilting: Vec  # how the gyro says that gravity has moved in the specific force
    force_integral: Vec
    rate_integral: Vec
    integrals: Annotated[Floats, INTEGRALS, 6]  # the two integrals, every half second
    chord_start: Place  # the fix from which the next mean velocity is taken
    chord_us: int
    interval_start: float  # in steps; zero before the first
    interval_velocity: Vec
    intervals: Annotated[Floats, INTERVALS, 5]  # start and end step, speed, its change, turn rate
    intervals_written: int
    intervals_read: int
    compared_until: float  # in steps
    trend_weight: float  # s
    acceleration_trend: float
    turn_trend: float
    trends: Annotated[Floats, LAGS, 9]
    weight: float  # s
    acceleration_power: float
    turn_power: float
    sums: Annotated[Floats, LAGS, 20]
    force_spread: Mat  # the sum of f·fᵀ, at no clock offset


class AidStatus(Record):
    """The latest innovation and weight of one kind of measurement."""

    innovation: float
    variance: float  # of the innovation
    weight: float  # 1 fully accepted, 0 rejected
    tried_us: int
    accepted_us: int
    rejected_since_us: int  # zero unless the latest was rejected
    accepted_run: int


class Aids(Record):
    north: AidStatus
    east: AidStatus
    height: AidStatus
    vel_north: AidStatus
    vel_east: AidStatus
    vel_down: AidStatus
    ground_speed: AidStatus
    heading: AidStatus
    roll: AidStatus
    pitch: AidStatus
    wheel: AidStatus
    sideslip: AidStatus
    lift: AidStatus
    zero_velocity: AidStatus
    zero_rate: AidStatus
    level_road: AidStatus
    no_tilting: AidStatus
    last_fix: AidStatus
    pseudorange: AidStatus
    range_rate: AidStatus
    road: AidStatus
    road_direction: AidStatus
    road_height: AidStatus
    poor_fix: AidStatus


class Recovery(Record):
    disagreeing_since_us: int  # zero while the fixes' velocity agrees with the filter's
    residual: Vec  # m, what was left of the last fix's innovation
    growth: Vec  # m, of the innovations in the present window
    growth_seconds: float
    drift: Vec  # m/s, their growth in the last window
    drift_scatter: float  # m²/s², of that from one window to the next
    inflated_us: int
    inflations: float  # a count of recent covariance inflations, which decays


class Alarm(Record):
    active: bool  # the fault is there now
    held_until_us: int  # a fault that keeps returning keeps its alert open; else zero
    raises: int  # recent ones
    raised_us: int
    suspected_since_us: int  # zero without evidence
    calm_since_us: int
    cause: int
    first: float  # the two numbers of the evidence
    second: float


class Alarms(Record):
    """Named after the kinds of alert."""

    filter_diverged: Alarm
    position_uncertain: Alarm
    gnss_inconsistent: Alarm
    imu_fault: Alarm
    mounting_changed: Alarm
    speed_fault: Alarm
    not_aligning: Alarm
    device_advice: Alarm
    gnss_velocity_fault: Alarm
    clock_fault: Alarm


class Consistency(Record):
    """Running statistics of the horizontal GNSS innovations, in sigmas."""

    mean_square: float  # the mean NIS
    inside: float  # the share within two
    correlation: float  # of each with the one before
    last: Vec
    bias: Vec  # mean innovation along the road in m/s, and of sideslip and lift in sigmas
    failing_seconds: float
    seconds: float  # since the last outage or start


class ImuWatch(Record):
    liveliness: float  # the share of steps in which the readings change
    repeating: float  # the share of those in which the gyro, on the move, often did not
    unchanged_steps: int
    unchanged_velocity: Vec  # when they last changed
    peaks: Annotated[Floats, 6]
    rate: Vec  # the last step's last reading
    fine_share: float  # of the steps, in which the gyro made a small change
    saturation: float  # the share of readings that equal a peak
    limit: float  # that peak
    turn_gain: float  # from alignment; zero without turns


class GnssWatch(Record):
    latitude: float  # degrees, of the last fix that differed
    longitude: float
    changed_us: int
    speed: float  # m/s at that fix
    frozen: bool  # the vehicle has been seen to leave that place
    drag: Vec  # m, the recent sum of the corrections that fixes made to the position


class Parking(Record):
    """Where the fixes have put a vehicle since it stopped."""

    anchor: Place
    variance: float  # m², that the fixes there claimed
    votes: float  # s of fixes at the anchor, less those elsewhere; zero on the move
    voted_us: int
    doubt: float  # m², for the rows' variance
    rocking: float  # rad²/s², the gyro's usual variance during this stop
    still_us: int  # when the vehicle last stood


class VelocityWatch(Record):
    """The fixes' velocity against their positions."""

    start: Place  # of the present window
    start_us: int
    start_velocity: Vec
    last_us: int
    last_velocity: Vec
    travelled: Vec  # m since the start, by the velocities
    mean_velocity: Vec  # by the positions, in the last window
    disagreed: bool  # in that window
    suspicion: float  # windows that disagreed, less a share of those that agreed
    excess: Vec  # m, the recent sum of the misses, along and across the road
    distance: float  # m, the same of the chords
    wrong_seconds: float  # since it was left out
    left_out: bool


class OdometerWatch(Record):
    changed_us: int
    jumping: float  # the recent share of readings that changed faster than a vehicle can
    standing_seconds: float  # by the other sensors, since then
    stale: bool


class Handling(Record):
    """A tracker, mostly a phone, that somebody has taken in hand."""

    tilt: Vec  # by which the gyro has lately moved the vertical, in sensor axes
    up: Vec  # the specific force's direction just now
    rate: Vec  # of tilting, smoothed
    calm_steps: int
    active_steps: int
    active: bool


class Swell(Record):
    """Motion that a vehicle with its wheels at rest cannot make."""

    rate: Vec  # the gyro's, smoothed
    usual_rate: Vec
    peak: Vec  # of the present swing
    swung_us: int
    half_period: float  # s
    swings: int  # regular ones in a row
    turned: float  # rad, lately
    carried_us: int  # when that last showed the vehicle to be carried; zero once it drives
    adrift_seconds: float  # since then, without a fix


class Turns(Record):
    """The turn of each recent second by the gyro and by the course, and how well they fit."""

    gyro_sum: float  # rad, in the present second
    gyro_steps: int
    gyro_bias: float  # rad/s
    course: float  # rad, a second ago
    driven: int  # s in a row with a course
    seconds: int  # in a row with fixes
    by_gyro: Annotated[Floats, TURN_LAGS + 1]  # NaN where it is not to be compared
    by_course: Annotated[Floats, 2 * TURN_LAGS + 1]
    misfits: Annotated[Floats, 2 * TURN_LAGS + 1]  # rad², by the gyro's delay from the earliest
    gyro_power: float  # rad², the same sum for a course that never turns
    course_power: float
    weight: float  # s that are in those sums
    lag: int  # s, the step that they show
    lag_seconds: int  # for which they have shown it
    unrelated: bool  # there have been turns enough, and no delay fits


class Rivalry(Record):
    """The inertial solution against the simpler filters."""

    parting_seconds: float  # for which it has been moving away from the fixes
    far_seconds: float  # for which it has been far from them
    overruled_until_us: int
    handicap: float  # the mean logarithm of its miss of a sparse fix, over the planar filter's


class Health(Record):
    consistency: Consistency
    imu: ImuWatch
    gnss: GnssWatch
    parking: Parking
    velocity: VelocityWatch
    odometer: OdometerWatch
    handling: Handling
    swell: Swell
    turns: Turns
    rivalry: Rivalry
    mean_force: Vec  # the recent specific force, in vehicle axes
    gnss_acceleration: Vec  # the part of it that GNSS sees as acceleration
    unaligned_seconds: float  # of driving


class Candidate(Record):
    """A fix that is held back until the next one confirms it."""

    wanted: bool
    held: int
    place: Place


class LastFix(Record):
    """The solution when a fix was last accepted."""

    time_us: int  # the fix's stamp
    place: Place
    velocity: Vec


class Road(Record):
    """How the road map has lately compared with GNSS."""

    off_road_share: float  # of recent seconds with GNSS
    roughness: float  # of its error, as the logarithm of a factor on the variance
    height_above: float  # m, which takes in the difference of datum
    heights: float  # that are in that mean


class GroundSpeed(Record):
    """Recent sums that compare the ground speeds with the fixes' positions."""

    distance: float  # m, by the positions
    excess: float  # m by which the speeds give more


class ReceiverClock(Record):
    """As of the last full fix from ranges."""

    time_us: int
    offset: float  # m
    drift: float  # m/s; NaN without range rates
    biases: Annotated[Floats, SYSTEMS]  # m, of each constellation from the offset
    epochs: Annotated[Floats, SYSTEMS]  # that are in each bias


class State(Record):
    ALIGNMENT = CACHE_LINE

    covariance: Annotated[Floats, SIZE, SIZE]
    estimate: Annotated[Floats, SIZE]  # of the elements that are plain numbers
    clock: Clock
    imu: Imu
    navigation: Navigation
    calibration: Calibration
    noise: Noise
    standstill: Standstill
    gnss_only: GnssOnly
    positions_only: GnssOnly  # the same filter, which never sees a velocity
    planar: Planar
    alignment: Alignment
    aids: Aids
    last_fix: LastFix
    candidate: Candidate
    road: Road
    ground_speed: GroundSpeed
    receiver_clock: ReceiverClock
    recovery: Recovery
    health: Health
    alarms: Alarms
    logbook: Logbook
    antennas: Antennas
    carrier: Carrier


class Step(Record):
    """Working values of the current step. Nothing here outlives it."""

    ALIGNMENT = CACHE_LINE

    row: Annotated[Floats, SIZE]  # the Jacobian being built
    gain: Annotated[Floats, SIZE]
    error: Annotated[Floats, SIZE]  # estimated so far, and not yet fed back
    growth: Annotated[Floats, NAVIGATION_SIZE, SIZE]
    transition: Annotated[Floats, NAVIGATION_SIZE, SIZE]  # less the identity
    corner: Annotated[Floats, NAVIGATION_SIZE, NAVIGATION_SIZE]  # of the next covariance
    # The IMU's samples since the last step, in the vehicle axes of that step.
    duration: float
    turn: Vec
    velocity_gain: Vec
    displacement: Vec
    force: Vec  # mean, vehicle axes
    rate: Vec
    raw_force: Vec  # mean, sensor axes, uncorrected
    raw_rate: Vec
    force_jitter: Vec  # what the samples' scatter would add to the variance of velocity
    rate_jitter: Vec
    samples: int
    changed_samples: int  # whose force differs from the one before
    repeated_rates: int  # the gyro's axes that did not change in those
    vibration: float  # its level; NaN without a window of samples
    gap_seconds: float  # s of `duration` that no sample covers
    acceleration: Vec  # mean, local
    attitude_variance: Vec  # before the step's measurements, about each vehicle axis
    velocity_variance: Vec
    bias_variance: Vec
    fix_residual: Vec  # what is left of the last fix's innovation once it is used
    satellite_rows: Annotated[Floats, MOST_SATELLITES, 11]  # columns as in `gnss.single_point`
    satellites: int
    epoch_fix: Annotated[Ints, SAMPLE_WORDS[SLOT.gnss]]  # the fix in hand, as the filters get it
    place: Place  # of a single-point fix
    poor_fix: bool  # it claims to be far worse than the track
    sure_fix: bool  # nothing but a far less sure inertial solution speaks against it
    axes: Annotated[Floats, 3, SIZE]
    planar_gain: Annotated[Floats, PLANAR_SIZE]
    events: Annotated[Floats, MOST_EVENTS, 5]  # as `health.alerts.Event`
    event_count: int
    reading: Reading
    entries: Entries
    journalling: bool  # for the smoother
    journal_count: int
    journal: Annotated[Floats, JOURNAL_ROWS, SIZE]


as_fixes = viewer(GNSS)  # for `Step.epoch_fix`


@kernel
def has_sparse_fixes(state: State) -> bool:
    """Are the fixes too far apart to show single manoeuvres?"""
    return state.clock.fix_interval > SPARSE_INTERVAL


@kernel
def has_news(step: Step) -> bool:
    """Has the last run left alarms or logbook entries, which its caller must read?"""
    return step.event_count + step.entries.trip_count + step.entries.event_count > 0


@kernel
def clear_news(step: Step) -> None:
    step.event_count = step.entries.trip_count = step.entries.event_count = 0
