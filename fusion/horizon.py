"""Deciding how far each sensor's samples are complete, from their stamps and arrival times.

Arrival times are given, never read from a clock, so that a replay decides the same.
"""

from dataclasses import dataclass, field

import numpy as np

from fusion.options import FilterSettings
from fusion.queues import NEVER
from fusion.samples import SENSORS, Samples

JUMP_US = 10_000_000  # a stamp this far ahead of the vehicle's others needs a second witness
BELIEVABLE_JUMP_US = 900_000_000  # unless it is this near and the vehicle's last word
BACKLOG_GAIN_US = 5_000_000  # stamps that gain this much on arrival times are a backlog
LONGEST_WAIT_US = 600_000_000  # for a quiet sensor, however long the backlog of the others


@dataclass(slots=True)
class Feed:
    """What has been heard from one sensor."""

    front_us: int = NEVER  # the newest stamp that is believed
    suspect_us: int = NEVER  # a later one that is not yet
    owed_since_us: int = NEVER  # arrival of the first message of the others since its own
    delay_us: int = NEVER  # arrival less stamp, when last noted


@dataclass(slots=True)
class Horizon:
    feeds: list[Feed] = field(default_factory=lambda: [Feed() for _ in SENSORS])
    lead_us: int = NEVER  # the newest front
    led_us: int = NEVER  # when it arrived
    heard_us: int = NEVER  # arrival of the last message
    backlog_us: int = NEVER  # arrival of the last message that was part of a backlog

    def observe(self, sensor: int, stamps: Samples, arrival_us: int, wait_us: int) -> None:
        """Note a message whose stamps are in order."""
        resumed = arrival_us - self.heard_us >= wait_us
        for feed in self.feeds:
            if resumed or feed.owed_since_us == NEVER:
                feed.owed_since_us = arrival_us
        self.heard_us = arrival_us
        feed = self.feeds[sensor]
        newest_us = self._believe(feed, stamps, arrival_us)
        if newest_us <= feed.front_us:
            return
        feed.front_us, feed.owed_since_us = newest_us, NEVER
        if newest_us > self.lead_us:
            self.lead_us, self.led_us = newest_us, arrival_us
        delay_us = arrival_us - newest_us
        if delay_us < feed.delay_us - BACKLOG_GAIN_US:
            self.backlog_us, feed.delay_us = arrival_us, delay_us
        feed.delay_us = max(feed.delay_us, delay_us)

    def _believe(self, feed: Feed, stamps: Samples, arrival_us: int) -> int:
        """The newest of these stamps that may move the horizon."""
        newest_us = int(stamps[-1])
        expected_us = NEVER if self.lead_us == NEVER else self.lead_us + arrival_us - self.led_us
        if newest_us > expected_us + JUMP_US:
            before = np.maximum(np.concatenate([[expected_us], stamps[:-1]]), expected_us)
            jumps = np.flatnonzero(stamps - before > JUMP_US)
            if len(jumps):
                believed_us = int(stamps[jumps[0] - 1]) if jumps[0] else NEVER
                if newest_us != feed.suspect_us:
                    believed_us = max(believed_us, min(newest_us, feed.suspect_us))
                feed.suspect_us = max(newest_us, feed.suspect_us)
                return believed_us
        if newest_us > feed.front_us:
            feed.suspect_us = NEVER
        return newest_us

    def _is_awaited(self, feed: Feed, now_us: int, wait_us: int) -> bool:
        since_us = feed.owed_since_us
        return since_us == NEVER or (
            now_us - max(since_us, self.backlog_us) < wait_us
            and now_us - since_us < max(LONGEST_WAIT_US, wait_us)
        )

    def awaited_us(self, now_us: int, wait_us: int) -> int:
        """The front of the slowest sensor that is still waited for."""
        fronts = (f.front_us for f in self.feeds if self._is_awaited(f, now_us, wait_us))
        return min(fronts, default=self.lead_us)

    def fronts_us(self, now_us: int, wait_us: int) -> list[int]:
        """How far each sensor is probably complete. One that is not sending holds nothing up."""
        return [
            feed.front_us
            if feed.front_us != NEVER and self._is_awaited(feed, now_us, wait_us)
            else self.lead_us
            for feed in self.feeds
        ]

    def complete_us(self, awaited_us: int, settings: FilterSettings) -> list[int]:
        """For each sensor, the stamp up to which nothing more may come.

        A sensor that was given up keeps the length of the wait as its margin, so that the first
        fixes after a tunnel are not late.
        """
        reorder_us = round(settings.reorder_seconds * 1e6)
        margin_us = max(round(settings.wait_seconds * 1e6), reorder_us)
        return [
            awaited_us - reorder_us
            if feed.front_us == NEVER
            else max(feed.front_us - reorder_us, awaited_us - margin_us)
            for feed in self.feeds
        ]

    def end_us(self) -> int:
        """The last stamp that is worth processing if nothing more comes."""
        suspects = [feed.suspect_us for feed in self.feeds if feed.suspect_us != NEVER]
        base_us = self.lead_us if self.lead_us != NEVER else min(suspects, default=NEVER)
        return JUMP_US + max(
            [base_us, *(us for us in suspects if us < base_us + BELIEVABLE_JUMP_US)]
        )
