"""Device logs in, a folder of input out.

Each log is first read into *parts* in a scratch folder: acceleration, turn rate, fixes or speed.
They are then checked against each other, and joined into the tables.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.frames import ROW, Warn
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.logs import agreement, differential, formats, headers, observations
from fleetfuse.schemas.logs.files import log_files
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.joining import Joiner
from fleetfuse.schemas.logs.parts import Part, without_rivals
from fleetfuse.schemas.logs.reading import AXES, NothingUsefulError, Reading, parts
from fleetfuse.schemas.logs.receiver_logs import read_receiver_log, receiver_output
from fleetfuse.schemas.tables import INPUTS

STAND_IN_START_US = 1_262_304_000 * 10**6  # 2010, for a log that does not say when it was made


class Conversion:
    """`say` is told what was understood, and `warn` what was guessed or left out."""

    def __init__(self, hints: Hints, say: Callable[[str], None], warn: Warn) -> None:
        self._hints, self._say, self._warn = headers.checked(hints), say, warn
        self._parts: list[Part] = []
        self._useless: list[str] = []
        self._observed: list[Path] = []  # the files with ranges

    def run(self, paths: Sequence[Path], out: Path) -> list[str]:
        """Gives the names of the tables written. Nothing is written unless all goes well."""
        files = log_files(paths)
        if {file.resolve() for file in files} & {(out / f"{n}.parquet").resolve() for n in INPUTS}:
            raise InputError(f"{out} holds the logs themselves; write somewhere else")
        with tempfile.TemporaryDirectory(prefix="fleetfuse-") as scratch:
            self._scratch = Path(scratch)
            rinex = {file: kind for file in files if (kind := observations.rinex_type(file))}
            self._observed = [file for file in rinex if rinex[file] == "O"]
            files = [file for file in files if file not in rinex]
            streams = {file: receiver_output(file) for file in files}
            for file in (file for file in files if streams[file] is None):
                self._read_table(file)
            for file, pieces in streams.items():
                if pieces is not None:
                    self._read_receiver(file, pieces)
            self._read_ranges([file for file in rinex if rinex[file] != "O"])
            # A gyro that is always zero or empty is no gyro.
            filled = [p for p in self._parts if (p.gyro_ids if p.kind == "gyro" else p.rows)]
            self._parts = without_rivals(filled, self._warn)
            self._check_sensors()
            self._place_in_time()
            agreement.check(self._parts, self._hints, self._warn)
            return Joiner(self._parts, self._hints.vehicle_id, self._say, self._warn).write(out)

    def _part(self, kind: str, source: str) -> Part:
        self._parts.append(Part(kind, source, self._scratch / str(len(self._parts))))
        return self._parts[-1]

    def _read_table(self, file: Path) -> None:
        for sheet in formats.sheets_of(file, self._hints):
            own: dict[str, Part] = {}
            try:
                reading = Reading(sheet, self._hints, self._warn)
                for frame in reading.frames():
                    for kind, rows in parts(frame):
                        own[kind] = own.get(kind) or self._part(kind, sheet.source)
                        own[kind].add(rows)
            except NothingUsefulError as error:
                self._useless.append(str(error))
                continue
            for part in own.values():
                part.describe(reading)
            if reading.clock.doubt:
                self._warn(f"{sheet.source}: {reading.clock.doubt}")
            self._say(f"{sheet.source}\n  time: {reading.clock.account}")
            for role, meaning in reading.columns.items():
                unit = f" in {reading.units[role]}" if role in reading.units else ""
                self._say(f"  {role}: {meaning.header!r}{unit}")
            if reading.others:
                self._say(f"  not used, but could be with --column: {', '.join(reading.others)}")

    def _read_receiver(self, file: Path, pieces: Iterator[bytes]) -> None:
        absolute = (part.first_us for part in self._parts if part.rows and not part.relative)
        clock_us = self._hints.start_us or next(absolute, None)
        log = read_receiver_log(file, pieces, clock_us, self._part, self._say, self._warn)
        if log.has_ranges:
            self._observed.append(file)
        if log.lack:
            self._useless.append(log.lack)

    def _read_ranges(self, navigation: Sequence[Path]) -> None:
        if not self._observed:
            if navigation or self._hints.base:
                raise InputError("give the vehicle's own observations too, as RINEX or RXM-RAWX")
            return
        if not (navigation or find_spec("pyrtklib5") or observations.rinex_type(self._observed[0])):
            self._useless.append(f"{self._observed[0]}: its ranges need pip install '.[ranges]'")
            return
        reader = observations.Observations(navigation, self._observed[0], self._warn)
        base = reader.ranges(self._hints.base) if self._hints.base else None
        position = np.array(self._hints.base_position or reader.stated_position)
        if base is not None and not 6.3e6 < np.linalg.norm(position) < 6.4e6:
            raise InputError("give the base station's place in ECEF, with --base-position X Y Z")
        if base is not None and not self._hints.base_position:
            self._warn(
                "the base's place is from its header; if that is rough, give --base-position"
            )
        for file in self._observed:
            if len(rows := reader.ranges(file)) == 0:
                self._useless.append(f"{file}: no epoch has four ranges with ephemerides")
                continue
            if base is not None:
                rows = differential.corrected(rows, base, position, self._warn)
            frame = pl.DataFrame(INPUTS["ranges"].of_vehicle("", rows)).drop("vehicle_id", "time")
            frame = frame.with_columns(time_us=rows["time_us"]).with_row_index(ROW, 1)
            self._part("ranges", str(file)).add(frame)
            self._say(f"{file}\n  ranges of {len(np.unique(rows['satellite']))} satellite(s)")

    def _check_sensors(self) -> None:
        sources = {part.kind: part.source for part in reversed(self._parts)}
        if lone_gyro := "gyro" in sources and "accel" not in sources:
            cause = f"{sources['gyro']}: an IMU needs its accelerometer too; give both files"
            self._useless.append(cause)
            self._parts = [part for part in self._parts if part.kind != "gyro"]
        elif "accel" in sources and "gyro" not in sources:
            self._warn(
                f"{sources['accel']}: no gyro reading was found, so the IMU is taken to have none; "
                "if it has one, give its file or name it with --column gyro_x=HEADER"
            )
        if not self._parts or (lone_gyro and any("gravity" in text for text in self._useless)):
            raise InputError("; ".join(self._useless) or "the logs have no rows")
        for text in self._useless:
            self._warn(f"{text}; left out")

    def _place_in_time(self) -> None:
        relative = [part for part in self._parts if part.relative]
        start_us = self._hints.start_us
        if relative and start_us is None:
            if len(relative) < len(self._parts):
                raise InputError(
                    f"{relative[0].source}: its time is relative, and that of the other logs is "
                    "not; give the time of its first row with --start"
                )
            start_us = STAND_IN_START_US
            self._warn(f"the time is relative, and is put at {iso_time(start_us)}; or give --start")
        for part in relative:
            part.shift_us = (start_us or 0) - min(each.first_us for each in relative)
        for part in self._parts:
            part.shift_us += round(self._hints.imu_shift * 1e6) * (part.kind in AXES)
