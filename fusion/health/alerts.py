"""From the kernels' events to alerts that are raised once and cleared once."""

from collections.abc import Iterable
from typing import NamedTuple

from fleetfuse.fusion.health.alarms import is_open
from fleetfuse.fusion.health.causes import KINDS, WORDINGS, Cause
from fleetfuse.fusion.jit.compiler import in_python
from fleetfuse.fusion.model.state import State

CONFIRM_US = 5_000_000  # for the settled filter to raise what a flush already has


class Event(NamedTuple):
    time_us: int
    cause: Cause
    raised: bool
    first: float = 0.0
    second: float = 0.0


class Alert(NamedTuple):
    time_us: int
    raised_us: int  # with the vehicle and the kind, this identifies it
    kind: str
    state: str
    severity: str
    detail: str


class AlertLog:
    """The open and unread alerts of one vehicle.

    A flush runs ahead on a copy of the filter and so reports events twice. Repeats are dropped.
    """

    __slots__ = ("open", "seen_us", "unread")

    def __init__(self, open_alerts: dict[str, int] | None = None, seen_us: int = 0) -> None:
        self.open = open_alerts or {}  # when each kind was raised
        self.seen_us = seen_us  # events up to here have been noted
        self.unread: list[Alert] = []

    def note(self, event: Event) -> None:
        kind, words = WORDINGS[event.cause]
        if event.raised and kind not in self.open:
            self.open[kind] = event.time_us
            detail = words.format(event.first, event.second)
            self.unread.append(
                Alert(event.time_us, event.time_us, kind, "raised", KINDS[kind], detail)
            )
        elif not event.raised and kind in self.open:
            self.clear(kind, event.time_us)

    def clear(self, kind: str, time_us: int) -> None:
        raised_us = self.open.pop(kind)
        time_us = max(time_us, raised_us + 1)
        detail = f"Back to normal after {(time_us - raised_us) / 1e6:.0f} s."
        self.unread.append(Alert(time_us, raised_us, kind, "cleared", KINDS[kind], detail))

    def note_run(self, events: Iterable[Event], state: State) -> None:
        """Take the events of a run that brought a filter to this state."""
        for event in events:
            if event.time_us > self.seen_us:
                self.note(event)
        now_us = state.clock.time_us
        if now_us > self.seen_us:
            self.seen_us = now_us
            for kind, raised_us in list(self.open.items()):
                alarm = getattr(state.alarms, kind, None)
                if alarm and not in_python(is_open)(alarm) and now_us > raised_us + CONFIRM_US:
                    self.clear(kind, now_us)

    def take(self) -> list[Alert]:
        alerts, self.unread = self.unread, []
        return alerts
