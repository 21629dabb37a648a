"""The IMU and speed of UBX's ESF-RAW and ESF-MEAS, put on the clock of the fixes."""

import math
import struct

import msgspec

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers.output import ParsedOutput, Row
from fleetfuse.schemas.tables import IMU

MEAS, RAW = b"\x10\x02", b"\x10\x03"
ACCEL_STEP, GYRO_STEP = 2**-10, math.radians(2**-12)  # m/s² and rad/s for one count
SPEED_TYPE, SPEED_STEP = 11, 1e-3  # m/s for one count
IMU_TYPES = {
    16: ("accel_x", ACCEL_STEP),
    17: ("accel_y", ACCEL_STEP),
    18: ("accel_z", ACCEL_STEP),
    14: ("gyro_x", GYRO_STEP),
    13: ("gyro_y", GYRO_STEP),
    5: ("gyro_z", GYRO_STEP),
}
# Wheel ticks are left out: the stream does not say how long one is.
UNUSED_TYPES = dict.fromkeys(range(6, 11), "ESF wheel ticks") | {12: "ESF temperatures"}
HAS_CALIBRATED_TAG = 0b1000  # then the last word of ESF-MEAS is no reading
TICK_MS, TICKS = 10 / 256, 2**24  # ESF-RAW's sTtag: one step, and where it wraps
TICK_TOLERANCE_MS, TICK_TOLERANCE = 2.0, 0.01  # of rounding, and between two oscillators
MOST_RAW_STEP_MS = 5000  # between two ESF-RAW; after more, sTtag may have wrapped or restarted
SAME_CLOCK_MS = 1000  # tags that are further apart are of different clocks
MOST_UNTIMED = 2000  # rows that wait for a fix
CLOCK_JUMP_US = 1_000_000  # a larger step in the sensor clock's offset is taken at once
CLOCK_GAIN = 0.01  # the share of a smaller step that each fix applies, which smooths jitter


def _signed(word: int) -> int:
    return ((word & 0xFFFFFF) ^ 0x800000) - 0x800000


class SensorClock(msgspec.Struct, rename=stored_names.key_of(stored_names.SENSOR_CLOCK)):
    tag_ms: float | None = None  # the newest
    is_fresh: bool = False  # whether that tag came after the last fix
    origin_us: float | None = None  # the Unix time of tag 0
    untimed: list[tuple[str, float, Row]] = msgspec.field(default_factory=list)

    def see(self, tag_ms: float, parsed: ParsedOutput) -> None:
        if self.tag_ms is not None and tag_ms < self.tag_ms - SAME_CLOCK_MS:
            self.restart(parsed)
        self.tag_ms, self.is_fresh = tag_ms, True

    def restart(self, parsed: ParsedOutput) -> None:
        self.origin_us = None
        self.drop_untimed(parsed)

    def drop_untimed(self, parsed: ParsedOutput) -> None:
        if self.untimed:
            parsed.troubles["no_clock"] += len(self.untimed)
            self.untimed = []

    def add(self, sensor: str, tag_ms: float, row: Row, parsed: ParsedOutput) -> None:
        if self.origin_us is not None:
            parsed.rows[sensor].append((round(self.origin_us + tag_ms * 1000), row))
            return
        self.untimed.append((sensor, tag_ms, row))
        if len(self.untimed) > MOST_UNTIMED:
            self.drop_untimed(parsed)

    def set(self, fix_us: int, parsed: ParsedOutput) -> None:
        """The newest reading is taken as simultaneous with a fix. The filter learns the rest."""
        if self.tag_ms is None or not self.is_fresh:
            return
        origin_us, self.is_fresh = fix_us - self.tag_ms * 1000, False
        if self.origin_us is None:
            self.origin_us = origin_us
        elif abs(origin_us - self.origin_us) > CLOCK_JUMP_US:
            self.origin_us = origin_us
            parsed.troubles["clock_step"] += 1
        self.origin_us += CLOCK_GAIN * (origin_us - self.origin_us)
        waiting, self.untimed = self.untimed, []
        for sensor, tag_ms, row in waiting:
            self.add(sensor, tag_ms, row, parsed)


