"""Watermarks: up to which stamp each sensor's samples are complete.

They follow from the samples' stamps and arrival times. Arrival times are given, never read from a
clock, so that a replay decides the same.
"""

from typing import Annotated

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.sensors import FOREVER, NEVER, SENSOR_COUNT

JUMP_US = 10_000_000  # a stamp this far ahead of the vehicle's others needs a second to confirm it
BELIEVABLE_JUMP_US = 900_000_000  # unless it is this near, and nothing follows it
BACKLOG_GAIN_US = 5_000_000  # stamps that gain this much on arrival times are a backlog
LONGEST_WAIT_US = 600_000_000  # for a quiet sensor, however long the backlog of the others


class Watermark(Record):
    """What has arrived of one sensor."""

    newest_us: int  # the newest stamp that is believed
    unconfirmed_us: int  # a later one that is not yet
    awaited_since_us: int  # arrival of the first message of another sensor since its own last
    delay_us: int  # arrival less stamp, when last noted
    is_used: bool  # by the filter, with its settings; otherwise nothing waits for it
    is_rare: bool  # nothing waits for its first sample


class Watermarks(Record):
    """Every time in it starts as `NEVER`."""

    newest_us: int  # the newest believed stamp of any sensor
    newest_arrival_us: int  # when that arrived
    last_arrival_us: int  # of any message
    backlog_arrival_us: int  # of the last message that was part of a backlog
    sensors: Annotated[Watermark, SENSOR_COUNT]


@kernel
def newest_believable(marks: Watermarks, own: Watermark, stamps: Ints, arrival_us: int) -> int:
    """The newest of these stamps that may move the watermark. One wild stamp must not."""
    newest_us, believed_us, expected_us = int(stamps[-1]), NEVER, NEVER
    if marks.newest_us != NEVER:
        expected_us = marks.newest_us + arrival_us - marks.newest_arrival_us
    for index in range(len(stamps) if newest_us > expected_us + JUMP_US else 0):
        if stamps[index] - max(believed_us, expected_us) > JUMP_US:
            if newest_us != own.unconfirmed_us:
                believed_us = max(believed_us, min(newest_us, own.unconfirmed_us))
            own.unconfirmed_us = max(newest_us, own.unconfirmed_us)
            return believed_us
        believed_us = stamps[index]
    if newest_us > own.newest_us:
        own.unconfirmed_us = NEVER
    return newest_us


@kernel
def observe(marks: Watermarks, slot: int, stamps: Ints, arrival_us: int, wait_us: int) -> None:
    """Note a message whose stamps are in order."""
    resumed = arrival_us - marks.last_arrival_us >= wait_us
    for other in range(SENSOR_COUNT):
        if resumed or marks.sensors[other].awaited_since_us == NEVER:
            marks.sensors[other].awaited_since_us = arrival_us
    marks.last_arrival_us, own = arrival_us, marks.sensors[slot]
    newest_us = newest_believable(marks, own, stamps, arrival_us)
    if newest_us <= own.newest_us:
        return
    own.newest_us, own.awaited_since_us = newest_us, NEVER
    if newest_us > marks.newest_us:
        marks.newest_us, marks.newest_arrival_us = newest_us, arrival_us
    delay_us = arrival_us - newest_us
    if delay_us < own.delay_us - BACKLOG_GAIN_US:
        marks.backlog_arrival_us, own.delay_us = arrival_us, delay_us
    own.delay_us = max(own.delay_us, delay_us)


@kernel
def is_expected(own: Watermark) -> bool:
    return own.is_used and not (own.is_rare and own.newest_us == own.unconfirmed_us == NEVER)


@kernel
def is_awaited(marks: Watermarks, own: Watermark, now_us: int, wait_us: int) -> bool:
    """A sensor is waited for until it has been idle for `wait_us`, not counting a backlog."""
    since_us = own.awaited_since_us
    return since_us == NEVER or (
        now_us - max(since_us, marks.backlog_arrival_us) < wait_us
        and now_us - since_us < max(LONGEST_WAIT_US, wait_us)
    )


@kernel
def slowest_awaited_us(marks: Watermarks, now_us: int, wait_us: int) -> int:
    """The newest stamp of the slowest sensor that is still waited for."""
    slowest_us = marks.newest_us
    for slot in range(SENSOR_COUNT):
        own = marks.sensors[slot]
        if is_expected(own) and is_awaited(marks, own, now_us, wait_us):
            slowest_us = min(slowest_us, own.newest_us)
    return slowest_us


@kernel
def probably_complete_us(marks: Watermarks, own: Watermark, now_us: int, wait_us: int) -> int:
    """How far the speculative filter may read a sensor. An idle one holds nothing up."""
    if not own.is_used:
        return FOREVER
    is_sending = own.newest_us != NEVER and is_awaited(marks, own, now_us, wait_us)
    return own.newest_us if is_sending else marks.newest_us


@kernel
def complete_us(own: Watermark, slowest_us: int, reorder_us: int, wait_us: int) -> int:
    """The watermark itself: the stamp up to which nothing more may come.

    An idle sensor keeps the length of the wait as its margin, so that the first fixes after a
    tunnel are not late.
    """
    if not own.is_used:
        return FOREVER
    if own.newest_us == NEVER:
        return slowest_us - reorder_us
    return max(own.newest_us - reorder_us, slowest_us - max(wait_us, reorder_us))


@kernel
def final_stamp_us(marks: Watermarks) -> int:
    """The last stamp that is worth processing if nothing more comes."""
    base_us = marks.newest_us
    if base_us == NEVER:  # nothing is confirmed, so go by the earliest stamp that is not
        for slot in range(SENSOR_COUNT):
            stamp_us = marks.sensors[slot].unconfirmed_us
            if stamp_us != NEVER and (base_us == NEVER or stamp_us < base_us):
                base_us = stamp_us
    last_us = base_us
    for slot in range(SENSOR_COUNT):
        if marks.sensors[slot].unconfirmed_us < base_us + BELIEVABLE_JUMP_US:
            last_us = max(last_us, marks.sensors[slot].unconfirmed_us)
    return last_us + JUMP_US
