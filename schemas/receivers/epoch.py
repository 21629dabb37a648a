"""All that a receiver says of one instant, merged into one fix."""

import math

import msgspec

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers import ubx
from fleetfuse.schemas.receivers.gps_time import DAY_US
from fleetfuse.schemas.receivers.output import ParsedOutput, Row
from fleetfuse.schemas.receivers.reports import DEAD_RECKONED, INVALID, VALID, Report
from fleetfuse.schemas.receivers.ubx_solution import local_velocity, solution

METRES_PER_DOP = 3.0  # a stand-in where there is no GST; the filter learns the real accuracy
SAME_TIME_US = 2000  # a receiver rounds its time anew for each protocol
SAME_PLACE_DEGREES = 2e-5  # a little more than a position with three decimals of a minute is off
MOST_ADDRESSES = 32  # that an epoch remembers; a real receiver has under 20
_SIGMAS = (
    ("horizontal_sigma", "horizontal_accuracy", "hdop"),
    ("vertical_sigma", "vertical_accuracy", "vdop"),
)
_UBX_VETOES: dict[float, str] = {ubx.FLAGGED: INVALID, ubx.DEAD_RECKONING: DEAD_RECKONED}


class Epoch(msgspec.Struct, rename=stored_names.key_of(stored_names.EPOCH)):
    time_us: int  # its time of day, which runs on past midnight
    resolution_us: int
    midnight_us: int | None = None  # the Unix time from which `time_us` counts, if a date is stated
    addresses: list[str] = msgspec.field(default_factory=list)  # of its timed reports
    verdicts: dict[str, str] = msgspec.field(default_factory=dict)  # by kind of sentence
    rank: int = 0  # of the sentence that gave the position
    values: Row = msgspec.field(default_factory=dict)  # from NMEA
    leading: Row = msgspec.field(default_factory=dict)  # from sentences that came before its time
    messages: dict[str, Row] = msgspec.field(default_factory=dict)  # of UBX, by name

    def takes(self, report: Report, time_us: int) -> bool:
        """Whether the report is of this instant, though one of the two may have fewer decimals."""
        is_new = report.address not in self.addresses
        ahead_us = time_us - self.time_us
        if abs(ahead_us) <= SAME_TIME_US:
            # A receiver that gives whole seconds may still give several fixes in each.
            return is_new or report.resolution_us < 10**6
        if not is_new or report.resolution_us == self.resolution_us:
            return False
        coarse_us = max(report.resolution_us, self.resolution_us)
        cut_us = ahead_us if coarse_us == self.resolution_us else -ahead_us
        is_rounded_up = -coarse_us <= 2 * cut_us < 0 and (coarse_us < 10**6 or self.is_at(report))
        return 0 <= cut_us < coarse_us or is_rounded_up

    def is_at(self, report: Report) -> bool:
        own, other = self.values, report.values
        if "lat" not in own or "lat" not in other:
            return False
        apart = max(abs(own["lat"] - other["lat"]), abs(own["lon"] - other["lon"]))
        return apart <= SAME_PLACE_DEGREES

    def add(self, report: Report, time_us: int, parsed: ParsedOutput) -> None:
        if report.resolution_us < self.resolution_us or report.is_ubx:
            self.time_us, self.resolution_us = time_us, report.resolution_us
        if report.day is not None and (report.is_ubx or not self._is_dated_by_ubx()):
            self.midnight_us = report.day * DAY_US + time_us % DAY_US - time_us
        if report.address in self.addresses or len(self.addresses) >= MOST_ADDRESSES:
            parsed.troubles["repeated"] += 1
        else:
            self.addresses.append(report.address)
        if report.is_ubx:
            self.messages.setdefault(report.kind, report.values)
            return
        # A talker for one constellation may have no fix while that for all of them has.
        if report.rank and self.verdicts.get(report.kind) != VALID:
            self.verdicts[report.kind] = report.verdict
        self.values = report.values | self.values
        if report.rank > self.rank and "lat" in report.values:
            self.rank = report.rank
            self.values["lat"], self.values["lon"] = report.values["lat"], report.values["lon"]

    def _is_dated_by_ubx(self) -> bool:
        return self.midnight_us is not None and bool(self.messages)

    def note(self, values: Row) -> None:
        """The first value stays: a sentence without a time may belong to the next epoch."""
        self.values = values | self.values

    @property
    def is_meant_as_fix(self) -> bool:
        """An epoch may also be no more than a date."""
        return bool(self.verdicts) or any(self.messages.values())

    def fix(self, parsed: ParsedOutput) -> Row | None:
        """UBX has more digits than NMEA, and real accuracies, so NMEA only adds what it lacks."""
        fix_type, solved = solution(self.messages) if self.messages else (ubx.SPATIAL, {})
        if len(self.addresses) == 1 and not (self.values or self.leading) and _is_complete(solved):
            return solved
        if len(self.messages) > 1 and any(name in self.messages for name in ubx.WHOLE_SOLUTIONS):
            parsed.unused.update(self.messages.keys() - ubx.WHOLE_SOLUTIONS)
        if cause := self._why_none(fix_type, solved):
            parsed.troubles[cause] += 1
            return None
        values = self.leading | self.values
        for sigma, accuracy, dop in _SIGMAS:
            if sigma not in values:
                values[sigma] = values.get(accuracy) or values.get(dop, math.nan) * METRES_PER_DOP
        values |= solved
        if "vx" in solved and "vel_north" not in solved:
            values |= local_velocity(values)
        if values.get("flat"):  # the height is then an assumption
            values.pop("altitude", None)
        if fix_type == ubx.FLAT:
            for name in ("ellipsoid_height", "altitude", "vel_down", "vertical_sigma"):
                values.pop(name, None)
        if "vel_north" in values:  # another sentence had the course
            values.pop("ground_speed", None)
        return values

    def _why_none(self, fix_type: float, solved: Row) -> str:
        """A flag in any sentence counts against the whole epoch, unless UBX vouches for it."""
        if "lat" in solved and "fix_type" in solved:
            return ""
        flags = (*self.verdicts.values(), _UBX_VETOES.get(fix_type))
        if DEAD_RECKONED in flags:
            return DEAD_RECKONED
        if INVALID in flags:
            return INVALID
        if self.rank or "lat" in solved:
            return ""
        return "no_position" if fix_type in ubx.MEASURED else INVALID


def _is_complete(solved: Row) -> bool:
    """Whether UBX gave a fix that needs nothing added or taken away."""
    return "lat" in solved and "vel_north" in solved and solved.get("fix_type") != ubx.FLAT
