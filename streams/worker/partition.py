"""Handling one partition's messages: decoding them, feeding the filters, buffering the output."""

import time
from collections.abc import Mapping

import numpy as np

from fleetfuse.fusion.health.alerts import Event
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.vehicle.saving import influences
from fleetfuse.fusion.vehicle.vehicle import Receipt, scratch
from fleetfuse.schemas import alerts, registry, stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.messages import decode_any
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.schemas.tables import FRAMES, INPUTS, LATE_SPANS, SOLUTIONS, Samples
from fleetfuse.streams.kafka.messages import Message, Unopened
from fleetfuse.streams.local.roads import lack_of_roads
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store import history, layout
from fleetfuse.streams.store.sink import Sink
from fleetfuse.streams.worker import fast_path
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.decoding import (
    content_type,
    has_header,
    screened,
    screened_by_sensor,
    screened_frame,
    vehicle_id_in,
)
from fleetfuse.streams.worker.entry import VehicleEntry
from fleetfuse.streams.worker.merge import Merge
from fleetfuse.streams.worker.outbox import Outbox, OutboxMessage, dead_letter
from fleetfuse.streams.worker.positions import POSITION
from fleetfuse.streams.worker.spills import Spills
from fleetfuse.streams.worker.vehicle_table import MOVING_SPEED, VehicleTable

SHOW_SETTLED_SECONDS = 2.0  # between a vehicle's positions while the worker is catching up


def _count(sensor: str, packed: bytes) -> int:
    return len(packed) // INPUTS[sensor].dtype.itemsize


def _stamps(sensor: str, packed: bytes) -> Samples:
    return np.frombuffer(packed, INPUTS[sensor].dtype)["time_us"]


