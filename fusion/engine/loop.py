"""The loop that takes one vehicle through its samples, in steps of 100 ms on the GNSS clock.

A step reads every sample that was true by its time, and nothing later. What it does depends only
on those samples and the state, so a drive gives the same bits however it is cut into calls.
"""

import math

from fleetfuse.fusion.aids.body_velocity import constrain_lift, constrain_sideslip
from fleetfuse.fusion.aids.last_fix import use_last_fix
from fleetfuse.fusion.aids.level_road import constrain_climb, constrain_height, constrain_tilting
from fleetfuse.fusion.aids.road import use_roads
from fleetfuse.fusion.aids.standstill import (
    detect_planar_standstill,
    detect_standstill,
    measure_vibration,
    update_zupt,
)
from fleetfuse.fusion.aids.usual_speed import limit_reversing, use_usual_speed
from fleetfuse.fusion.ekf import journal, noise
from fleetfuse.fusion.ekf.feedback import feed_back
from fleetfuse.fusion.ekf.gaps import close_gap
from fleetfuse.fusion.ekf.imu_quality import watch_aliasing, watch_gaps, watch_resolution
from fleetfuse.fusion.ekf.kalman import horizontal_variance
from fleetfuse.fusion.ekf.kinematics import remember_motion
from fleetfuse.fusion.ekf.output import is_bridging, write_row
from fleetfuse.fusion.ekf.propagation import propagate
from fleetfuse.fusion.ekf.strapdown import integrate, mechanise
from fleetfuse.fusion.engine.dispatch import take_samples
from fleetfuse.fusion.engine.reading import (
    Queues,
    find_cursors,
    is_within,
    next_sample_us,
    read_up_to,
    samples_between,
    stamps_at,
)
from fleetfuse.fusion.health import clocks, recovery
from fleetfuse.fusion.health.advice import watch_device
from fleetfuse.fusion.health.alarms import has_recent_fix
from fleetfuse.fusion.health.carried import watch_carrying
from fleetfuse.fusion.health.handling import watch_handling
from fleetfuse.fusion.health.imu import watch_imu
from fleetfuse.fusion.health.track import watch_accuracy, watch_alignment
from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.logbook.harsh import watch_manoeuvres
from fleetfuse.fusion.logbook.trips import follow_trips
from fleetfuse.fusion.model.error_state import SIZE
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import FOREVER, BySensor, Stamps
from fleetfuse.fusion.model.state import (
    JOURNAL_ROWS,
    MOST_EVENTS,
    STEP_US,
    State,
    Step,
    clear_news,
    has_sparse_fixes,
)
from fleetfuse.fusion.model.tuning import CLASSICAL, OFF, Tuning
from fleetfuse.fusion.reckoning import planar, updates
from fleetfuse.fusion.startup import alignment, lifecycle, parked

IMU_LOST_US = 4_500_000  # without a sample, after which the motion can no longer be guessed
HOLD_US = 3_000_000  # rows go on for this long after the last sample
HOLD_INTERVALS = 2.5  # or for this many fix intervals, so that one missed fix leaves no gap
LONGEST_HELD = 12.0  # s; slower fixes, with no other sensor, leave gaps in the rows
GUESSED_SPEED_NOISE = 100.0  # m²/s²; tells alignment that the changes of speed are not measured
WHEEL_SPEED_NOISE = 0.1  # m²/s²
UNAIDED_US = 2_000_000  # without a fix, after which what vehicles do is worth using
TRIP_GAP_US = 60_000_000  # without any sample, after which the tracker is taken to have been off
HEIGHT_LOST_US = 2_000_000  # without a height, after which the road is assumed nearly level
MOUNTING_CHECK_US = 4_000_000  # between alignment's checks of a running filter
SETTLING_STEPS = 100  # after a start or a reset
MOST_ROWS_PER_STEP = 10  # at the shortest output period
SECOND_US = 1_000_000


