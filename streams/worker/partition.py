"""What one message does to its partition, and what the partition then has to commit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from fusion.health.alerts import Event
from fusion.health.causes import Cause
from fusion.saving import influences
from schemas import alerts, messages
from schemas.envelope import seal
from schemas.errors import Refusal
from schemas.json import as_record, iso_time
from schemas.receivers.stream import TROUBLES, Harvest, Receiver
from schemas.screening import CAUSES, EARLIEST_US, screen, vehicle_id_of
from schemas.tables import INPUTS, LATE_SPANS, SOLUTIONS, Samples
from streams import logs
from streams.roads import lack_of_roads
from streams.store import garage, history, layout
from streams.store.objects import Content
from streams.store.sink import Sink
from streams.worker.context import Context
from streams.worker.merge import Message
from streams.worker.outbox import Letter, Outbox, rejection
from streams.worker.roster import MOVING_SPEED, Resident, Roster, save_residents
from streams.worker.spills import Spills

Plain = dict[str, Any]

HOUR_US = 3_600_000_000
PUBLISH_EVERY_US = 800_000  # of a vehicle's own time; under a second, to allow for jitter
CATCH_UP_US = 2_000_000  # of IMU that the last position was made without


@dataclass
class Cut:
    """A partition at one moment, ready to be committed while it carries on."""

    content: Plain
    files: Iterator[tuple[str, Content]]  # encoded as they are asked for
    delete: list[str]
    size: int


class Partition:
    def __init__(self, context: Context, number: int, saved: Plain | None) -> None:
        saved = saved or {}
        self.number = number
        # For each topic read so far: the next offset, and the broker's time of the one before.
        self.offsets: dict[str, Plain] = saved.get("offsets", {})
        self.now_us: int = saved.get("now_us", 0)
        self.changed = False  # since the last cut
        self.sink = Sink()
        self.outbox = Outbox(saved.get("outbox", ()))
        self.spills = Spills(context.store, saved.get("spills", {}), context.metrics.damaged.inc)
        self.roster = Roster(context, number, self.spills.fetch, saved.get("vehicles"))
        self._context, self._metrics = context, context.metrics
        self._snapshots: list[history.Snapshot] = []
        self._delete: list[str] = []
        self._moved: dict[str, Resident] = {}  # since positions were last published

    def resume_at(self, positions: dict[str, int]) -> None:
        """Forget the offsets that Kafka no longer has, so that each loss is reported once."""
        for sensor, saved in list(self.offsets.items()):
            if saved["next"] != positions[sensor]:
                del self.offsets[sensor]
                self.changed = True

    def handle(self, sensor: str, message: Message) -> None:
        self.now_us = max(self.now_us, message.timestamp * 1000)
        self._metrics.messages[sensor].inc()
        try:
            self._read(vehicle_id_of(message.key), sensor, message)
        except Refusal as refusal:
            topic = self._context.settings.topic(sensor)
            self.outbox.post(rejection(message, refusal, topic, self.number))
            self._metrics.refused_messages.labels(refusal.reason).inc()
            origin = {"topic": topic, "partition": self.number, "offset": message.offset}
            logs.warning("message_refused", reason=refusal.reason, detail=str(refusal), **origin)
        self.offsets[sensor] = {"next": message.offset + 1, "appended_ms": message.timestamp}
        self.changed = True

    def _read(self, vehicle_id: str, sensor: str, message: Message) -> None:
        named = (value for name, value in message.headers if name.lower() == "content-type")
        resident = self.roster.residents.get(vehicle_id)
        decoded = messages.decode_any(
            INPUTS[sensor], message.value, next(named, None), bool(resident and resident.receiver)
        )
        if not isinstance(decoded, bytes):
            self._accept(vehicle_id, sensor, self._screened(sensor, decoded))
        elif isinstance(taken := resident or self._take_up(vehicle_id), Resident):
            self._keep_awake(taken)
            taken.receiver = taken.receiver or Receiver()
            self._accept_harvest(vehicle_id, taken.receiver.feed(decoded, self.now_us))
        else:
            self._accept_harvest(vehicle_id, Receiver().feed(decoded, self.now_us, final=True))

    def _accept_harvest(self, vehicle_id: str, harvest: Harvest) -> None:
        for trouble, count in harvest.troubles.items():
            self._metrics.receiver_troubles.labels(trouble).inc(count)
            logs.warning(
                "receiver", reason=trouble, vehicle_id=vehicle_id, detail=TROUBLES[trouble]
            )
        for sensor, samples in harvest.samples().items():
            try:
                self._accept(vehicle_id, sensor, self._screened(sensor, samples))
            except Refusal as refusal:  # of one sensor; the same bytes may hold others
                logs.warning("samples_refused", reason=refusal.reason, vehicle_id=vehicle_id)
                if refusal.reason not in CAUSES:
                    self._metrics.refused_messages.labels(refusal.reason).inc()

    def _screened(self, sensor: str, samples: Samples) -> Samples:
        latest_us = self.now_us + round(self._context.settings.max_ahead_seconds * 1e6)
        samples, dropped = screen(INPUTS[sensor], samples, (EARLIEST_US, latest_us))
        for cause, indices in dropped.items():
            self._metrics.refused_samples.labels(cause).inc(len(indices))
        if len(samples) == 0:
            cause = next(iter(dropped))
            raise Refusal(cause, f"no sample can be used: {CAUSES[cause]}")
        return samples

    def _accept(self, vehicle_id: str, sensor: str, samples: Samples) -> None:
        resident = self.roster.residents.get(vehicle_id) or self._take_up(vehicle_id)
        if isinstance(resident, int):
            self._archive_misplaced(vehicle_id, sensor, samples, resident)
            return
        if sensor not in resident.vehicle.settings.sensors:
            self._keep_awake(resident)
            if resident.vehicle.is_new(samples):
                self._archive(vehicle_id, sensor, samples)
            else:
                self._metrics.duplicates[sensor].inc(len(samples))
            return
        self.roster.hear(resident, self.now_us)
        self._moved[vehicle_id] = resident
        self._make_room(resident, len(samples))
        fresh, late, overdue = resident.vehicle.add(sensor, samples, self.now_us)
        if "vehicle_silent" in resident.vehicle.alerts.open and len(fresh):
            resident.vehicle.alerts.clear("vehicle_silent", int(fresh["time_us"][0]))
        self._archive(vehicle_id, sensor, fresh)
        if len(fresh) < len(samples):
            self._metrics.duplicates[sensor].inc(len(samples) - len(fresh))
        if late:
            self._metrics.late[sensor].inc(late)
            first = iso_time(int(fresh["time_us"][0]))
            logs.warning(
                "samples_late", reason=sensor, vehicle_id=vehicle_id, count=late, first=first
            )
        if overdue:
            self._mark_for_backfill(vehicle_id, fresh[:overdue])
        self._write(resident, resident.vehicle.settle(self.now_us))

    def _keep_awake(self, resident: Resident) -> None:
        """For a message that gives the filter nothing."""
        self.roster.hear(resident, self.now_us)
        resident.status = "no_fix" if resident.status == "silent" else resident.status

    def _take_up(self, vehicle_id: str) -> Resident | int:
        if self._context.room() <= 0:
            limit = self._context.settings.max_vehicles
            raise Refusal("too_many_vehicles", f"the worker has {limit} vehicles; start another")
        resident = self.roster.take_up(vehicle_id, self.now_us)
        if isinstance(resident, Resident):
            self.reset_if_asked(resident)
        return resident

    def _make_room(self, resident: Resident, count: int) -> None:
        limit = self._context.settings.max_waiting_samples
        if resident.vehicle.waiting_samples() + count > limit:
            self._write(resident, resident.vehicle.stop_waiting())
        if resident.vehicle.waiting_samples() + count > limit:
            raise Refusal(
                "too_many_waiting", f"over {limit} samples of this vehicle would be waiting"
            )

    def _archive(self, vehicle_id: str, sensor: str, samples: Samples) -> None:
        self.sink.add(INPUTS[sensor], vehicle_id, samples)
        self._metrics.samples[sensor].inc(len(samples))

    def _archive_misplaced(
        self, vehicle_id: str, sensor: str, samples: Samples, holder: int
    ) -> None:
        self._archive(vehicle_id, sensor, samples)
        self._mark_for_backfill(vehicle_id, samples)
        self._metrics.misplaced[sensor].inc(len(samples))
        detail = (
            f"its {sensor} is on partition {self.number}, but partition {holder} has the vehicle; "
            "gateways must all hash keys alike (with librdkafka, set partitioner=murmur2_random)"
        )
        logs.warning("vehicle_on_two_partitions", vehicle_id=vehicle_id, detail=detail)

    def _mark_for_backfill(self, vehicle_id: str, samples: Samples) -> None:
        span = (samples["time_us"].min(), samples["time_us"].max())
        self.sink.add(LATE_SPANS, vehicle_id, np.array([span], LATE_SPANS.dtype))

    def _write(self, resident: Resident, rows: Samples) -> None:
        if resident.vehicle.alerts.unread:
            self._write_alerts(resident)
        if len(rows) == 0:
            return
        self.sink.add(SOLUTIONS, resident.vehicle_id, rows)
        self._metrics.solutions.inc(len(rows))
        vehicle = resident.vehicle
        time_us = vehicle.state.clock.time_us
        if time_us > 0 and time_us // HOUR_US != resident.snapshot_us // HOUR_US:
            state, absorbed = bytes(vehicle.state), influences(vehicle.settings)
            self._snapshots.append(history.Snapshot(resident.vehicle_id, time_us, state, absorbed))
            resident.snapshot_us = time_us
            if lack := lack_of_roads(vehicle, rows):
                logs.warning("off_the_map", vehicle_id=resident.vehicle_id, detail=lack)

    def _write_alerts(self, resident: Resident) -> None:
        for alert in resident.vehicle.alerts.take():
            row = alerts.alert_row(resident.vehicle_id, *alert)
            self.sink.alerts.append(row)
            self.outbox.post(Letter("alerts", row.vehicle_id.encode(), alerts.to_json(row), ()))
            if row.state == "raised":
                self._metrics.alerts.labels(row.kind).inc()
        self.changed = True

    def alert_on_silence(self, resident: Resident) -> None:
        """Parking is no alert, so only a vehicle that was last seen moving raises one."""
        vehicle, seconds = resident.vehicle, (self.now_us - resident.heard_us) / 1e6
        if seconds >= vehicle.settings.silent_seconds and resident.speed > MOVING_SPEED:
            time_us = vehicle.written_us + round(vehicle.settings.silent_seconds * 1e6)
            vehicle.alerts.note(Event(time_us, Cause.SILENT, True, seconds, resident.speed))
            resident.speed = 0.0
            self._write_alerts(resident)

    def flush_next_silent(self, now_us: int) -> bool:
        """Write the last rows of one vehicle that was silent for its wait, if there is one."""
        resident = self.roster.next_silent(now_us)
        if resident and resident.receiver:  # its last epoch has no next one to close it
            heard_us, harvest = resident.heard_us, resident.receiver.close(self.now_us)
            self._accept_harvest(resident.vehicle_id, harvest)
            self.roster.hush(resident, heard_us)
        if resident:
            self._write(resident, resident.vehicle.flush())
            self._publish(resident, 0)
            self._moved.pop(resident.vehicle_id, None)
            resident.status, self.changed = "silent", True
        return resident is not None

    def reset_if_asked(self, resident: Resident) -> None:
        request = self._context.resets.get(layout.vehicle_key(resident.vehicle_id))
        if request and request > resident.reset:
            resident.vehicle.forget_calibration()
            resident.reset = request
            logs.info("vehicle_reset", vehicle_id=resident.vehicle_id)
        if request and request not in self._delete:
            self._delete.append(request)
            self.changed = True

    def publish_positions(self) -> None:
        for resident in self._moved.values():
            horizon = resident.vehicle.horizon
            is_due = horizon.lead_us - resident.published_us >= PUBLISH_EVERY_US
            imu_caught_up = horizon.feeds[0].front_us - resident.published_imu_us >= CATCH_UP_US
            if is_due or imu_caught_up or resident.status in ("no_fix", "silent"):
                self._publish(resident, resident.heard_us)
        self._moved.clear()

    def _publish(self, resident: Resident, cause_us: int) -> None:
        rows = resident.vehicle.live(self.now_us)
        resident.published_us, resident.status = resident.vehicle.horizon.lead_us, "no_fix"
        resident.published_imu_us = resident.vehicle.horizon.feeds[0].front_us
        if len(rows):
            record = as_record(SOLUTIONS, resident.vehicle_id, rows[0])
            resident.status, resident.sigma = record["status"], record["horizontal_sigma"]
            resident.speed = math.hypot(record["vel_north"], record["vel_east"])
            self._context.positions[resident.vehicle_id] = msgspec.json.encode(record), cause_us

    def cut(self, sequence: int) -> Cut:
        name, buckets = layout.commit_name(self.number, sequence), self._context.buckets
        delete, self._delete = self._delete, []
        parked = []
        for resident in self.roster.park(self.now_us):
            resident.vehicle.unspill()
            content = {**save_residents([resident]), "generation": resident.generation + 1}
            parked.append((garage.parked_name(resident.vehicle_id), seal(content)))
            if resident.generation:
                delete.append(garage.lease_name(resident.vehicle_id, resident.generation - 1))

        residents = list(self.roster.residents.values())
        self.spills.begin(name)
        for resident in residents:
            resident.vehicle.spill(self.spills.keep)
        spills = (spill for r in residents for queue in r.vehicle.queues for spill in queue.spills)
        delete += self.spills.unneeded(spills, sequence)
        content = {
            "offsets": dict(self.offsets),
            "now_us": self.now_us,
            "vehicles": save_residents(residents),
            "spills": dict(self.spills.last_needed),
            "outbox": self.outbox.save(),
        }
        sink, snapshots, spilled = self.sink, self._snapshots, self.spills.file()
        self.sink, self._snapshots, self.changed = Sink(), [], False

        def files() -> Iterator[tuple[str, Content]]:
            yield from sink.files(name, buckets)
            yield from history.files(snapshots, name, buckets)
            yield from spilled + parked

        return Cut(content, files(), delete, sink.size + sum(len(data) for _, data in spilled))

    def committed(self) -> None:
        self.spills.written()
        self.roster.parked()
