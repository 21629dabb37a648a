"""What a vehicle's state holds of its trips and harsh manoeuvres, and the rows that they become."""

from typing import Annotated

from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats, Ints, Vec
from fleetfuse.fusion.model.samples import stamped

MEDIAN_STEPS = 5  # of acceleration; a pothole or a door lasts one or two
BRAKING, ACCELERATION, CORNERING, KIND_COUNT = range(4)  # of events

TRIP = stamped(
    ("end_time_us", "i8"),
    ("start_lat start_lon end_lat end_lon distance bridged_distance", "f8"),
    ("moving_seconds stopped_seconds max_speed", "f8"),
)
EVENT = stamped(("kind", "i8"), ("peak seconds speed lat lon", "f8"))


class Stretch(Record):
    """Some driving. Its places are latitude and longitude in radians."""

    start_us: int  # zero if it is empty
    end_us: int
    start: Vec
    end: Vec
    metres: float
    bridged: float  # of those, the ones without fixes
    seconds: float  # on the move
    max_speed: float  # m/s


class Reading(Record):
    """What the odometer has newly counted."""

    stretch: Stretch
    shift: Vec  # m north and east, as far as a sensor of speed has shown it
    is_witnessed: bool  # by such a sensor, and not by positions alone
    stands: bool  # at its end


class Leg(Record):
    """The way since a fix, as dead reckoning has it."""

    start_us: int
    start: Vec
    start_velocity: Vec  # m/s
    steps: int
    length: float  # m
    shift: Vec
    guessed: float  # m of the length
    counted: float  # m of it that the odometer has already
    counted_steps: int
    is_guessed: bool  # for some of it, nothing measured the speed
    had_outage: bool
    # Of the steps that are not counted, those in which the IMU did not show a standstill.
    restless_seconds: float
    restless_from_us: int
    restless_until_us: int
    is_watched: bool  # the IMU could have shown one in every step


class Odometer(Record):
    leg: Leg
    fix_us: int  # the step that last had an accepted fix
    reported_us: int  # the same, of one with a speed that is believed
    reported: Vec  # its velocity


class Manoeuvre(Record):
    """An acceleration that is near its threshold or beyond it."""

    start_us: int  # of its first step beyond; zero before that
    end_us: int  # of its last
    over_us: int  # when it had died down; zero until then
    place: Vec
    speed: float  # m/s, at the start
    peak: float  # m/s²
    change: float  # m/s, its integral


class Logbook(Record):
    odometer: Odometer
    trip: Stretch  # the open one, up to where the vehicle last moved
    under_way: bool  # it is moving now
    departure: Stretch  # since it last stood, until it has gone far enough to be believed
    departure_shift: Vec
    anchor: Vec  # where it last stood
    accelerations: Annotated[Floats, 2, MEDIAN_STEPS]  # along the road and across it; rings
    braking: Manoeuvre
    speeding_up: Manoeuvre
    cornering: Manoeuvre


class Entries(Record):
    """The memory of the rows that one step has finished."""

    trip_count: int
    event_count: int
    trips: Annotated[Ints, TRIP.itemsize // 8]
    events: Annotated[Ints, KIND_COUNT * EVENT.itemsize // 8]
