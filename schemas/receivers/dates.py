"""Giving fixes their date, which a receiver may state seldom, never, or 1024 weeks early."""

import msgspec

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers.gps_time import DAY_US, WEEK_US, nearest
from fleetfuse.schemas.receivers.output import ParsedOutput, Row

ROLLOVER_US = 1024 * WEEK_US  # GPS counts its weeks in ten bits
ROLLOVER_REACH_US = WEEK_US  # how near the other clock a repaired date has to come
MOST_ROLLOVERS = 2  # in 1999 and 2019
DATES_TO_AGREE = 3  # damaged sentences that must agree before their date is believed
AGREEMENT_US = 3_600_000_000  # within which those must lie


class Calendar(msgspec.Struct, rename=stored_names.key_of(stored_names.CALENDAR)):
    undated: list[tuple[int, Row]] = msgspec.field(default_factory=list)  # by time of day
    doubtful_us: list[int] = msgspec.field(default_factory=list)
    dated_us: int | None = None  # the last time whose date is known

    def note_damaged(self, stated_us: int) -> None:
        self.doubtful_us = [*self.doubtful_us[1 - DATES_TO_AGREE :], stated_us]

    def accepts_at_once(self, stated_us: int, clock_us: int | None) -> bool:
        """The usual case: a fix states its own date, soon after the last, with no rollover."""
        dated_us = self.dated_us
        if self.undated or dated_us is None or not 0 <= stated_us - dated_us < DAY_US:
            return False
        if clock_us is not None and clock_us - stated_us >= ROLLOVER_US // 2:
            return False
        self.dated_us = stated_us
        return True

    def note_stated(self, stated_us: int, clock_us: int | None, parsed: ParsedOutput) -> None:
        """Before its first fix a receiver makes a date up, so a date counts only beside a fix."""
        time_us = self.repaired(stated_us, clock_us)
        if self.undated:
            self.dated_us = time_us
            if time_us != stated_us:
                parsed.troubles["rollover"] += 1
        elif self.dated_us is not None and abs(time_us - self.dated_us) >= DAY_US // 2:
            self.dated_us = None

    def release(self, clock_us: int | None, parsed: ParsedOutput) -> list[tuple[int, Row]]:
        """Give the waiting fixes the day that puts each nearest to the one after it."""
        if not self.undated:
            return []
        near_us = self._fallback(clock_us, parsed) if self.dated_us is None else self.dated_us
        waiting, self.undated = self.undated, []
        if near_us is None:
            parsed.troubles["no_date"] += len(waiting)
            return []
        dated = []
        for time_of_day_us, fix in reversed(waiting):
            near_us = nearest(time_of_day_us, near_us)
            dated.append((near_us, fix))
        self.dated_us = dated[0][0]
        return dated[::-1]

    def _fallback(self, clock_us: int | None, parsed: ParsedOutput) -> int | None:
        doubtful = self.doubtful_us
        if len(doubtful) == DATES_TO_AGREE and max(doubtful) - min(doubtful) < AGREEMENT_US:
            parsed.troubles["doubtful_date"] += 1
            if (time_us := self.repaired(doubtful[-1], clock_us)) != doubtful[-1]:
                parsed.troubles["rollover"] += 1
            return time_us
        if clock_us is not None:
            parsed.troubles["borrowed_date"] += 1
        return clock_us

    def repaired(self, time_us: int, clock_us: int | None) -> int:
        for other_us in (clock_us, self.dated_us):
            if other_us is None or other_us - time_us < ROLLOVER_US // 2:
                continue
            eras = round((other_us - time_us) / ROLLOVER_US)
            later_us = time_us + eras * ROLLOVER_US
            if eras <= MOST_ROLLOVERS and abs(later_us - other_us) < ROLLOVER_REACH_US:
                return later_us
        return time_us
