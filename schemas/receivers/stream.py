"""One receiver's output, turned into samples however it is cut into pieces."""

import math
from collections import Counter

import msgspec
import numpy as np

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers import nmea, ubx
from fleetfuse.schemas.receivers.framing import Frame, Sentence, split
from fleetfuse.schemas.tables import IMU, INPUTS, Samples

DAY_US = 86_400_000_000
ROLLOVER_US = 1024 * 7 * DAY_US  # GPS counts its weeks in ten bits
ROLLOVER_REACH_US = 7 * DAY_US  # how near the other clock a repaired date has to come
SUPERSEDED_US = 2_000_000  # NMEA this near a NAV-PVT is the same fix with fewer digits
DATES_TO_AGREE = 3  # damaged sentences that must agree before their date is believed
MOST_UNTIMED = 2000  # sensor rows that wait for the first NAV-PVT
CLOCK_JUMP_US = 1_000_000  # a larger step in the sensor clock's offset is taken at once
CLOCK_GAIN = 0.01  # the share of a smaller step that each fix applies, which smooths jitter
TROUBLES = {
    "bad_checksum": "sentences with a wrong checksum were left out",
    "doubtful_date": "the only date is from sentences with a wrong checksum, which agree",
    "rollover": "dates that were 1024 weeks out were repaired",
    "no_date": "fixes were left out because nothing gives their date",
    "borrowed_date": "the receiver gives no date, so it is taken from another clock",
    "no_clock": "sensor readings were left out because no NAV-PVT gives their time",
}

Row = dict[str, float]


class ParsedOutput:
    """The rows and faults that were found in a piece of a receiver's output."""

    def __init__(self) -> None:
        self.rows: dict[str, list[tuple[int, Row]]] = {name: [] for name in INPUTS}
        self.troubles: Counter[str] = Counter()
        self.has_ranges = False  # which are for `convert` to read

    def samples(self) -> dict[str, Samples]:
        """Each sensor's samples, not yet screened."""
        found = {}
        for name, rows in self.rows.items():
            if rows:
                columns = [column.name for column in INPUTS[name].columns]
                values = [(us, *(row.get(c, math.nan) for c in columns)) for us, row in rows]
                found[name] = np.array(values, INPUTS[name].dtype)
        return found


