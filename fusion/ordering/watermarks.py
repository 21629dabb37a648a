"""Deciding how far each sensor's samples are complete, from their stamps and arrival times.

Arrival times are given, never read from a clock, so that a replay decides the same.
"""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints

NEVER = -(2**62)
JUMP_US = 10_000_000  # a stamp this far ahead of the vehicle's others needs a second witness
BELIEVABLE_JUMP_US = 900_000_000  # unless it is this near and the vehicle's last word
BACKLOG_GAIN_US = 5_000_000  # stamps that gain this much on arrival times are a backlog
LONGEST_WAIT_US = 600_000_000  # for a quiet sensor, however long the backlog of the others

Stamps = tuple[int, int, int]  # one for each sensor


class Feed(Record):
    """What has been heard from one sensor."""

    front_us: int  # the newest stamp that is believed
    suspect_us: int  # a later one that is not yet
    owed_since_us: int  # arrival of the first message of the others since its own
    delay_us: int  # arrival less stamp, when last noted


class Horizon(Record):
    """Every time in it starts as `NEVER`."""

    lead_us: int  # the newest front
    led_us: int  # when it arrived
    heard_us: int  # arrival of the last message
    backlog_us: int  # arrival of the last message that was part of a backlog
    imu: Feed
    gnss: Feed
    speed: Feed


@kernel
def feeds_of(horizon: Horizon) -> tuple[Feed, Feed, Feed]:
    return horizon.imu, horizon.gnss, horizon.speed


@kernel
def believe(horizon: Horizon, feed: Feed, stamps: Ints, arrival_us: int) -> int:
    """The newest of these stamps that may move the horizon."""
    newest_us, believed_us, expected_us = int(stamps[-1]), NEVER, NEVER
    if horizon.lead_us != NEVER:
        expected_us = horizon.lead_us + arrival_us - horizon.led_us
    for index in range(len(stamps) if newest_us > expected_us + JUMP_US else 0):
        if stamps[index] - max(believed_us, expected_us) > JUMP_US:
            if newest_us != feed.suspect_us:
                believed_us = max(believed_us, min(newest_us, feed.suspect_us))
            feed.suspect_us = max(newest_us, feed.suspect_us)
            return believed_us
        believed_us = stamps[index]
    if newest_us > feed.front_us:
        feed.suspect_us = NEVER
    return newest_us


@kernel
def observe(horizon: Horizon, sensor: int, stamps: Ints, arrival_us: int, wait_us: int) -> None:
    """Note a message whose stamps are in order."""
    resumed = arrival_us - horizon.heard_us >= wait_us
    for feed in feeds_of(horizon):
        if resumed or feed.owed_since_us == NEVER:
            feed.owed_since_us = arrival_us
    horizon.heard_us, feed = arrival_us, feeds_of(horizon)[sensor]
    newest_us = believe(horizon, feed, stamps, arrival_us)
    if newest_us <= feed.front_us:
        return
    feed.front_us, feed.owed_since_us = newest_us, NEVER
    if newest_us > horizon.lead_us:
        horizon.lead_us, horizon.led_us = newest_us, arrival_us
    delay_us = arrival_us - newest_us
    if delay_us < feed.delay_us - BACKLOG_GAIN_US:
        horizon.backlog_us, feed.delay_us = arrival_us, delay_us
    feed.delay_us = max(feed.delay_us, delay_us)


@kernel
def is_awaited(horizon: Horizon, feed: Feed, now_us: int, wait_us: int) -> bool:
    since_us = feed.owed_since_us
    return since_us == NEVER or (
        now_us - max(since_us, horizon.backlog_us) < wait_us
        and now_us - since_us < max(LONGEST_WAIT_US, wait_us)
    )


@kernel
def awaited_front(horizon: Horizon, now_us: int, wait_us: int) -> int:
    """That of the slowest sensor that is still waited for."""
    front_us = horizon.lead_us
    for feed in feeds_of(horizon):
        if is_awaited(horizon, feed, now_us, wait_us):
            front_us = min(front_us, feed.front_us)
    return front_us


@kernel
def likely_front(horizon: Horizon, feed: Feed, now_us: int, wait_us: int) -> int:
    """How far a sensor is probably complete. One that is not sending holds nothing up."""
    is_sending = feed.front_us != NEVER and is_awaited(horizon, feed, now_us, wait_us)
    return feed.front_us if is_sending else horizon.lead_us


@kernel
def complete_until(feed: Feed, awaited_us: int, reorder_us: int, wait_us: int) -> int:
    """The stamp up to which nothing more may come.

    A sensor that was given up keeps the length of the wait as its margin, so that the first fixes
    after a tunnel are not late.
    """
    if feed.front_us == NEVER:
        return awaited_us - reorder_us
    return max(feed.front_us - reorder_us, awaited_us - max(wait_us, reorder_us))


@kernel
def last_word(horizon: Horizon) -> int:
    """The last stamp that is worth processing if nothing more comes."""
    base_us = horizon.lead_us
    for feed in feeds_of(horizon):
        is_first = base_us == NEVER or feed.suspect_us < base_us
        if horizon.lead_us == NEVER and feed.suspect_us != NEVER and is_first:
            base_us = feed.suspect_us
    last_us = base_us
    for feed in feeds_of(horizon):
        if feed.suspect_us < base_us + BELIEVABLE_JUMP_US:
            last_us = max(last_us, feed.suspect_us)
    return last_us + JUMP_US
