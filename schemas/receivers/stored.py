"""Reading a receiver's state from a checkpoint of this release or of 0a1a826."""

from typing import Any

import msgspec

from fleetfuse.schemas.receivers.dates import Calendar
from fleetfuse.schemas.receivers.epoch import Epoch
from fleetfuse.schemas.receivers.esf import SensorClock, Sensors
from fleetfuse.schemas.receivers.gps_time import DAY_US, nearest
from fleetfuse.schemas.receivers.output import Row
from fleetfuse.schemas.receivers.reports import DEAD_RECKONED, UBX_RESOLUTION_US, VALID
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.schemas.receivers.window import Window


class _FirstEpoch(msgspec.Struct):
    time_of_day_us: int
    day: int | None
    rank: int
    dead_reckoned: bool
    values: Row


class _FirstReceiver(msgspec.Struct):
    """As 0a1a826 stored it, so these names never change."""

    patience: int
    tail: bytes
    epoch: _FirstEpoch | None
    closed_us: int | None
    undated: list[tuple[int, Row]]
    doubtful_us: list[int]
    dated_us: int | None
    solved_us: int | None
    tag_ms: float | None
    tag_origin_us: float | None
    has_raw: bool
    partial: Row
    untimed: list[tuple[str, float, Row]]


def _window(first: _FirstReceiver) -> Window:
    window = Window(has_begun=True)
    if (old := first.epoch) is None:
        return window
    time_us = window.first_us = window.newest_us = old.time_of_day_us
    if first.closed_us is not None and nearest(first.closed_us, time_us) < time_us:
        window.closed_us = nearest(first.closed_us, time_us)
    # The fix of an epoch that a NAV-PVT had as well was given with that NAV-PVT.
    if first.solved_us is not None and nearest(first.solved_us, time_us) >= time_us:
        window.closed_us = nearest(first.solved_us, time_us)
    epoch = Epoch(time_us, UBX_RESOLUTION_US, rank=old.rank, values=old.values)
    epoch.midnight_us = None if old.day is None else old.day * DAY_US
    if old.rank or old.dead_reckoned:
        epoch.verdicts["stored"] = DEAD_RECKONED if old.dead_reckoned else VALID
    window.epochs, window.current, window.has_sentences = [epoch], 0, True
    return window


def load_receiver(saved: dict[str, Any]) -> Receiver:
    if "window" in saved:
        return msgspec.convert(saved, Receiver)
    first = msgspec.convert(saved, _FirstReceiver)
    clock = SensorClock(first.tag_ms, first.tag_ms is not None, first.tag_origin_us, first.untimed)
    return Receiver(
        first.patience,
        tail=first.tail,
        window=_window(first),
        calendar=Calendar(first.undated, first.doubtful_us, first.dated_us),
        sensors=Sensors(clock, partial=first.partial, has_raw=first.has_raw),
        solved_us=first.solved_us,
    )
