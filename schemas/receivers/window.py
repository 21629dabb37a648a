"""Sorting reports into epochs, and deciding when an epoch is complete."""

import msgspec

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers import ubx
from fleetfuse.schemas.receivers.epoch import SAME_TIME_US, Epoch
from fleetfuse.schemas.receivers.gps_time import nearest
from fleetfuse.schemas.receivers.output import ParsedOutput, Row
from fleetfuse.schemas.receivers.reports import Report

MOST_LAG_US = 2_000_000  # of a report behind the newest; one further back starts another log
LAG_MEMORY_US = 60_000_000  # for which one late report makes the epochs wait
MOST_EPOCHS = 256  # that are open at once, which is `MOST_LAG_US` at over 100 Hz
FILE_BATCH = 64  # epochs of a file that are closed together, which is faster
# Not GSA: it is sent in mid-epoch, so a log that starts with it was cut there.
MAY_LEAD = ("VTG", "HDT", "THS")


class Window(msgspec.Struct, rename=stored_names.key_of(stored_names.EPOCH_WINDOW)):
    """An epoch waits as long as this receiver's reports have lately lagged, and no longer."""

    always_waits: bool = False  # for a file, where a delay costs nothing
    epochs: list[Epoch] = msgspec.field(default_factory=list)  # open, in order of arrival
    current: int | None = None  # the index of the epoch that a sentence without a time joins
    first_us: int | None = None  # times are of the day, and run on past midnight
    newest_us: int = 0
    closed_us: int | None = None  # of the last fix, which is not given twice
    lag_us: int = 0
    lagged_us: int = 0  # when that lag was last seen
    has_sentences: bool = False
    has_begun: bool = False  # with a kind of report that has a time
    leading_kinds: list[str] = msgspec.field(default_factory=list)  # that precede their epoch
    ahead: dict[str, Row] = msgspec.field(default_factory=dict)  # their values, for the next one

    def add_untimed(self, report: Report, parsed: ParsedOutput) -> None:
        """Only the start of a stream shows whether such a kind comes before its epoch or after."""
        self.has_sentences = True
        if not self.has_begun and report.kind in MAY_LEAD and report.kind not in self.leading_kinds:
            self.leading_kinds.append(report.kind)
            parsed.troubles["untimed_first"] += 1
        if report.kind in self.leading_kinds:
            if report.values:
                self.ahead[report.kind] = report.values
        elif self.current is None:
            parsed.troubles["no_time"] += 1
        else:
            self.epochs[self.current].note(report.values)

    def add_timeless(self, parsed: ParsedOutput) -> list[Epoch]:
        """A receiver that has lost its time begins no new epoch to close the others."""
        self.has_begun = True
        self.drop_ahead(parsed)
        return self.close_all(parsed)

    def add(
        self, report: Report, time_of_day_us: int, is_dated: bool, parsed: ParsedOutput
    ) -> list[Epoch]:
        """Gives the epochs that are now complete. Sensors wait for the first that is dated."""
        complete, time_us = [], nearest(time_of_day_us, self.newest_us)
        self.has_sentences |= not report.is_ubx
        if self.first_us is None or self.newest_us - time_us >= MOST_LAG_US + report.resolution_us:
            complete = self.close_all(parsed)
            self.first_us = self.newest_us = self.lagged_us = time_us
            self.closed_us, self.has_begun = None, True
        if not self._place_in_order(report, time_us, parsed):
            self._place(report, time_us, parsed)
        if time_us > self.newest_us + SAME_TIME_US or len(self.epochs) > MOST_EPOCHS:
            self.newest_us = max(time_us, self.newest_us)
            if not (self.always_waits and is_dated and len(self.epochs) < FILE_BATCH):
                complete += self._close_before(self.newest_us - self._wait_us(), parsed)
        is_whole = report.is_ubx and not self.has_sentences and report.kind in ubx.WHOLE_SOLUTIONS
        if is_whole and not (self.always_waits or self._wait_us()):
            complete += self.close_all(parsed)
        return complete

    def _wait_us(self) -> int:
        if self.newest_us - self.lagged_us > LAG_MEMORY_US:
            self.lag_us = 0
        is_learning = self.newest_us - (self.first_us or 0) <= MOST_LAG_US
        return MOST_LAG_US if self.always_waits or is_learning else self.lag_us

    def _place_in_order(self, report: Report, time_us: int, parsed: ParsedOutput) -> bool:
        """The usual cases, which need no search: the newest epoch goes on, or the next begins."""
        epochs = self.epochs
        if not epochs:
            return False
        epoch, step_us = epochs[-1], time_us - self.newest_us
        if step_us > SAME_TIME_US and step_us >= max(epoch.resolution_us, report.resolution_us):
            epochs.append(epoch := Epoch(time_us, report.resolution_us))
        elif step_us or epoch.time_us != time_us or report.address in epoch.addresses:
            return False
        if self.ahead:
            self._give_ahead_to(epoch)
        epoch.add(report, time_us, parsed)
        self.current = len(epochs) - 1
        return True

    def _place(self, report: Report, time_us: int, parsed: ParsedOutput) -> None:
        """Put the report into an epoch, unless it is too late."""
        index = self._index_for(report, time_us)
        behind_us = self.newest_us - (time_us if index is None else self.epochs[index].time_us)
        is_behind = behind_us >= SAME_TIME_US and (
            index is not None or behind_us >= report.resolution_us
        )
        if is_behind and behind_us >= self.lag_us:
            self.lag_us, self.lagged_us = min(behind_us, MOST_LAG_US), self.newest_us
        if index is None:
            if is_behind and self.closed_us is not None and time_us <= self.closed_us:
                parsed.troubles["late"] += 1
                self.current = None
                return
            index = len(self.epochs)
            self.epochs.append(Epoch(time_us, report.resolution_us))
        epoch = self.epochs[index]
        self._give_ahead_to(epoch)
        epoch.add(report, time_us, parsed)
        if self.current is None or report.rank or time_us > self.newest_us:
            self.current = index

    def _index_for(self, report: Report, time_us: int) -> int | None:
        epochs = self.epochs
        fitting = [index for index, epoch in enumerate(epochs) if epoch.takes(report, time_us)]
        if len(fitting) > 1:
            fitting.sort(
                key=lambda n: (not epochs[n].is_at(report), abs(epochs[n].time_us - time_us), -n)
            )
        return fitting[0] if fitting else None

    def _give_ahead_to(self, epoch: Epoch) -> None:
        for values in self.ahead.values():
            epoch.leading |= values
        self.ahead = {}

    def drop_ahead(self, parsed: ParsedOutput) -> None:
        if self.ahead:
            parsed.troubles["no_time"] += len(self.ahead)
            self.ahead = {}

    def close_all(self, parsed: ParsedOutput) -> list[Epoch]:
        complete, self.epochs, self.current = self.epochs, [], None
        return self._without_repeats(complete, parsed)

    def _close_before(self, time_us: int, parsed: ParsedOutput) -> list[Epoch]:
        epochs, complete = self.epochs, list[Epoch]()
        while epochs and (epochs[0].time_us < time_us - SAME_TIME_US or len(epochs) > MOST_EPOCHS):
            complete.append(epochs.pop(0))
        if self.current is not None:
            self.current = self.current - len(complete) if self.current >= len(complete) else None
        return self._without_repeats(complete, parsed)

    def _without_repeats(self, epochs: list[Epoch], parsed: ParsedOutput) -> list[Epoch]:
        kept, closed_us, times_us = [], self.closed_us, set()
        for epoch in epochs:
            if epoch.is_meant_as_fix:
                time_us = epoch.time_us
                if time_us in times_us or (closed_us is not None and time_us <= closed_us):
                    parsed.troubles["repeated"] += len(epoch.addresses)
                    continue
                times_us.add(time_us)
            kept.append(epoch)
        if times_us:
            self.closed_us = max(times_us)
        return kept