class Sensors(msgspec.Struct, rename=stored_names.key_of(stored_names.ESF_SENSORS)):
    imu_clock: SensorClock = msgspec.field(default_factory=SensorClock)
    speed_clock: SensorClock = msgspec.field(default_factory=SensorClock)  # if not the IMU's
    partial: Row = msgspec.field(default_factory=dict)  # the axes so far of the next IMU row
    has_raw: bool = False
    last_raw: tuple[int, int, float] | None = None  # its reserved word, last sTtag and tag in ms

    def read(self, kind: bytes, payload: bytes, parsed: ParsedOutput) -> None:
        words = struct.unpack_from(f"<{len(payload) // 4}I", payload)
        if len(words) < 3 or (kind == RAW and len(words) % 2 == 0):
            parsed.troubles["cut_short"] += 1
        elif kind == RAW:
            frame_ms, self.has_raw = self._raw_tag(words[0], words[-1], parsed), True
            for word, tick in zip(words[1::2], words[2::2], strict=True):
                tag_ms = frame_ms - (words[-1] - tick) % TICKS * TICK_MS
                self._take(word >> 24, word, tag_ms, parsed)
        else:
            for word in words[2 : -1 if words[1] & HAS_CALIBRATED_TAG else None]:
                if self.has_raw and word >> 24 & 0x3F in IMU_TYPES:
                    parsed.unused["ESF-MEAS readings that ESF-RAW has"] += 1
                else:
                    self._take(word >> 24 & 0x3F, word, words[0], parsed)

    def _raw_tag(self, reserved: int, tick: int, parsed: ParsedOutput) -> float:
        """The time of a frame's last reading, by its sTtag.

        The first word is documented as reserved. Some receivers put the clock of ESF-MEAS in it,
        which does not wrap, so it is taken for as long as it keeps step with the sTtag.
        """
        tag_ms: float = reserved
        if self.last_raw is not None:
            last_reserved, last_tick, last_ms = self.last_raw
            ticks, step_ms = (tick - last_tick) % TICKS, reserved - last_reserved
            tolerance_ms = TICK_TOLERANCE_MS + TICK_TOLERANCE * step_ms
            apart_ms = min(abs(step_ms - ticks * unit_ms) for unit_ms in (TICK_MS, 1.0))
            if step_ms > 0 and apart_ms <= tolerance_ms:
                tag_ms = last_ms + step_ms
            elif ticks * TICK_MS <= MOST_RAW_STEP_MS:
                tag_ms = last_ms + ticks * TICK_MS
            else:
                self.imu_clock.restart(parsed)
        elif abs(tag_ms - (self.imu_clock.tag_ms or tag_ms)) > MOST_RAW_STEP_MS:
            self.imu_clock.restart(parsed)  # ESF-MEAS gave the IMU so far, by another clock
        self.last_raw = reserved, tick, tag_ms
        return tag_ms

    def _take(self, data_type: int, word: int, tag_ms: float, parsed: ParsedOutput) -> None:
        clock = self.imu_clock
        if data_type in IMU_TYPES:
            column, step = IMU_TYPES[data_type]
            if tag_ms != clock.tag_ms or not clock.is_fresh:
                clock.see(tag_ms, parsed)
            if column in self.partial:
                parsed.troubles["partial_imu"] += 1
            self.partial[column] = _signed(word) * step
            if len(self.partial) == len(IMU.columns):
                clock.add("imu", tag_ms, self.partial, parsed)
                self.partial = {}
        elif data_type == SPEED_TYPE:
            if clock.tag_ms is None or abs(tag_ms - clock.tag_ms) > SAME_CLOCK_MS:
                clock = self.speed_clock
                clock.see(tag_ms, parsed)
            clock.add("speed", tag_ms, {"speed": _signed(word) * SPEED_STEP}, parsed)
        else:
            parsed.unused[UNUSED_TYPES.get(data_type, "other ESF readings")] += 1

    @property
    def await_a_fix(self) -> bool:
        return self.imu_clock.is_fresh or self.speed_clock.is_fresh

    def set_clocks(self, fix_us: int, parsed: ParsedOutput) -> None:
        self.imu_clock.set(fix_us, parsed)
        self.speed_clock.set(fix_us, parsed)

    def drop_untimed(self, parsed: ParsedOutput) -> None:
        self.imu_clock.drop_untimed(parsed)
        self.speed_clock.drop_untimed(parsed)