class Receiver(msgspec.Struct, rename=stored_names.key_of(stored_names.RECEIVER)):
    """The parser's state. It is plain data, so that a checkpoint can hold it in mid-sentence."""

    most_undated: int = 30  # fixes that wait for a date before the other clock gives one
    tail: bytes = b""
    epoch: nmea.Epoch | None = None
    closed_us: int | None = None  # the time of day of the last fix, which is not given twice
    undated: list[tuple[int, Row]] = msgspec.field(default_factory=list)
    doubtful_us: list[int] = msgspec.field(default_factory=list)
    dated_us: int | None = None  # the last time whose date is known
    solved_us: int | None = None  # of the last NAV-PVT
    tag_ms: float | None = None  # the newest, since that NAV-PVT
    tag_origin_us: float | None = None
    has_raw: bool = False
    partial: Row = msgspec.field(default_factory=dict)
    untimed: list[tuple[str, float, Row]] = msgspec.field(default_factory=list)

    def feed(self, data: bytes, clock_us: int | None, final: bool = False) -> ParsedOutput:
        """`clock_us` is roughly the time by some other clock. `final` stops all waiting."""
        parsed = ParsedOutput()
        items, self.tail = split(self.tail + data, final)
        for item in items:
            if isinstance(item, Sentence):
                self._read_sentence(item, clock_us, parsed)
            else:
                self._read_frame(item, clock_us, parsed)
        return self.close(clock_us, parsed) if final else parsed

    def close(self, clock_us: int | None, parsed: ParsedOutput | None = None) -> ParsedOutput:
        """Return all that is held back. A sentence that is cut short may still be finished."""
        parsed = parsed or ParsedOutput()
        self._close_epoch(clock_us, parsed)
        self._find_a_date(clock_us, parsed)
        parsed.troubles.update(["no_clock"] * len(self.untimed))
        self.untimed = []
        return parsed

    def _read_sentence(
        self, sentence: Sentence, clock_us: int | None, parsed: ParsedOutput
    ) -> None:
        fields, day = sentence.fields, nmea.day_of(sentence.fields)
        time_us = nmea.time_of_day_us(fields) if fields[0] in nmea.TIME_FIELD else None
        if not sentence.intact:
            parsed.troubles["bad_checksum"] += 1
            if day is not None and time_us is not None and self.dated_us is None:
                self.doubtful_us = [*self.doubtful_us[1 - DATES_TO_AGREE :], day * DAY_US + time_us]
            return
        if fields[0] in nmea.TIME_FIELD and not (
            self.epoch and self.epoch.time_of_day_us == time_us
        ):
            self._close_epoch(clock_us, parsed)
            if time_us not in (None, self.closed_us):
                self.epoch = nmea.Epoch(time_us or 0)
        if self.epoch:
            self.epoch.read(fields)
            self.epoch.day = self.epoch.day if day is None else day

    def _close_epoch(self, clock_us: int | None, parsed: ParsedOutput) -> None:
        epoch, self.epoch = self.epoch, None
        if epoch is None:
            return
        if fix := epoch.fix():
            self.closed_us = epoch.time_of_day_us
            self.undated.append((epoch.time_of_day_us, fix))
        # Before its first fix a receiver makes a date up, so that date is only a last resort.
        if epoch.day is not None and (fix or self.undated):
            stated_us = epoch.day * DAY_US + epoch.time_of_day_us
            self.dated_us = self._repaired(stated_us, clock_us, parsed)
        elif epoch.day is not None:
            self.dated_us = None
        if self.dated_us is not None or len(self.undated) > self.most_undated:
            self._find_a_date(clock_us, parsed)

    def _find_a_date(self, clock_us: int | None, parsed: ParsedOutput) -> None:
        """Give the waiting fixes the day that puts each nearest to the one after it."""
        if not self.undated:
            return
        near_us, doubtful = self.dated_us, self.doubtful_us
        if near_us is None and len(doubtful) == DATES_TO_AGREE and np.ptp(doubtful) < DAY_US // 24:
            near_us = self._repaired(doubtful[-1], clock_us, parsed)
            parsed.troubles["doubtful_date"] += 1
        elif near_us is None and clock_us is not None:
            near_us = clock_us
            parsed.troubles["borrowed_date"] += 1
        waiting, self.undated = self.undated, []
        if near_us is None:
            parsed.troubles["no_date"] += len(waiting)
            return
        dated = []
        for time_of_day_us, fix in reversed(waiting):
            near_us += (time_of_day_us - near_us + DAY_US // 2) % DAY_US - DAY_US // 2
            dated.append((near_us, fix))
        self.dated_us = dated[0][0]
        for time_us, fix in reversed(dated):
            if self.solved_us is None or abs(time_us - self.solved_us) > SUPERSEDED_US:
                parsed.rows["gnss"].append((time_us, fix))

    def _repaired(self, time_us: int, clock_us: int | None, parsed: ParsedOutput) -> int:
        for other_us in filter(None, (clock_us, self.dated_us)):
            eras = round((other_us - time_us) / ROLLOVER_US)
            if 0 < eras < 3 and abs(time_us + eras * ROLLOVER_US - other_us) < ROLLOVER_REACH_US:
                parsed.troubles["rollover"] += 1
                return time_us + eras * ROLLOVER_US
        return time_us

    def _read_frame(self, frame: Frame, clock_us: int | None, parsed: ParsedOutput) -> None:
        parsed.has_ranges |= frame.kind == ubx.RXM_RAWX
        if frame.kind == ubx.NAV_PVT and (solved := ubx.solution(frame.payload)):
            self.solved_us = self._repaired(solved[0], clock_us, parsed)
            if solved[1]:
                parsed.rows["gnss"].append((self.solved_us, solved[1]))
            self._set_sensor_clock(self.solved_us)
        for tag_ms, column, value in ubx.readings(*frame):
            self.has_raw |= frame.kind == ubx.ESF_RAW
            if column == "speed":
                self.untimed.append(("speed", tag_ms, {column: value}))
            elif frame.kind == ubx.ESF_RAW or not self.has_raw:
                self.partial[column], self.tag_ms = value, tag_ms
                if len(self.partial) == len(IMU.columns):
                    self.untimed.append(("imu", tag_ms, self.partial))
                    self.partial = {}
        if self.tag_origin_us is not None:
            for name, tag_ms, row in self.untimed:
                parsed.rows[name].append((round(self.tag_origin_us + tag_ms * 1000), row))
            self.untimed = []
        elif len(self.untimed) > MOST_UNTIMED:
            parsed.troubles["no_clock"] += len(self.untimed)
            self.untimed = []

    def _set_sensor_clock(self, time_us: int) -> None:
        """The newest reading is taken as simultaneous with a fix. The filter learns the rest."""
        if self.tag_ms is None:
            return
        origin_us, self.tag_ms = time_us - self.tag_ms * 1000, None
        if self.tag_origin_us is None or abs(origin_us - self.tag_origin_us) > CLOCK_JUMP_US:
            self.tag_origin_us = origin_us
        self.tag_origin_us += CLOCK_GAIN * (origin_us - self.tag_origin_us)
