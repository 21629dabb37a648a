"""The way of any message, one at a time in Python. It alone refuses, and admits vehicles."""

from collections.abc import Mapping

from fleetfuse.fusion.vehicle.vehicle import Receipt
from fleetfuse.schemas import registry
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.messages import decode_any
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.schemas.tables import FRAMES, INPUTS
from fleetfuse.streams.kafka.messages import Message, Unopened
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store import layout
from fleetfuse.streams.worker.context import Context
from fleetfuse.streams.worker.decoding import (
    content_type,
    count_in,
    has_header,
    screened,
    screened_by_sensor,
    screened_frame,
    stamps_in,
    vehicle_id_in,
)
from fleetfuse.streams.worker.entry import VehicleEntry
from fleetfuse.streams.worker.outbox import dead_letter
from fleetfuse.streams.worker.output import Output
from fleetfuse.streams.worker.vehicle_table import VehicleTable


class GeneralPath:
    def __init__(
        self, context: Context, number: int, vehicles: VehicleTable, output: Output
    ) -> None:
        self._context, self._metrics, self._number = context, context.metrics, number
        self._vehicles, self._output = vehicles, output
        self._now_us = 0  # the broker's time, during a call

    def handle(self, sensor: str, message: Message, now_us: int) -> None:
        self._now_us = now_us
        try:
            if isinstance(message.value, Unopened):
                raise Refusal("too_large", message.value.detail)
            vehicle_id, context = vehicle_id_in(message), self._context
            stated, latest_us = content_type(message), self._now_us + context.ahead_us
            if usual := context.decoder.decode(sensor, message.value, stated, latest_us):
                self._accept(vehicle_id, usual)
            elif sensor == FRAMES:
                self._accept(vehicle_id, screened_frame(context, message.value, self._now_us))
            else:
                self._read(vehicle_id, sensor, message)
        except Refusal as refusal:
            topic = self._context.settings.topic(sensor)
            self._output.outbox.post(dead_letter(message, refusal, topic, self._number))
            self._metrics.refused_messages.labels(refusal.reason).inc()
            origin = {"topic": topic, "partition": self._number, "offset": message.offset}
            logs.warning("message_refused", reason=refusal.reason, detail=str(refusal), **origin)

    def _read(self, vehicle_id: str, sensor: str, message: Message) -> None:
        """Decode an unusual message, or a piece of a receiver's NMEA or UBX."""
        context, entry = self._context, self._vehicles.entries.get(vehicle_id)
        sent_raw = bool(entry and entry.receiver)
        stated, id_in_header = content_type(message), has_header(message, registry.VALUE_HEADER)
        decoded = decode_any(INPUTS[sensor], message.value, stated, sent_raw, id_in_header)
        if not isinstance(decoded, bytes):
            self._accept(vehicle_id, {sensor: screened(context, sensor, decoded, self._now_us)})
            return
        if isinstance(taken := entry or self._admit(vehicle_id), VehicleEntry):
            self._mark_active(taken)
            taken.receiver = taken.receiver or Receiver()
            parsed = taken.receiver.feed(decoded, self._now_us)
        else:
            parsed = Receiver().feed(decoded, self._now_us, final=True)
        for held, packed in screened_by_sensor(context, vehicle_id, parsed, self._now_us):
            self._accept(vehicle_id, {held: packed})

    def close_receiver(self, entry: VehicleEntry, now_us: int) -> None:
        """Take a silent vehicle's last epoch, which has no next one to close it."""
        if entry.receiver:
            self._now_us, parsed = now_us, entry.receiver.close(now_us)
            for held in screened_by_sensor(self._context, entry.vehicle_id, parsed, now_us):
                self._feed(entry, *held)
                self._settle(entry)

    def _accept(self, vehicle_id: str, sensors: Mapping[str, bytes]) -> None:
        """Take in all of a message's samples or, raising `Refusal`, none."""
        entry = self._vehicles.entries.get(vehicle_id) or self._admit(vehicle_id)
        if isinstance(entry, int):
            for sensor, packed in sensors.items():
                self._archive_misplaced(vehicle_id, sensor, packed, entry)
            return
        self._mark_active(entry)
        self._vehicles.listing.note_moved(entry.activity)
        count = sum(map(count_in, sensors, sensors.values()))
        if count > entry.activity.room:
            self._make_room(entry, count)
        entry.activity.room -= count
        for sensor, packed in sensors.items():
            self._feed(entry, sensor, packed)
        self._settle(entry)

    def _feed(self, entry: VehicleEntry, sensor: str, packed: bytes) -> None:
        vehicle = entry.vehicle
        if sensor in vehicle.settings.sensors:
            receipt = vehicle.add_packed(sensor, packed, self._now_us)
        else:
            receipt = None if vehicle.is_new(sensor, packed) else Receipt(b"", 0, 0)
        if receipt:
            self._account_for(entry.vehicle_id, sensor, packed, receipt)
            packed = receipt.fresh
        self._output.archive(entry.vehicle_id, sensor, packed)
        if packed and "vehicle_silent" in vehicle.alerts.open:
            vehicle.alerts.clear("vehicle_silent", int(stamps_in(sensor, packed)[0]))

    def _settle(self, entry: VehicleEntry) -> None:
        self._output.write(entry, entry.vehicle.settle(self._now_us))

    def _account_for(self, vehicle_id: str, sensor: str, packed: bytes, receipt: Receipt) -> None:
        stamps = stamps_in(sensor, receipt.fresh)
        self._metrics.duplicates[sensor].inc(count_in(sensor, packed) - len(stamps))
        if late := receipt.late:
            self._metrics.late[sensor].inc(late)
            first = iso_time(int(stamps[0]))
            logs.warning(
                "samples_late", reason=sensor, vehicle_id=vehicle_id, count=late, first=first
            )
        if receipt.overdue:
            self._output.mark_for_backfill(vehicle_id, stamps[: receipt.overdue])

    def _mark_active(self, entry: VehicleEntry) -> None:
        self._vehicles.note_message(entry, self._now_us)
        if entry.status == "silent":
            entry.status = "no_fix"
            self._vehicles.refresh(entry)

    def _admit(self, vehicle_id: str) -> VehicleEntry | int:
        if self._context.room() <= 0:
            limit = self._context.settings.max_vehicles
            raise Refusal("too_many_vehicles", f"the worker has {limit} vehicles; start another")
        entry = self._vehicles.admit(vehicle_id, self._now_us)
        if isinstance(entry, VehicleEntry):
            entry.activity.owner = self._output.sink.owner(vehicle_id)
            self.reset_if_asked(entry)
        return entry

    def _make_room(self, entry: VehicleEntry, count: int) -> None:
        limit = self._context.settings.max_waiting_samples
        if entry.vehicle.waiting_samples() + count > limit:
            self._output.write(entry, entry.vehicle.stop_waiting())
        entry.activity.room = limit - entry.vehicle.waiting_samples()
        if count > entry.activity.room:
            raise Refusal(
                "too_many_waiting", f"over {limit} samples of this vehicle would be waiting"
            )

    def _archive_misplaced(self, vehicle_id: str, sensor: str, packed: bytes, holder: int) -> None:
        self._output.archive(vehicle_id, sensor, packed)
        self._output.mark_for_backfill(vehicle_id, stamps_in(sensor, packed))
        self._metrics.misplaced[sensor].inc(count_in(sensor, packed))
        detail = (
            f"its {sensor} is on partition {self._number}, but partition {holder} has the vehicle; "
            "gateways must all hash keys alike (with librdkafka, set partitioner=murmur2_random), "
            "and keys that are framed for a Schema Registry need one schema id on all topics"
        )
        logs.warning("vehicle_on_two_partitions", vehicle_id=vehicle_id, detail=detail)

    def reset_if_asked(self, entry: VehicleEntry) -> None:
        request = self._context.resets.get(layout.vehicle_key(entry.vehicle_id))
        if request and request > entry.reset:
            entry.vehicle.forget_calibration()
            entry.reset = request
            logs.info("vehicle_reset", vehicle_id=entry.vehicle_id)
        if request and request not in self._output.delete:
            self._output.delete.append(request)
