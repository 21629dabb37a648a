"""RINEX and UBX RXM-RAWX as ranges and phases. RTKLIB reads them, and knows orbits and the air."""

import math
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import FleetfuseError, InputError, Warn
from fleetfuse.schemas.logs.sheet import sheets
from fleetfuse.schemas.logs.sheet.physics import geodetic
from fleetfuse.schemas.logs.times.clocks import utc_from_gps
from fleetfuse.schemas.tables import CARRIER, RANGES, Samples

LIGHT, EARTH_RATE, L1 = 299_792_458.0, 7.292_115_146_7e-5, 1_575.42e6
HUMIDITY = 0.7  # relative; assumed for the troposphere's delay, since no log states it
RELOCATE_US = 30_000_000  # the atmosphere needs the receiver's place only roughly
POSITION, VELOCITY = ([f"sat_{kind}{axis}" for axis in "xyz"] for kind in ("", "v"))
HALF_CYCLE = 2  # the bit of a loss-of-lock indicator that says the phase may be half a cycle off
_ROW = np.dtype([*CARRIER.dtype.descr, ("band", "i8")])


class Log(NamedTuple):
    """One receiver's observations in time order, with the satellites' clocks removed."""

    ranges: Samples  # corrected for the Earth's rotation and the atmosphere too
    signals: Samples  # with the fields of `CARRIER`, and not corrected for those


def rinex_type(path: Path) -> str | None:
    """O for observations; any other letter is of ephemerides."""
    with sheets.binary(path) as file:
        line = file.readline(100).decode("latin-1")
    if "CRINEX" in line:
        raise InputError(f"{path}: compact RINEX; expand it with crx2rnx")
    return line[20] if line[60:].startswith("RINEX VERSION / TYPE") else None


def _rtklib(path: Path) -> Any:
    try:
        import pyrtklib5
    except ImportError:
        raise FleetfuseError(
            f"{path} needs pyrtklib5; in the checkout, run pip install '.[ranges]'"
        ) from None
    return pyrtklib5


def receiver_position(rows: Samples) -> Samples | None:
    """The receiver's position and its clock's error in one epoch, by least squares."""
    satellites, state = np.column_stack([rows[name] for name in POSITION]), np.zeros(4)
    for _ in range(8 if len(rows) >= 4 else 0):
        lines = state[:3] - satellites
        lengths = np.linalg.norm(lines, axis=1)
        design = np.column_stack([lines / lengths[:, None], np.ones(len(rows))])
        state += np.linalg.lstsq(design, rows["pseudorange"] - lengths - state[3])[0]
    return state if 6.3e6 < np.linalg.norm(state[:3]) < 6.4e6 else None


