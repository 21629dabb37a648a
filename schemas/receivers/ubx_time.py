"""Giving UBX messages their time in UTC, though most state only the GPS time of week."""

import msgspec

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers import gps_time, ubx
from fleetfuse.schemas.receivers.gps_time import DAY_US
from fleetfuse.schemas.receivers.output import ParsedOutput, Row
from fleetfuse.schemas.receivers.reports import Report

SECOND_US = 10**6
MOST_WAITING = 100  # messages that wait for the leap seconds before another clock gives them
REACH_MS = 10_000  # for which a fix type holds, and a NAV-PVT makes HNR-PVT needless


class Navigation(msgspec.Struct, rename=stored_names.key_of(stored_names.UBX_NAVIGATION)):
    leap_us: int | None = None  # how far GPS time is ahead of UTC
    leap_is_stated: bool = False  # by the receiver, and not looked up by the date
    waiting: list[tuple[str, int, Row]] = msgspec.field(default_factory=list)  # for `leap_us`
    whole: tuple[str, int] | None = None  # the name and time of week of the last PVT or PVAT
    status: tuple[int, float] | None = None  # the time of week and value of the last fix type

    def read(self, form: ubx.Form, payload: bytes, parsed: ParsedOutput) -> list[Report]:
        name, layout, decode = form
        if len(payload) < layout.size:
            parsed.troubles["cut_short"] += 1
            return []
        if name != "NAV-PVT" and self._is_needless(name, payload):
            parsed.unused[name] += 1
            return []
        message = decode(layout.unpack_from(payload), payload)
        if name in ubx.WHOLE_SOLUTIONS:
            self.whole = name, message.tow_ms
        else:
            self._carry_status(message)
        self._learn_leap(message)
        utc_us = message.utc_us
        if message.gps_us is not None and self.leap_us is not None:
            utc_us = message.gps_us - self.leap_us
        if utc_us is not None:
            day, time_of_day_us = divmod(utc_us, DAY_US)
            report = Report(name, name, message.values, time_of_day_us, day=day, is_ubx=True)
        elif name in (*ubx.WHOLE_SOLUTIONS, ubx.HIGH_RATE, "NAV-SOL"):  # unsure of its own time
            report = Report(name, name, message.values, is_ubx=True)
        else:
            self.waiting.append((name, message.tow_ms, message.values))
            return self.release()
        return [*self.release(), report] if self.waiting else [report]

    def release(self) -> list[Report]:
        """The messages that have only a time of week, once the leap seconds are known."""
        if self.leap_us is None:
            return []
        waiting, self.waiting = self.waiting, []
        return [
            Report(name, name, values, (tow_ms * 1000 - self.leap_us) % DAY_US, is_ubx=True)
            for name, tow_ms, values in waiting
        ]

    def look_up_leap(self, near_us: int | None) -> None:
        """By a time near the receiver's. With none, the latest leap seconds are the likeliest."""
        if not self.leap_is_stated:
            self.leap_us = gps_time.leap_us(near_us or gps_time.LEAPS_GPS_US[-1])

    def _is_needless(self, name: str, payload: bytes) -> bool:
        if self.whole is None or name == self.whole[0]:
            return False
        at = ubx.TOW_AT.get(name, 0)
        apart_ms = abs(int.from_bytes(payload[at : at + 4], "little") - self.whole[1])
        return apart_ms == 0 or (name == ubx.HIGH_RATE and apart_ms < REACH_MS)

    def _carry_status(self, message: ubx.Message) -> None:
        """NAV-STATUS may be sent less often than the position."""
        values = message.values
        if "fix_type" in values:
            self.status = message.tow_ms, values["fix_type"]
        elif values and self.status and abs(message.tow_ms - self.status[0]) < REACH_MS:
            values["last_fix_type"] = self.status[1]

    def _learn_leap(self, message: ubx.Message) -> None:
        if message.utc_us is not None:
            ahead_us = (message.tow_ms * 1000 - message.utc_us + SECOND_US // 2) % DAY_US
            self.leap_us, self.leap_is_stated = ahead_us - ahead_us % SECOND_US, True
        elif message.leap_us is not None:
            self.leap_us, self.leap_is_stated = message.leap_us, True
        elif message.gps_us is not None:
            self.look_up_leap(message.gps_us)
