"""Keeping step with the other workers of one command, so that the group rebalances only once."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from fleetfuse.streams.runtime.signals import unless_stopped
from fleetfuse.streams.service.pipes import Stage, Stages
from fleetfuse.streams.service.session import Session

LEAVE_SECONDS = 3.0  # that a worker waits for the others' last commits before it leaves the group


class Siblings:
    def __init__(self, number: int, stop: asyncio.Event, report: Callable[[Stage], None]) -> None:
        self.stage = Stage.STARTING
        self._is_first, self._stop, self._report = number == 1, stop, report
        self._stages, self._changed = Stages(Stage.STARTING, Stage.STARTING), asyncio.Event()
        self._all_stop = False

    def note_stages(self, stages: Stages) -> None:
        self._stages = stages
        self._changed.set()

    def note_stop(self) -> None:
        self._all_stop = True
        self._stop.set()

    def reach(self, stage: Stage) -> None:
        if stage != self.stage:
            self.stage = stage
            self._report(stage)

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    async def wait_for_cache(self) -> None:
        """The first worker fills the cache, and the others read it."""
        if not self._is_first:
            filled = self._until(lambda: self._stages.most >= Stage.COMPILED)
            await unless_stopped(self._stop, filled)

    async def wait_to_join(self) -> None:
        """One that joined early would load every partition, only to give most of them away."""
        if self.stage < Stage.JOINING:
            self.reach(Stage.JOINING)
            ready = self._until(lambda: self._stages.least >= Stage.JOINING)
            await unless_stopped(self._stop, ready)
        self.reach(Stage.JOINING)

    def are_all_idle(self, is_idle: bool) -> bool:
        self.reach(Stage.IDLE if is_idle else Stage.JOINING)
        return is_idle and self._stages.least >= Stage.IDLE

    async def wait_to_leave(self) -> None:
        """The others would load the partitions of one that left early."""
        if self._stop.is_set() and not self._all_stop:
            return  # a signal for this worker alone: its work is not done, and it is restarted
        self.reach(Stage.COMMITTED)
        with contextlib.suppress(TimeoutError):
            committed = self._until(lambda: self._stages.least == Stage.COMMITTED)
            await asyncio.wait_for(committed, LEAVE_SECONDS)


class JointSession(Session):
    """A session that begins with those of its siblings, and is idle only when they all are."""

    def __init__(self, siblings: Siblings, *parts: Any) -> None:
        super().__init__(*parts)
        self._siblings = siblings

    async def run(self, stop: asyncio.Event, until_idle: float | None) -> None:
        await self._siblings.wait_to_join()
        await super().run(stop, until_idle)
        await self._siblings.wait_to_leave()

    def _is_idle(self, seconds: float | None) -> bool:
        return self._siblings.are_all_idle(super()._is_idle(seconds))