def epochs_of(rows: Samples, length_us: int = 1) -> list[Samples]:
    starts = np.flatnonzero(np.diff(rows["time_us"] // length_us)) + 1
    return np.split(rows, starts) if len(rows) else []


def turn_with_the_earth(rows: Samples, here: Samples) -> None:
    """Put the satellites into the Earth-fixed axes of the time at which a signal gets here."""
    lengths = np.linalg.norm(np.column_stack([rows[name] for name in POSITION]) - here, axis=1)
    turn = np.exp(-1j * EARTH_RATE * lengths / LIGHT)
    for x, y, _ in (POSITION, VELOCITY):
        turned = (rows[x] + 1j * rows[y]) * turn
        rows[x], rows[y] = turned.real, turned.imag


class Observations:
    """Reads logs with the ephemerides of these files."""

    def __init__(self, navigation: Sequence[Path], first: Path, warn: Warn) -> None:
        self._rtk, self._warn = _rtklib(first), warn
        self._navigation = self._rtk.nav_t() if navigation else None
        self.stated_position = np.zeros(3)  # in the header of the last RINEX file
        for path in navigation:
            before = self._navigation.n + self._navigation.ng  # type: ignore[union-attr]
            self._read_rinex(path, self._rtk.obs_t(), self._navigation)
            if self._navigation.n + self._navigation.ng == before:  # type: ignore[union-attr]
                raise InputError(f"{path} is damaged: no ephemeris in it can be read")
        if self._navigation:
            self._rtk.uniqnav(self._navigation)

    def _read_rinex(self, path: Path, observations: Any, navigation: Any) -> None:
        station = self._rtk.sta_t()
        # RTKLIB expands wildcards in a name and hands some names to a shell, so it gets a copy.
        with tempfile.TemporaryDirectory() as folder, sheets.binary(path) as source:
            with Path(folder, "copy").open("wb") as copy:
                shutil.copyfileobj(source, copy)
            self._rtk.readrnx(f"{folder}/copy", 1, "", observations, navigation, station)
        self.stated_position = np.array(list(station.pos)[:3])

    def _records(self, path: Path) -> Iterator[tuple[Any, Any]]:
        """Each observation, and the ephemerides to use for it."""
        rtk = self._rtk
        if rinex_type(path):
            observations, own = rtk.obs_t(), rtk.nav_t()
            self._read_rinex(path, observations, own)
            if observations.n == 0:
                raise InputError(f"{path} is damaged: no observation in it can be read")
            yield from (
                (observations.data[n], self._navigation or own) for n in range(observations.n)
            )
            rtk.freeobs(observations)
            return
        raw = rtk.raw_t()
        rtk.init_raw(raw, rtk.STRFMT_UBX)
        with sheets.binary(path) as file:
            while piece := file.read(2**16):
                for _ in (byte for byte in piece if rtk.input_ubx(raw, byte) == 1):
                    yield from (
                        (raw.obs.data[n], self._navigation or raw.nav) for n in range(raw.obs.n)
                    )

    def read(self, path: Path, with_phase: bool = False) -> Log:
        """Without phase, only the first frequency is read."""
        signals, navigation = self._signals(path, self._rtk.NFREQ if with_phase else 1)
        here, kept = None, [signals[:0]]
        for span in epochs_of(signals[signals["band"] == 0], RELOCATE_US):
            located = receiver_position(max(epochs_of(span), key=len))
            if (here := here if located is None else located[:3]) is not None:
                kept.append(self._corrected(span, here, navigation))
        ranges = np.concatenate(kept)[list(RANGES.fields)].astype(RANGES.dtype)
        for rows in (ranges, signals):
            rows["time_us"] = utc_from_gps(pl.Series(rows["time_us"])).to_numpy()
        return Log(ranges, signals)

    def _bands(
        self, record: Any, navigation: Any, bands: int
    ) -> Iterator[tuple[int, float, float]]:
        """Each that has a code: its number, its frequency, and its phase in m."""
        for band in range(bands):
            frequency = self._rtk.sat2freq(record.sat, record.code[band], navigation)
            if 1e6 < record.P[band] < 1e9 and frequency:
                is_whole = record.L[band] and not record.LLI[band] & HALF_CYCLE
                yield band, frequency, record.L[band] * LIGHT / frequency if is_whole else math.nan

    def _signals(self, path: Path, bands: int) -> tuple[Samples, Any]:
        """On GPS time, and with the ephemerides that were used."""
        rtk, found, lost = self._rtk, bytearray(), Counter[str]()
        orbit, clock, variance = rtk.Arr1Ddouble(6), rtk.Arr1Ddouble(2), rtk.Arr1Ddouble(1)
        health, name, delays = rtk.Arr1Dint(1), rtk.Arr1Dchar(8), dict[int, float]()
        navigation = None
        for record, navigation in self._records(path):
            own_bands = list(self._bands(record, navigation, bands))
            if not own_bands or own_bands[0][0] != 0:
                continue
            rtk.satno2id(record.sat, name)
            rtk.satposs(record.time, record, 1, navigation, 0, orbit, clock, variance, health)
            in_orbit = 1e7 < math.hypot(orbit[0], orbit[1], orbit[2]) < 1e8 and abs(clock[0]) < 1
            if not in_orbit or health[0] < 0:
                lost[name.ptr] += 1
            elif health[0] & ~(name.ptr[0] == "J") == 0:  # QZSS's last bit is of another signal
                if record.sat not in delays:
                    own = (navigation.eph[n] for n in range(navigation.n))
                    delays[record.sat] = next((e.tgd[0] for e in own if e.sat == record.sat), 0.0)
                for band, frequency, phase in own_bands:
                    doppler = record.D[0] if band == 0 and record.D[0] else math.nan
                    row = (
                        record.time.time * 10**6 + round(record.time.sec * 1e6),
                        record.P[band] + LIGHT * (clock[0] - delays[record.sat]),
                        *(LIGHT * (clock[1] - doppler / frequency), record.SNR[band] or math.nan),
                        *(*list(orbit)[:6], phase + LIGHT * clock[0], frequency, name.ptr, band),
                    )
                    found += np.array(row, _ROW).tobytes()
        if lost:
            self._warn(
                f"{path}: the ephemerides of {', '.join(sorted(lost))} are missing or stale for "
                f"{lost.total()} range(s); give the RINEX navigation file of that day"
            )
        rows = np.frombuffer(found, _ROW)
        return rows[np.argsort(rows["time_us"], kind="stable")], navigation

    def _doubles(self, *values: float) -> Any:
        array = self._rtk.Arr1Ddouble(len(values))
        for index, value in enumerate(values):
            array[index] = value
        return array

    def _corrected(self, rows: Samples, here: Samples, navigation: Any) -> Samples:
        """The ranges, corrected for the Earth's rotation and the atmosphere's delay."""
        lines = np.column_stack([rows[name] for name in POSITION]) - here
        lengths = np.linalg.norm(lines, axis=1)
        turn_with_the_earth(rows, here)
        lat, lon, height = (float(each) for each in geodetic(*here))
        place = self._doubles(math.radians(lat), math.radians(lon), height)
        time, angles = self._rtk.gtime_t(), self._doubles(0, 0)
        time.time = int(rows["time_us"][0]) // 10**6
        for row, sight in zip(rows, lines / lengths[:, None], strict=True):
            self._rtk.satazel(place, self._doubles(*sight), angles)
            ionosphere = self._rtk.ionmodel(time, navigation.ion_gps, place, angles)
            row["pseudorange"] -= ionosphere * (L1 / row["frequency"]) ** 2
            row["pseudorange"] -= self._rtk.tropmodel(time, place, angles, HUMIDITY)
        return rows