@kernel
def round_up(time_us: int, period_us: int) -> int:
    return -(-time_us // period_us) * period_us


@kernel
def is_sending(state: State) -> bool:
    clock = state.clock
    fix_hold_us = max(HOLD_US, int(HOLD_INTERVALS * 1e6 * min(clock.fix_interval, LONGEST_HELD)))
    others_us = max(clock.last_imu_us, clock.last_speed_us)
    fix_us = max(clock.last_fix_us, clock.skipped_fix_us)
    return clock.time_us <= max(others_us + HOLD_US, fix_us + fix_hold_us)


@kernel
def predict(state: State, tuning: Tuning, step: Step, imu: Samples) -> None:
    silent_us = state.clock.time_us - state.clock.last_imu_us
    integrate(state, step, imu)
    if step.samples > 0 and silent_us > IMU_LOST_US:
        clocks.note_imu_gap(state, step, silent_us)
    watch_resolution(state, step)
    watch_gaps(state, step)
    measure_vibration(state, step)
    if state.clock.time_us - state.clock.last_imu_us > IMU_LOST_US or not is_sending(state):
        lifecycle.suspend(state, True)
        alignment.restart(state.alignment)
        state.imu.steps = 0
        return
    alignment.add_imu(state.alignment, step)
    watch_aliasing(state, step)
    if not state.navigation.aligned:
        lifecycle.try_kept_pose(state)
    elif step.duration > 0.0:
        mechanise(state, step)
        close_gap(state)
        remember_motion(state, step)
        propagate(state, tuning, step)
        noise.expect_corrections(state, step)


@kernel
def reckon(state: State, tuning: Tuning, step: Step) -> None:
    """Take the planar filter through the step, and let it stand in for fixes that are missing."""
    now_us = state.clock.time_us
    if now_us - state.planar.time_us > STEP_US:
        updates.restart(state.planar)
    state.planar.time_us = now_us
    if state.navigation.aligned and state.planar.fixed_us == 0:  # as from a kept pose
        lifecycle.hand_over(state, 0.5 * horizontal_variance(state))
    detect_planar_standstill(state, tuning, step)
    planar.predict(state, step)
    updates.apply_constraints(state, step)
    if now_us % SECOND_US != 0:
        return
    if has_sparse_fixes(state) and has_recent_fix(state):
        noise = WHEEL_SPEED_NOISE if planar.has_wheels(state) else GUESSED_SPEED_NOISE
        velocity = planar.nose(state.planar) * state.planar.speed
        alignment.add_velocity(state.alignment, velocity, 0.0, noise)
    if not (state.navigation.aligned or state.calibration.stale_biases):
        lifecycle.try_alignment(state, tuning, math.nan)


@kernel
def apply_constraints(state: State, tuning: Tuning, step: Step) -> None:
    if tuning.standstill:
        detect_standstill(state, step)
    if state.standstill.still:
        update_zupt(state, tuning, step)
        return
    if tuning.body_velocity != OFF:
        constrain_sideslip(state, tuning, step)
        constrain_lift(state, tuning, step)
    if tuning.angular_rate != OFF:
        constrain_tilting(state, tuning, step)
    now_us = state.clock.time_us
    if now_us % SECOND_US == 0:
        if now_us - state.aids.height.accepted_us > HEIGHT_LOST_US:
            constrain_climb(state, tuning, step, CLASSICAL, 1.0)
        if now_us - state.aids.north.accepted_us > UNAIDED_US:
            limit_reversing(state, step)
            if not planar.has_wheels(state):
                use_usual_speed(state, step)
    if is_bridging(state):
        outage = (now_us - state.last_fix.time_us) * 1e-6
        if tuning.constant_height != OFF:
            constrain_height(state, tuning, step, outage)
        if now_us % SECOND_US == 0:
            use_last_fix(state, tuning, step, outage)


@kernel
def learn_imu_noise(state: State, step: Step) -> None:
    """Adapt the process noise, but only in undisturbed driving with GNSS."""
    upset = state.clock.time_us - state.recovery.inflated_us < SETTLING_STEPS * STEP_US
    if upset or state.navigation.steps < SETTLING_STEPS or is_bridging(state):
        noise.restart_window(state)
    elif not state.standstill.still:
        noise.learn_from_corrections(state, step)


@kernel
def correct(state: State, tuning: Tuning, step: Step, due: BySensor) -> None:
    take_samples(state, tuning, step, due)
    if state.navigation.aligned:
        if step.duration > 0.0 and state.navigation.steps > 0:
            apply_constraints(state, tuning, step)
            learn_imu_noise(state, step)
        feed_back(state, tuning, step)
        if not is_bridging(state):
            lifecycle.settle_mounting(state, tuning)


@kernel
def check_health(state: State, tuning: Tuning, step: Step) -> None:
    watch_imu(state, step)
    watch_handling(state, tuning, step)
    watch_carrying(state, step)
    clocks.note_gyro(state, step)
    if parked.has_left(state):
        lifecycle.reset_mounting(state, tuning)
    if state.navigation.aligned:
        recovery.check_sanity(state, tuning, step)
    if state.navigation.aligned and state.alarms.imu_fault.active:
        lifecycle.suspend(state, True)
    if state.navigation.aligned:
        recovery.check_constraints(state, tuning, step)
    if state.navigation.aligned:
        recovery.check_speed(state, tuning, step)
    recovery.check_gravity(state, tuning, step)
    if state.clock.time_us % (MOUNTING_CHECK_US if state.navigation.aligned else SECOND_US) == 0:
        recovery.check_mounting(state, tuning, step)
    recovery.watch_recovery(state, step)
    watch_accuracy(state, tuning, step)
    watch_alignment(state, tuning, step)
    if state.clock.time_us % SECOND_US == 0:
        watch_device(state, step)
        clocks.watch_clocks(state, tuning, step)


@kernel
def run_step(state: State, tuning: Tuning, step: Step, due: BySensor, roads: Samples) -> None:
    step.journal_count, epoch = 0, state.navigation.epoch
    predict(state, tuning, step, due.imu)
    reckon(state, tuning, step)
    correct(state, tuning, step, due)
    if len(roads) > 0 and state.navigation.aligned and state.clock.time_us % SECOND_US == 0:
        use_roads(state, tuning, step, roads)
        feed_back(state, tuning, step)
    check_health(state, tuning, step)
    follow_trips(state, tuning, step)
    watch_manoeuvres(state, tuning, step)
    if step.journalling and state.navigation.epoch != epoch:
        journal.note(step, journal.BREAK, 0.0, 0.0)
    state.clock.active = is_sending(state)


@kernel
def write_rows(state: State, tuning: Tuning, step: Step, rows: Samples) -> int:
    """Write the solution rows that fall in the step that starts now, and give their number."""
    time_us, count = state.clock.time_us, 0
    if state.clock.active and state.gnss_only.accepted_us > 0:
        row_us = round_up(time_us, tuning.period_us)
        while row_us < time_us + STEP_US:
            write_row(state, tuning, step, rows[count], row_us)
            count, row_us = count + 1, row_us + tuning.period_us
    return count


@entry
def advance(
    state: State,
    tuning: Tuning,
    step: Step,
    queues: Queues,
    complete_us: Stamps,
    roads: Samples,
    rows: Samples,
    notes: Floats,
) -> tuple[int, int]:
    """Run as far as samples and room allow, and give the numbers of rows and notes written.

    The alarms that were raised or cleared are left in `step.events`. A trip or a harsh manoeuvre is
    left in `step.entries`, and ends the run. The notes are the smoother's journal, and none is kept
    if there is no room at all.

    `complete_us` has each sensor's watermark: up to that stamp no more samples will come. The loop
    never runs past the last sample, because whether rows are due there depends on what follows.
    """
    clear_news(step)
    clock, written = state.clock, 0
    noted, step.journalling = 0, len(notes) > 0
    cursors = find_cursors(state, queues)
    while written + MOST_ROWS_PER_STEP <= len(rows) and step.event_count < MOST_EVENTS // 2:
        if step.journalling and noted + JOURNAL_ROWS > len(notes):
            break
        sample_us, time_us = next_sample_us(state, queues, cursors), clock.time_us + STEP_US
        if not clock.active:  # skip a gap in the data
            time_us = max(time_us, round_up(sample_us, STEP_US))
        stamps_us = stamps_at(state, time_us)
        if sample_us > FOREVER // 2 or not is_within(stamps_us, complete_us):
            break
        if time_us - clock.time_us > TRIP_GAP_US or clock.trips == 0:
            lifecycle.begin_trip(state, tuning)
        if state.calibration.discard:
            lifecycle.reset_sensor(state, tuning)
        clock.time_us = time_us
        starts, cursors = cursors, read_up_to(state, queues, cursors, stamps_us)
        run_step(state, tuning, step, samples_between(queues, starts, cursors), roads)
        written += write_rows(state, tuning, step, rows[written:])
        for index in range(step.journal_count):
            for column in range(SIZE):
                notes[noted + index, column] = step.journal[index, column]
        noted += step.journal_count
        if step.entries.trip_count + step.entries.event_count > 0:
            break
    return written, noted
