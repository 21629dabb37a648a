"""Device logs in, a folder of input out.

Each log is first read into *parts* in a scratch folder: acceleration, turn rate, fixes or speed.
They are then checked against each other, and joined into the tables.
"""

from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path, PurePath

import numpy as np
import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.logs.assembly import agreement, phones, plausibility
from fleetfuse.schemas.logs.assembly.joining import Joiner
from fleetfuse.schemas.logs.assembly.parts import Part, settle_ids, without_rivals
from fleetfuse.schemas.logs.columns import leftovers, sensor_rows
from fleetfuse.schemas.logs.columns.reading import AXES, NothingUsefulError, Reading, roles_of
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import files, formats, observations
from fleetfuse.schemas.logs.readers.antennas import Solver
from fleetfuse.schemas.logs.readers.raw_gnss import RawGnss
from fleetfuse.schemas.logs.readers.receiver_logs import read_receiver_log, receiver_output
from fleetfuse.schemas.logs.sheet import headers
from fleetfuse.schemas.logs.sheet.sheets import Sheet
from fleetfuse.schemas.tables import INPUTS

STAND_IN_START_US = 1_262_304_000 * 10**6  # 2010, for a log that does not say when it was made


class Conversion:
    """`say` is told what was understood, and `warn` what was guessed or left out.

    With `solve`, the observations of two antennas give their attitude.
    """

    def __init__(
        self, hints: Hints, say: Callable[[str], None], warn: Warn, solve: Solver | None = None
    ) -> None:
        self._solve = solve
        self._hints, self._tell, self._alarm = headers.checked(hints), say, warn
        self._parts: list[Part] = []
        self._useless: list[str] = []
        self._lacks: dict[str, str] = {}  # why a source's acceleration is of no use alone
        self._reversed: dict[PurePath, bool] = {}  # whether a phone's folder has iOS's sign
        self._quantities = {"time"}  # that the columns have
        self._observed: list[Path] = []  # the files with ranges

    def run(self, paths: Sequence[Path], out: Path) -> list[str]:
        """Gives the names of the tables written. Nothing is written unless all goes well."""
        logs = files.log_files(paths, self._alarm)
        if {file.resolve() for file in logs} & {(out / f"{n}.parquet").resolve() for n in INPUTS}:
            raise InputError(f"{out} holds the logs themselves; write somewhere else")
        # A value that overflows is dropped as impossible, with a warning of our own.
        with files.scratch_folder() as self._scratch, np.errstate(all="ignore"):
            self._read(files.unpacked(logs, self._scratch, self._warn))
            self._check()
            return Joiner(self._parts, self._hints.vehicle_id, self._say, self._warn).write(out)

    def _say(self, text: str) -> None:
        self._tell(files.shown(text, self._scratch))

    def _warn(self, text: str) -> None:
        self._alarm(files.shown(text, self._scratch))

    def _read(self, logs: Sequence[Path]) -> None:
        rinex = {file: kind for file in logs if (kind := observations.rinex_type(file))}
        self._observed = [file for file in rinex if rinex[file] == "O"]
        streams = {file: receiver_output(file) for file in logs if file not in rinex}
        tables = (file for file, pieces in streams.items() if pieces is None)
        sheets = formats.sheets_of_all(tables, self._hints)
        gravity = (sheet for sheet in sheets if "gravity_x" in roles_of(sheet, self._hints))
        with_gravity = {phones.folder_of(sheet.source) for sheet in gravity}
        for sheet in sheets:
            self._read_sheet(sheet, phones.folder_of(sheet.source) in with_gravity)
        for file, pieces in streams.items():
            if pieces is not None:
                self._read_receiver(file, pieces)
        self._read_ranges([file for file in rinex if rinex[file] != "O"])
        for quantity in self._hints.units.keys() - self._quantities:
            self._warn(f"--unit {quantity}: no column that is read holds that")

    def _check(self) -> None:
        settle_ids(self._parts)
        self._mend_phones()
        # A gyro that is always zero or empty is no gyro.
        filled = [p for p in self._parts if (p.gyro_ids if p.kind == "gyro" else p.rows)]
        self._parts = without_rivals(filled, self._warn)
        self._check_sensors()
        self._place_in_time()
        plausibility.check(self._parts, self._hints, self._warn)
        agreement.check(self._parts, self._hints, self._warn)

    def _part(self, kind: str, source: str) -> Part:
        self._parts.append(Part(kind, source, self._scratch / str(len(self._parts))))
        return self._parts[-1]

    def _read_sheet(self, sheet: Sheet, has_gravity_log: bool) -> None:
        if (is_reversed := phones.is_reversed(sheet, self._hints)) is not None:
            self._reversed[phones.folder_of(sheet.source)] = is_reversed
            self._say(f"{sheet.source}\n  read only for the kind of phone")
            return
        own: dict[str, Part] = {}
        try:
            reading = Reading(sheet, self._hints, self._warn, has_gravity_log)
            for kind, rows in sensor_rows.of(reading, sheet.left_out):
                own[kind] = own.get(kind) or self._part(kind, sheet.source)
                own[kind].add(rows)
        except NothingUsefulError as error:
            self._useless.append("; ".join([str(error), *leftovers.counts_of(sheet.left_out)]))
            return
        for part in own.values():
            part.describe(reading)
        self._lacks[sheet.source] = reading.lack
        self._quantities |= {headers.ROLES[role][0] for role in reading.units}
        self._say(leftovers.account_of(reading, sheet.unused, sheet.left_out))
        for text in leftovers.warnings_of(reading):
            self._warn(f"{sheet.source}: {text}")
        if "gnss" in own and not own["gnss"].rows:
            counts = sheet.left_out.items()
            causes = ", ".join(f"{n} row(s) with {cause}" for cause, n in counts if n)
            self._useless.append(f"{sheet.source}: there is no fix ({causes or 'no position'})")

    def _mend_phones(self) -> None:
        halves = [part for part in self._parts if part.kind in ("linear", "gravity")]
        summed = phones.add_gravity(tuple(self._parts), self._part, self._warn)
        for part in halves:
            if phones.folder_of(part.source) not in summed:
                lack = self._lacks[part.source] or f"{part.source}: it has gravity alone"
                self._useless.append(lack)
        self._parts = [part for part in self._parts if part.kind not in ("linear", "gravity")]
        for part in (part for part in self._parts if part.kind == "accel"):
            if self._reversed.get(folder := phones.folder_of(part.source)):
                part.factors = dict.fromkeys(AXES["accel"], -1.0)
                self._warn(f"{part.source}: iOS reverses the acceleration, which is put right")
            elif folder in summed and folder not in self._reversed:
                self._warn(
                    f"{part.source}: gravity is added to it; if it is from an iPhone, "
                    "give the app's Metadata.csv too, so that the sign is put right"
                )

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
        reader = RawGnss(self._hints, self._say, self._warn, self._solve)
        for file, table, rows in reader.read(self._observed, navigation):
            frame = pl.DataFrame(table.of_vehicle("", rows)).drop("vehicle_id", "time")
            frame = frame.with_columns(time_us=rows["time_us"]).with_row_index(ROW, 1)
            self._part(table.name, str(file)).add(frame)
        self._useless += reader.useless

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
        has_wrong_file = any(lack for at, lack in self._lacks.items() if at != sources.get("gyro"))
        if not self._parts or (lone_gyro and has_wrong_file):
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