class Partition:
    def __init__(self, context: Context, number: int, saved: Saved | None) -> None:
        saved = saved or {}
        self.number = number
        # For each topic read so far: the next offset, and the broker's time of the one before.
        self.offsets: dict[str, Saved] = saved.get(stored_names.OFFSETS, {})
        self.now_us: int = saved.get(stored_names.BROKER_TIME_US, 0)
        self.changed = False  # since the last snapshot
        self.outbox = Outbox(saved.get(stored_names.OUTBOX, ()))
        self.spills = Spills(
            context.store, saved.get(stored_names.SPILLS, {}), context.metrics.damaged.inc
        )
        self.vehicles = VehicleTable(
            context, number, self.spills.fetch, saved.get(stored_names.VEHICLES)
        )
        self.sink = self._new_sink()
        self._context, self._metrics = context, context.metrics
        self._tallies = context.metrics.tallies
        self._past_states: list[history.Snapshot] = []
        self._delete: list[str] = []
        self._shown_at = 0.0  # when settled rows were last published as positions

    def _new_sink(self) -> Sink:
        for owner, entry in enumerate(self.vehicles.entries.values()):
            entry.activity.owner = owner
        return Sink(list(self.vehicles.entries))

    def _entry_of(self, owner: int) -> VehicleEntry:
        return self.vehicles.entries[self.sink.vehicle_ids[owner]]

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
        owner = fast_path.take_messages(work, merge.cursors, directory, self.sink.page, scratch())
        self.now_us = work.now_us
        if owner != fast_path.NOBODY:
            entry = self._entry_of(owner)
            self._write(entry, entry.vehicle.go_on_settling(work.settling))
        return owner == fast_path.NOBODY

    def take_next(self, merge: Merge) -> bool:
        """Look for a vehicle that has fallen silent, or else handle a message. False if done."""
        topic, now_ms = merge.next_topic()
        if now_ms * 1000 >= self.vehicles.earliest_silence_us:
            self.flush_next_silent(now_ms * 1000)  # or else the earliest silence is now later
            return True
        if topic is None:
            self.now_us = max(self.now_us, now_ms * 1000)
            return False
        self.handle(topic.sensor, topic.message())
        topic.drop()
        return True

    def note_taken(self, merge: Merge) -> None:
        """Move the offsets past the messages that either path has taken."""
        for sensor, topic in merge.topics.items():
            if taken := topic.newly_taken():
                count, offset, logged_ms = taken
                self._tallies[self._metrics.messages[sensor]] += count
                self.offsets[sensor] = {"next": offset + 1, "appended_ms": logged_ms}
                self.changed = True

    def handle(self, sensor: str, message: Message) -> None:
        """The general path, for any message."""
        self.now_us = max(self.now_us, message.timestamp * 1000)
        try:
            if isinstance(message.value, Unopened):
                raise Refusal("too_large", message.value.detail)
            vehicle_id, context = vehicle_id_in(message), self._context
            latest_us = self.now_us + context.ahead_us
            if sensor == FRAMES:
                self._accept(vehicle_id, screened_frame(context, message.value, self.now_us))
            elif packed := context.decoders[sensor].decode(
                message.value, content_type(message), latest_us
            ):
                self._accept(vehicle_id, {sensor: packed})
            else:
                self._read(vehicle_id, sensor, message)
        except Refusal as refusal:
            topic = self._context.settings.topic(sensor)
            self.outbox.post(dead_letter(message, refusal, topic, self.number))
            self._metrics.refused_messages.labels(refusal.reason).inc()
            origin = {"topic": topic, "partition": self.number, "offset": message.offset}
            logs.warning("message_refused", reason=refusal.reason, detail=str(refusal), **origin)

    def _read(self, vehicle_id: str, sensor: str, message: Message) -> None:
        """Decode an unusual message, or a piece of a receiver's NMEA or UBX."""
        context, entry = self._context, self.vehicles.entries.get(vehicle_id)
        sent_raw = bool(entry and entry.receiver)
        stated, id_in_header = content_type(message), has_header(message, registry.VALUE_HEADER)
        decoded = decode_any(INPUTS[sensor], message.value, stated, sent_raw, id_in_header)
        if not isinstance(decoded, bytes):
            self._accept(vehicle_id, {sensor: screened(context, sensor, decoded, self.now_us)})
            return
        if isinstance(taken := entry or self._admit(vehicle_id), VehicleEntry):
            self._mark_active(taken)
            taken.receiver = taken.receiver or Receiver()
            parsed = taken.receiver.feed(decoded, self.now_us)
        else:
            parsed = Receiver().feed(decoded, self.now_us, final=True)
        for held, packed in screened_by_sensor(context, vehicle_id, parsed, self.now_us):
            self._accept(vehicle_id, {held: packed})

    def _accept(self, vehicle_id: str, sensors: Mapping[str, bytes]) -> None:
        """Take in all of a message's samples or, raising `Refusal`, none."""
        entry = self.vehicles.entries.get(vehicle_id) or self._admit(vehicle_id)
        if isinstance(entry, int):
            for sensor, packed in sensors.items():
                self._archive_misplaced(vehicle_id, sensor, packed, entry)
            return
        self._mark_active(entry)
        self.vehicles.listing.note_moved(entry.activity)
        count = sum(map(_count, sensors, sensors.values()))
        if count > entry.activity.room:
            self._make_room(entry, count)
        entry.activity.room -= count
        for sensor, packed in sensors.items():
            self._feed(entry, sensor, packed)
        self._settle(entry)

    def _feed(self, entry: VehicleEntry, sensor: str, packed: bytes) -> None:
        vehicle = entry.vehicle
        if sensor in vehicle.settings.sensors:
            receipt = vehicle.add_packed(sensor, packed, self.now_us)
        else:
            receipt = None if vehicle.is_new(sensor, packed) else Receipt(b"", 0, 0)
        if receipt:
            self._account_for(entry.vehicle_id, sensor, packed, receipt)
            packed = receipt.fresh
        self._archive(entry.vehicle_id, sensor, packed)
        if packed and "vehicle_silent" in vehicle.alerts.open:
            vehicle.alerts.clear("vehicle_silent", int(_stamps(sensor, packed)[0]))

    def _settle(self, entry: VehicleEntry) -> None:
        self._write(entry, entry.vehicle.settle(self.now_us))

    def _account_for(self, vehicle_id: str, sensor: str, packed: bytes, receipt: Receipt) -> None:
        stamps = _stamps(sensor, receipt.fresh)
        self._metrics.duplicates[sensor].inc(_count(sensor, packed) - len(stamps))
        if late := receipt.late:
            self._metrics.late[sensor].inc(late)
            first = iso_time(int(stamps[0]))
            logs.warning(
                "samples_late", reason=sensor, vehicle_id=vehicle_id, count=late, first=first
            )
        if receipt.overdue:
            self._mark_for_backfill(vehicle_id, stamps[: receipt.overdue])

    def _mark_active(self, entry: VehicleEntry) -> None:
        self.vehicles.note_message(entry, self.now_us)
        if entry.status == "silent":
            entry.status = "no_fix"
            self.vehicles.refresh(entry)

    def _admit(self, vehicle_id: str) -> VehicleEntry | int:
        if self._context.room() <= 0:
            limit = self._context.settings.max_vehicles
            raise Refusal("too_many_vehicles", f"the worker has {limit} vehicles; start another")
        entry = self.vehicles.admit(vehicle_id, self.now_us)
        if isinstance(entry, VehicleEntry):
            entry.activity.owner = self.sink.owner(vehicle_id)
            self.reset_if_asked(entry)
        return entry

    def _make_room(self, entry: VehicleEntry, count: int) -> None:
        limit = self._context.settings.max_waiting_samples
        if entry.vehicle.waiting_samples() + count > limit:
            self._write(entry, entry.vehicle.stop_waiting())
        entry.activity.room = limit - entry.vehicle.waiting_samples()
        if count > entry.activity.room:
            raise Refusal(
                "too_many_waiting", f"over {limit} samples of this vehicle would be waiting"
            )

    def _archive(self, vehicle_id: str, sensor: str, packed: bytes) -> None:
        self.sink.add_packed(INPUTS[sensor], vehicle_id, packed)
        self._tallies[self._metrics.samples[sensor]] += _count(sensor, packed)

    def _archive_misplaced(self, vehicle_id: str, sensor: str, packed: bytes, holder: int) -> None:
        self._archive(vehicle_id, sensor, packed)
        self._mark_for_backfill(vehicle_id, _stamps(sensor, packed))
        self._metrics.misplaced[sensor].inc(_count(sensor, packed))
        detail = (
            f"its {sensor} is on partition {self.number}, but partition {holder} has the vehicle; "
            "gateways must all hash keys alike (with librdkafka, set partitioner=murmur2_random), "
            "and keys that are framed for a Schema Registry need one schema id on all topics"
        )
        logs.warning("vehicle_on_two_partitions", vehicle_id=vehicle_id, detail=detail)

    def _mark_for_backfill(self, vehicle_id: str, stamps: Samples) -> None:
        span = stamps[0], stamps[-1]
        self.sink.add(LATE_SPANS, vehicle_id, np.array([span], LATE_SPANS.dtype))

    def _write(self, entry: VehicleEntry, rows: Samples) -> None:
        if entry.vehicle.alerts.unread:
            self._write_alerts(entry)
        self.vehicles.refresh(entry)
        if len(rows) == 0:
            return
        self.sink.add(SOLUTIONS, entry.vehicle_id, rows)
        self._tallies[self._metrics.solutions] += len(rows)
        vehicle = entry.vehicle
        time_us = vehicle.state.clock.time_us
        if (
            time_us > 0
            and time_us // history.EVERY_US != entry.activity.snapshot_us // history.EVERY_US
        ):
            state, absorbed = bytes(vehicle.state), influences(vehicle.settings)
            self._past_states.append(history.Snapshot(entry.vehicle_id, time_us, state, absorbed))
            entry.activity.snapshot_us = time_us
            if lack := lack_of_roads(vehicle, rows):
                logs.warning("off_the_map", vehicle_id=entry.vehicle_id, detail=lack)

    def _write_alerts(self, entry: VehicleEntry) -> None:
        for alert in entry.vehicle.alerts.take():
            row = alerts.alert_row(entry.vehicle_id, *alert)
            self.sink.alerts.append(row)
            self.outbox.post(
                OutboxMessage("alerts", row.vehicle_id.encode(), alerts.to_json(row), ())
            )
            if row.state == "raised":
                self._metrics.alerts.labels(row.kind).inc()
        self.changed = True

    def alert_on_silence(self, entry: VehicleEntry) -> None:
        """Alert if a vehicle fell silent while moving. One that stood has simply parked."""
        vehicle, activity = entry.vehicle, entry.activity
        seconds = (self.now_us - activity.last_message_us) / 1e6
        if seconds >= vehicle.settings.silent_seconds and activity.speed > MOVING_SPEED:
            time_us = vehicle.written_us + round(vehicle.settings.silent_seconds * 1e6)
            vehicle.alerts.note(Event(time_us, Cause.SILENT, True, seconds, activity.speed))
            activity.speed = 0.0
            self._write_alerts(entry)
            self.vehicles.refresh(entry)

    def flush_next_silent(self, now_us: int) -> bool:
        """Write the last rows of one vehicle that was silent for its wait, if there is one."""
        entry = self.vehicles.next_silent(now_us)
        if entry and entry.receiver:  # its last epoch has no next one to close it
            parsed = entry.receiver.close(self.now_us)
            for held in screened_by_sensor(self._context, entry.vehicle_id, parsed, self.now_us):
                self._feed(entry, *held)
                self._settle(entry)
        if entry:
            self._write(entry, entry.vehicle.flush())
            self._publish(entry, 0)
            entry.status, self.changed = "silent", True
            self.vehicles.refresh(entry)
        return entry is not None

    def reset_if_asked(self, entry: VehicleEntry) -> None:
        request = self._context.resets.get(layout.vehicle_key(entry.vehicle_id))
        if request and request > entry.reset:
            entry.vehicle.forget_calibration()
            entry.reset = request
            logs.info("vehicle_reset", vehicle_id=entry.vehicle_id)
        if request and request not in self._delete:
            self._delete.append(request)
            self.changed = True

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
            self._context.positions.post_all(self.sink.vehicle_ids, packed)
        for entry in map(self._entry_of, buffers.left[:unusual].tolist() if unusual else ()):
            self._publish(entry, entry.activity.last_message_us)

    def _publish(self, entry: VehicleEntry, cause_us: int) -> None:
        if row := entry.locate(self.now_us):
            self._context.positions.post(entry.vehicle_id, row, cause_us)
        self.vehicles.refresh(entry)

    def take_uncommitted(self) -> tuple[Sink, list[history.Snapshot], list[str]]:
        """Hand over the rows, past states and names to delete that gathered since the last call."""
        uncommitted, self.sink = (self.sink, self._past_states, self._delete), self._new_sink()
        self._past_states, self._delete, self.changed = [], [], False
        return uncommitted
