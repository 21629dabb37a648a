"""One receiver's output, turned into samples however it is cut into pieces.

Bytes become sentences and frames (`framing`), those become reports (`nmea`, `ubx`), and the reports
of one instant a fix (`window`, `epoch`), which then gets its date and height (`dates`, `datum`).
"""

import msgspec

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers import esf, nmea, ubx, ubx_time
from fleetfuse.schemas.receivers.dates import Calendar
from fleetfuse.schemas.receivers.datum import Datum
from fleetfuse.schemas.receivers.epoch import Epoch
from fleetfuse.schemas.receivers.framing import Frame, split
from fleetfuse.schemas.receivers.gps_time import DAY_US, nearest
from fleetfuse.schemas.receivers.output import ParsedOutput, Row
from fleetfuse.schemas.receivers.reports import Report
from fleetfuse.schemas.receivers.window import Window

MOST_UNDATED_IN_A_FILE = 10**6  # fixes; a day at 10 Hz
_ONLY_HIGH_RATE = [ubx.HIGH_RATE]


class Receiver(msgspec.Struct, rename=stored_names.key_of(stored_names.RECEIVER)):
    """The parser's state. It is plain data, so that a checkpoint can hold it in mid-sentence."""

    most_undated: int = 30  # fixes that wait for a date before the other clock gives one
    tail: bytes = b""  # the start of a sentence or frame that is not yet whole
    navigation: ubx_time.Navigation = msgspec.field(default_factory=ubx_time.Navigation)
    window: Window = msgspec.field(default_factory=Window)
    calendar: Calendar = msgspec.field(default_factory=Calendar)
    datum: Datum = msgspec.field(default_factory=Datum)
    sensors: esf.Sensors = msgspec.field(default_factory=esf.Sensors)
    solved_us: int | None = None  # of the last NAV-PVT or NAV-PVAT

    @classmethod
    def of_a_file(cls) -> "Receiver":
        """Nobody waits for a file's fixes, so they may wait for whatever could complete them."""
        window, datum = Window(always_waits=True), Datum(is_mended_later=True)
        return cls(MOST_UNDATED_IN_A_FILE, window=window, datum=datum)

    def feed(self, data: bytes, clock_us: int | None, final: bool = False) -> ParsedOutput:
        """`clock_us` is roughly the time by some other clock. `final` stops all waiting."""
        parsed = ParsedOutput()
        items, self.tail = split(self.tail + data, parsed, final)
        for item in items:
            if isinstance(item, Frame):
                self._read_frame(item, clock_us, parsed)
            else:
                self._read_sentence(item, clock_us, parsed)
        if final:
            self.close(clock_us, parsed)
            self.window.drop_ahead(parsed)
            if self.sensors.partial:
                parsed.troubles["partial_imu"] += 1
        return parsed

    def close(self, clock_us: int | None, parsed: ParsedOutput | None = None) -> ParsedOutput:
        """Return all that is held back. A sentence that is cut short may still be finished."""
        parsed = parsed or ParsedOutput()
        self._guess_leap(clock_us, clock_us, parsed)
        self._complete(self.window.close_all(parsed), clock_us, parsed)
        self._release(clock_us, parsed)
        self.sensors.drop_untimed(parsed)
        return parsed

    def _read_sentence(
        self, sentence: nmea.Sentence, clock_us: int | None, parsed: ParsedOutput
    ) -> None:
        if not sentence.intact:
            parsed.troubles["bad_checksum"] += 1
            if self.calendar.dated_us is None and (stated_us := nmea.stated_us(sentence)):
                self.calendar.note_damaged(stated_us)
            return
        report = nmea.report_of(sentence)
        time_of_day_us, day = report.time_of_day_us, report.day
        if time_of_day_us is not None:
            if day is not None and self.navigation.waiting:
                self._guess_leap(self.calendar.repaired(day * DAY_US, clock_us), clock_us, parsed)
            self._place(report, time_of_day_us, clock_us, parsed)
        elif not nmea.FORMS[report.kind].time_at:
            self.window.add_untimed(report, parsed)
        else:
            parsed.troubles["no_time"] += 1
            if report.rank and report.kind != "GLL":  # which had no time before NMEA 2.0
                self._complete(self.window.add_timeless(parsed), clock_us, parsed)

    def _read_frame(self, frame: Frame, clock_us: int | None, parsed: ParsedOutput) -> None:
        if frame.kind in (esf.MEAS, esf.RAW):
            self.sensors.read(frame.kind, frame.payload, parsed)
        elif form := ubx.FORMS.get(frame.kind):
            for report in self.navigation.read(form, frame.payload, parsed):
                self._take_message(report, clock_us, parsed)
            if len(self.navigation.waiting) > ubx_time.MOST_WAITING:
                self._guess_leap(clock_us, clock_us, parsed)
        else:
            parsed.unused[ubx.name_of_unused(frame.kind)] += 1

    def _guess_leap(self, near_us: int | None, clock_us: int | None, parsed: ParsedOutput) -> None:
        """Stop waiting for UBX to state the leap seconds."""
        if self.navigation.waiting:
            self.navigation.look_up_leap(near_us)
            for report in self.navigation.release():
                self._take_message(report, clock_us, parsed)

    def _take_message(self, report: Report, clock_us: int | None, parsed: ParsedOutput) -> None:
        if report.time_of_day_us is None:
            has_fix = report.values["fix_type"] in ubx.MEASURED
            parsed.troubles["unresolved_time" if has_fix else "no_time"] += 1
            self._complete(self.window.add_timeless(parsed), clock_us, parsed)
            return
        if report.kind in ubx.WHOLE_SOLUTIONS and report.day is not None:
            stated_us = report.day * DAY_US + report.time_of_day_us
            self.solved_us = self.calendar.repaired(stated_us, clock_us)
            if self.sensors.await_a_fix:
                self.sensors.set_clocks(self.solved_us, parsed)
        self._place(report, report.time_of_day_us, clock_us, parsed)

    def _place(
        self, report: Report, time_of_day_us: int, clock_us: int | None, parsed: ParsedOutput
    ) -> None:
        newest_us, is_dated = self.window.newest_us, self.calendar.dated_us is not None
        if complete := self.window.add(report, time_of_day_us, is_dated, parsed):
            self._complete(complete, clock_us, parsed)
        # Without NAV-PVT, the first report of each epoch sets the sensors' clock.
        dated_us, is_first = self.calendar.dated_us, self.window.newest_us != newest_us
        sets_clock = is_first and self.sensors.await_a_fix
        if sets_clock and dated_us is not None and not self._is_near_a_pvt(time_of_day_us):
            self.sensors.set_clocks(nearest(time_of_day_us, dated_us), parsed)

    def _complete(self, epochs: list[Epoch], clock_us: int | None, parsed: ParsedOutput) -> None:
        calendar = self.calendar
        for epoch in epochs:
            if epoch.addresses == _ONLY_HIGH_RATE and self._is_near_a_pvt(epoch.time_us):
                parsed.unused[ubx.HIGH_RATE] += 1  # it came before the first of them
                continue
            fix = epoch.fix(parsed) if epoch.is_meant_as_fix else None
            stated_us = None if epoch.midnight_us is None else epoch.midnight_us + epoch.time_us
            if fix and stated_us is not None and calendar.accepts_at_once(stated_us, clock_us):
                self._give(stated_us, fix, parsed)
                continue
            if fix:
                calendar.undated.append((epoch.time_us % DAY_US, fix))
            if stated_us is not None:
                calendar.note_stated(stated_us, clock_us, parsed)
            if calendar.dated_us is not None or len(calendar.undated) > self.most_undated:
                self._release(clock_us, parsed)

    def _is_near_a_pvt(self, time_of_day_us: int) -> bool:
        solved_us = self.solved_us
        if solved_us is None:
            return False
        return abs(nearest(time_of_day_us, solved_us) - solved_us) <= ubx_time.REACH_MS * 1000

    def _release(self, clock_us: int | None, parsed: ParsedOutput) -> None:
        for time_us, fix in self.calendar.release(clock_us, parsed):
            self._give(time_us, fix, parsed)

    def _give(self, time_us: int, fix: Row, parsed: ParsedOutput) -> None:
        self.datum.set_height(time_us, fix, parsed)
        parsed.rows["gnss"].append((time_us, fix))
