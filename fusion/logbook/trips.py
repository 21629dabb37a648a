"""Trips: from moving off to a stop or a silence that lasts.

Nothing is added to a trip while the vehicle stands. What the odometer counts after that is kept
apart as a *departure*, until the vehicle has gone further than noise or multipath could take it.
"""

import math

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import viewer
from fleetfuse.fusion.jit.vectors import ZERO, level_norm
from fleetfuse.fusion.logbook.odometer import (
    FARTHEST_STRAY,
    begin_leg,
    close_leg,
    count_step,
    metres_apart,
    note_standing,
    spot_of,
)
from fleetfuse.fusion.model.logbook import TRIP, Logbook, Reading, Stretch
from fleetfuse.fusion.model.state import STEP, State, Step, clear_news
from fleetfuse.fusion.model.tuning import Tuning

WITNESSED_DEPARTURE = 5.0  # m, by a sensor of speed
CREEP_MEMORY = 60.0  # s at rest in which that fades, so that noise never adds up to it
SHORTEST_TRIP = 50.0  # m; less is shunting in a yard

as_trips = viewer(TRIP)


@kernel
def clear(stretch: Stretch) -> None:
    stretch.start_us = stretch.end_us = 0
    stretch.metres = stretch.bridged = stretch.seconds = stretch.max_speed = 0.0


@kernel
def extend(stretch: Stretch, more: Stretch) -> None:
    if stretch.start_us == 0:
        stretch.start_us, stretch.start = more.start_us, more.start
    stretch.end_us, stretch.end = max(stretch.end_us, more.end_us), more.end
    stretch.metres, stretch.bridged = stretch.metres + more.metres, stretch.bridged + more.bridged
    stretch.seconds += more.seconds
    stretch.max_speed = max(stretch.max_speed, more.max_speed)


@kernel
def forget_departure(book: Logbook) -> None:
    clear(book.departure)
    book.departure_shift = ZERO


@kernel
def end_trip(book: Logbook, step: Step) -> None:
    """Write the open trip to `step.entries`, if it is long enough to be one."""
    trip, row = book.trip, as_trips(step.entries.trips[:], 0, 1)[0]
    if trip.metres >= SHORTEST_TRIP:
        seconds = (trip.end_us - trip.start_us) * 1e-6
        row.time_us, row.end_time_us, step.entries.trip_count = trip.start_us, trip.end_us, 1
        row.start_lat, row.start_lon = math.degrees(trip.start.x), math.degrees(trip.start.y)
        row.end_lat, row.end_lon = math.degrees(trip.end.x), math.degrees(trip.end.y)
        row.distance, row.bridged_distance = trip.metres, min(max(trip.bridged, 0.0), trip.metres)
        row.moving_seconds, row.max_speed = min(trip.seconds, seconds), trip.max_speed
        row.stopped_seconds = seconds - row.moving_seconds
    clear(trip)
    book.under_way = False
    forget_departure(book)


@entry
def end_open_trip(state: State, step: Step) -> None:
    """For a caller who takes it that no more samples will come."""
    clear_news(step)
    end_trip(state.logbook, step)


@kernel
def follow_departure(state: State, reading: Reading) -> None:
    """The vehicle stood, and may be moving off."""
    book, departure = state.logbook, state.logbook.departure
    chord = metres_apart(state, book.anchor, reading.stretch.end)
    if not reading.is_witnessed and chord < metres_apart(state, book.anchor, departure.end):
        clear(departure)  # the fixes had strayed, and are coming back
    is_first = departure.start_us == 0
    extend(departure, reading.stretch)
    book.departure_shift += reading.shift
    crept = level_norm(book.departure_shift)
    if is_first:  # the way begins where it stood, and not where it crept to or a fix strayed to
        departure.metres = crept if reading.is_witnessed else chord
    if crept >= WITNESSED_DEPARTURE or (chord >= FARTHEST_STRAY and not reading.is_witnessed):
        if not reading.is_witnessed:
            departure.start, departure.metres = book.anchor, max(departure.metres, chord)
        departure.start_us = max(departure.start_us, book.trip.end_us)
        extend(book.trip, departure)
        forget_departure(book)
        book.under_way = True
    elif reading.stands:
        clear(departure)


@kernel
def note_reading(state: State, reading: Reading) -> None:
    book, is_at_rest = state.logbook, reading.is_witnessed and reading.stands
    if is_at_rest:
        clear(book.departure)
        book.departure_shift = book.departure_shift * (1.0 - STEP / CREEP_MEMORY)
    elif book.under_way:
        extend(book.trip, reading.stretch)
    else:
        follow_departure(state, reading)
    if book.under_way:
        book.anchor = reading.stretch.end
    elif is_at_rest:
        note_standing(state, reading.stretch.end)
    book.under_way &= not reading.stands


@kernel
def follow_trips(state: State, tuning: Tuning, step: Step) -> None:
    book, now_us = state.logbook, state.clock.time_us
    if state.gnss_only.accepted_us == 0:
        return
    if book.odometer.leg.start_us == 0:
        book.anchor = spot_of(state.gnss_only.place)
        begin_leg(state)
    stop_us = round(tuning.trip_stop_seconds * 1e6)
    if book.departure.start_us != 0 and now_us - book.departure.end_us >= stop_us:
        forget_departure(book)
    if (
        book.trip.start_us != 0
        and (book.departure.start_us or now_us) - book.trip.end_us >= stop_us
    ):
        end_trip(book, step)
    is_due = book.odometer.fix_us == now_us and now_us > book.odometer.leg.start_us
    if is_due and close_leg(state, tuning, step):
        note_reading(state, step.reading)
    if count_step(state, step):
        note_reading(state, step.reading)
