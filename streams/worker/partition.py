"""One partition: its offsets and vehicles, and which path takes each of its messages."""

import time

import numpy as np

from fleetfuse.fusion.health.alerts import Event
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.vehicle.scratch import scratch
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.tables import SOLUTIONS
from fleetfuse.streams.worker import fast_path
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.entry import VehicleEntry
from fleetfuse.streams.worker.general_path import GeneralPath
from fleetfuse.streams.worker.merge import Merge
from fleetfuse.streams.worker.open_trips import trip_ends_us
from fleetfuse.streams.worker.outbox import Outbox
from fleetfuse.streams.worker.output import Output
from fleetfuse.streams.worker.positions import POSITION
from fleetfuse.streams.worker.spills import Spills
from fleetfuse.streams.worker.vehicle_table import MOVING_SPEED, VehicleTable

SHOW_SETTLED_SECONDS = 2.0  # between a vehicle's positions while the worker is catching up
NO_ROWS = np.zeros(0, SOLUTIONS.dtype)


class Partition:
    def __init__(self, context: Context, number: int, saved: Saved | None) -> None:
        saved = saved or {}
        self.number = number
        # For each topic read so far: the next offset, and the broker's time of the one before.
        self.offsets: dict[str, Saved] = saved.get(stored_names.OFFSETS, {})
        self.now_us: int = saved.get(stored_names.BROKER_TIME_US, 0)
        self.changed = False  # since the last snapshot
        self.outbox = Outbox(saved)
        self.spills = Spills(
            context.store, saved.get(stored_names.SPILLS, {}), context.metrics.damaged.inc
        )
        self.vehicles = VehicleTable(context, number, self.spills.fetch, saved)
        self.output = Output(context, self.vehicles, self.outbox)
        self.general_path = GeneralPath(context, number, self.vehicles, self.output)
        self._context, self._metrics = context, context.metrics
        self._tallies = context.metrics.tallies
        self._shown_at = 0.0  # when settled rows were last published as positions

    def resume_at(self, positions: dict[str, int]) -> None:
        """Forget the offsets that Kafka no longer has, so that each loss is reported once."""
        for sensor, saved in list(self.offsets.items()):
            if saved["next"] != positions.get(sensor, saved["next"]):
                del self.offsets[sensor]
                self.changed = True

    def skip_to(self, sensor: str, offset: int) -> None:
        """Skip the offsets that transactions took, so that they count as neither lag nor loss."""
        if (saved := self.offsets.get(sensor)) and saved["next"] < offset:
            self.offsets[sensor] = {"last": saved["next"] - 1, **saved, "next": offset}
            self.changed = True

    def take_usual(self, merge: Merge) -> bool:
        """Take messages by the fast path. Says whether it stopped at one that is not for it."""
        work, directory = self._context.buffers.work, self.vehicles.listing.directory
        work.now_us, work.silence_us = self.now_us, self.vehicles.earliest_silence_us
        owner = fast_path.take_messages(
            work, merge.cursors, directory, self.output.sink.page, scratch()
        )
        self.now_us = work.now_us
        if owner != fast_path.NOBODY:
            entry = self.output.entry_of(owner)
            self.output.write(entry, entry.vehicle.go_on_settling(work.settling))
        return owner == fast_path.NOBODY

    def take_next(self, merge: Merge) -> bool:
        """Look for a vehicle that has fallen silent, or else handle a message. False if done."""
        topic, now_ms = merge.next_topic()
        if now_ms * 1000 >= self.vehicles.earliest_silence_us:
            self.flush_next_silent(now_ms * 1000)  # or else the earliest silence is now later
            return True
        self.now_us = max(self.now_us, now_ms * 1000)
        if topic is not None:
            self.general_path.handle(topic.sensor, topic.message(), self.now_us)
            topic.drop()
        return topic is not None

    def note_taken(self, merge: Merge) -> None:
        """Move the offsets past the messages that either path has taken."""
        for sensor, topic in merge.topics.items():
            if taken := topic.newly_taken():
                count, offset, logged_ms = taken
                self._tallies[self._metrics.messages[sensor]] += count
                self.offsets[sensor] = {"next": offset + 1, "appended_ms": logged_ms}
                self.changed = True

    def alert_on_silence(self, entry: VehicleEntry) -> None:
        """Alert if a vehicle fell silent while moving. One that stood has simply parked."""
        vehicle, activity = entry.vehicle, entry.activity
        seconds = (self.now_us - activity.last_message_us) / 1e6
        if seconds >= vehicle.settings.silent_seconds and activity.speed > MOVING_SPEED:
            time_us = vehicle.written_us + round(vehicle.settings.silent_seconds * 1e6)
            vehicle.alerts.note(Event(time_us, Cause.SILENT, True, seconds, activity.speed))
            activity.speed = 0.0
            self.output.write(entry, NO_ROWS)
            self.changed = True

    def end_trips(self, now_us: int) -> None:
        """Write those that a silence has ended by this time."""
        ended = [
            (entry.vehicle_id, entry.vehicle.logbook)
            for entry in self.vehicles.silent.values()
            if trip_ends_us(entry) <= now_us
        ]
        for vehicle_id, log in (*ended, *self.vehicles.open_trips.take_ended(now_us)):
            log.end_open_trip()
            self.output.write_logbook(vehicle_id, log)
            self.changed = True

    def flush_next_silent(self, now_us: int) -> bool:
        """Write the last rows of one vehicle that was silent for its wait, if there is one."""
        entry = self.vehicles.next_silent(now_us)
        if entry:
            self.general_path.close_receiver(entry, self.now_us)
            self.output.write(entry, entry.vehicle.flush())
            self._publish(entry, 0)
            entry.status, self.changed = "silent", True
            self.vehicles.refresh(entry)
        return entry is not None

    def carry_out_resets(self) -> None:
        for entry in self.vehicles.entries.values() if self._context.resets else ():
            self.general_path.reset_if_asked(entry)
        self.changed |= bool(self.output.delete)

    def publish_positions(self, is_behind: bool) -> None:
        """While the worker is catching up, a live position would be out of date at once."""
        directory, buffers = self.vehicles.listing.directory, self._context.buffers
        if not directory.moved_count or (
            is_behind and time.monotonic() < self._shown_at + SHOW_SETTLED_SECONDS
        ):
            return
        buffers.make_room(directory.moved_count)
        if is_behind:
            count, unusual = fast_path.show_settled(directory, buffers.positions), 0
            self._shown_at = time.monotonic()
        else:
            count, unusual = fast_path.locate_moved(
                directory, self.now_us, scratch(), buffers.positions, buffers.left
            )
        if count:
            packed = buffers.packed_positions[: count * POSITION.itemsize].tobytes()
            self._context.positions.post_all(self.output.sink.vehicle_ids, packed)
        for entry in map(self.output.entry_of, buffers.left[:unusual].tolist() if unusual else ()):
            self._publish(entry, entry.activity.last_message_us)

    def _publish(self, entry: VehicleEntry, cause_us: int) -> None:
        if row := entry.locate(self.now_us):
            self._context.positions.post(entry.vehicle_id, row, cause_us)
        self.vehicles.refresh(entry)
