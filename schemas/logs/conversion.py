"""Device logs in, a folder of input out.

Each log is first read into *parts* in a scratch folder: acceleration, turn rate, fixes or speed.
They are then checked against each other, and joined into the tables.
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import polars as pl

from schemas import parquet
from schemas.errors import InputError
from schemas.frames import ROW, Warn, to_samples_with
from schemas.json import iso_time
from schemas.logs import agreement, differential, formats, headers, observations
from schemas.logs.hints import Hints
from schemas.logs.parts import Part, without_rivals
from schemas.logs.reading import AXES, NothingUsefulError, Reading, parts
from schemas.receivers.stream import TROUBLES, Receiver
from schemas.screening import EARLIEST_US
from schemas.tables import INPUTS

STAND_IN_START_US = 1_262_304_000 * 10**6  # 2010, for a log that does not say when it was made
LONGEST_GYRO_GAP_US = 250_000  # that is interpolated over
NEVER_INPUT = ("truth", "drive", "readme", "sources", "license", "licence")
LOG_SUFFIXES = {".csv", ".tsv", ".txt", ".log", ".dat", ".jsonl", ".ndjson", ".parquet", ".gz"}
LOG_SUFFIXES |= {".nmea", ".nma", ".gga", ".ubx", ".gpx", ".pos", ".obs", ".nav", ".rnx"}


def log_files(paths: Sequence[Path]) -> list[Path]:
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        inside = [
            file
            for file in (sorted(path.iterdir()) if path.is_dir() else ())
            if file.is_file() and file.suffix.lower() in LOG_SUFFIXES
            if not file.name.lower().startswith((".", *(f"{name}." for name in NEVER_INPUT)))
        ]
        if path.is_dir() and not inside:
            raise InputError(
                f"{path}: expected a folder with imu.parquet and gnss.parquet, or logs"
            )
        files += inside or [path]
    return list({file.resolve(): file for file in files}.values())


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
            streams = {file: formats.receiver_output(file) for file in files}
            for file in (file for file in files if streams[file] is None):
                self._read_table(file)
            for file, pieces in streams.items():
                if pieces is not None:
                    self._read_receiver(file, pieces)
            self._read_ranges([file for file in rinex if rinex[file] != "O"])
            self._parts = without_rivals([part for part in self._parts if part.rows], self._warn)
            self._check_sensors()
            self._place_in_time()
            agreement.check(self._parts, self._hints, self._warn)
            return self._write(out)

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
        receiver, troubles = Receiver(patience=10**6), Counter[str]()
        own = {kind: self._part(kind, str(file)) for kind in ("accel", "gyro", "gnss", "speed")}
        final = False
        while not final:
            final = (piece := next(pieces, None)) is None
            harvest = receiver.feed(piece or b"", clock_us, final)
            troubles += harvest.troubles
            if harvest.has_ranges and file not in self._observed:
                self._observed.append(file)
            for table, samples in harvest.samples().items():
                kinds = AXES if table == "imu" else {table: list(samples.dtype.names or ())[1:]}
                for kind, names in kinds.items():
                    columns = {name: samples[name] for name in ("time_us", *names)}
                    frame = pl.DataFrame(columns, nan_to_null=True)
                    own[kind].add(frame.with_row_index(ROW, own[kind].rows + 1))
        self._say(f"{file}\n  NMEA or UBX: {own['gnss'].rows} fix(es)")
        for trouble, count in troubles.items():
            self._warn(f"{file}: {TROUBLES[trouble]} ({count})")
        if not own["gnss"].rows:
            cause = "no date; give it with --start" if troubles["no_date"] else "no valid fix"
            self._useless.append(f"{file}: its GGA, RMC, GNS, GLL or NAV-PVT have {cause}")
        elif own["gnss"].first_us < EARLIEST_US:
            self._warn(
                f"{file}: the date {iso_time(own['gnss'].first_us)[:10]} is probably 1024 weeks "
                "early, and the filter will not take it; give the real date with --start"
            )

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
        kinds = {part.kind for part in self._parts}
        lone = kinds & set(AXES) if len(kinds & set(AXES)) == 1 else set()
        if lone:
            source = next(part.source for part in self._parts if part.kind in lone)
            lacking = "gyro" if "accel" in lone else "accelerometer"
            cause = f"{source}: an IMU needs its {lacking} too; give both files"
            self._useless.append(cause)
            self._parts = [part for part in self._parts if part.kind not in lone]
        if not self._parts or (lone and any("gravity" in text for text in self._useless)):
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

    def _imu(self) -> Iterator[tuple[str, pl.DataFrame]]:
        """The gyro is interpolated to the accelerometer's stamps, unless they share their rows."""
        gyros = [part for part in self._parts if part.kind == "gyro"]
        for accel in (part for part in self._parts if part.kind == "accel"):
            twin = next((gyro for gyro in gyros if gyro.shares_rows_with(accel)), None)
            if twin:
                for left, right in zip(accel.frames(), twin.frames(), strict=True):
                    yield accel.source, left.with_columns(right[AXES["gyro"]])
                continue
            lost = 0
            for frame in accel.frames():
                joined = _with_gyro(frame, gyros)
                lost += frame.height - joined.height
                yield accel.source, joined
            if lost:
                self._warn(f"{accel.source}: {lost} row(s) have no gyro reading near; left out")

    def _write(self, out: Path) -> list[str]:
        tables = {"imu": self._imu()} if any(part.kind == "accel" for part in self._parts) else {}
        for kind in ("gnss", "speed", "ranges"):
            if own := [part for part in self._parts if part.kind == kind]:
                tables[kind] = ((part.source, frame) for part in own for frame in part.frames())
        if stale := [n for n in INPUTS if n not in tables and (out / f"{n}.parquet").exists()]:
            self._warn(f"{out} keeps its {', '.join(stale)} from before")
        with ExitStack() as files:
            for name, frames in tables.items():
                self._write_table(name, frames, out / f"{name}.parquet", files)
        return list(tables)

    def _write_table(
        self, name: str, frames: Iterator[tuple[str, pl.DataFrame]], path: Path, files: ExitStack
    ) -> None:
        table, named = INPUTS[name], self._hints.vehicle_id
        has_ids = bool(named) or any(part.ids for part in self._parts)
        schema = table.schema if has_ids else table.schema.remove(0)
        writer = files.enter_context(parquet.writing(path, schema))
        given, kept, spans, step_us = 0, 0, [], 0.0
        for source, given_rows in frames:
            frame = given_rows.with_columns(pl.col("time_us").fill_null(0))
            if named or "vehicle_id" not in frame.columns:
                frame = frame.with_columns(vehicle_id=pl.lit(named or self._only_id(source)))
            samples, rows = to_samples_with(
                table, frame, np.arange(frame.height), source, self._left_out, earliest_us=1
            )
            given, kept = given + frame.height, kept + len(samples)
            if len(samples):
                ids = frame["vehicle_id"].gather(rows).to_arrow()
                writer.write_table(table.to_arrow(ids, samples).select(schema.names).cast(schema))
                stamps = np.unique(samples["time_us"])
                spans += [int(stamps[0]), int(stamps[-1])]
                step_us = step_us or (float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0)
        if not kept:
            raise InputError(f"no row of {name} can be used")
        rate = f" at {1e6 / step_us:.4g} Hz" if step_us else ""
        self._say(
            f"{name}: {kept} row(s){rate}, from {iso_time(min(spans))} to {iso_time(max(spans))}; "
            f"{given - kept} dropped"
        )

    def _left_out(self, text: str) -> None:
        self._warn(f"{text}; left out")

    def _only_id(self, source: str) -> str:
        """A log without ids is of the one vehicle that the others name."""
        ids = set().union(*(part.ids for part in self._parts))
        if len(ids) > 1:
            raise InputError(f"{source}: no column says which of {len(ids)} vehicles it is of")
        return next(iter(ids), "")


def _with_gyro(accel: pl.DataFrame, gyros: Sequence[Part]) -> pl.DataFrame:
    times = accel["time_us"].drop_nulls().to_numpy()
    span_us = (
        times.min(initial=2**62) - LONGEST_GYRO_GAP_US,
        times.max(initial=0) + LONGEST_GYRO_GAP_US,
    )
    near = pl.concat([part.scan() for part in gyros], how="diagonal_relaxed")
    gyro = near.filter(pl.col("time_us").is_between(*span_us)).drop_nulls(AXES["gyro"]).collect()
    by = ["vehicle_id"] if "vehicle_id" in accel.columns and "vehicle_id" in gyro.columns else []
    gyro = gyro.select(*by, "time_us", *AXES["gyro"], at="time_us").sort("time_us")
    joined = accel.drop_nulls("time_us").sort("time_us", maintain_order=True)
    for strategy, suffix in (("backward", ""), ("forward", "_next")):
        joined = joined.join_asof(
            gyro,
            on="time_us",
            by=by or None,
            strategy=strategy,  # type: ignore[arg-type]
            tolerance=LONGEST_GYRO_GAP_US,
            suffix=suffix or "_",
            check_sortedness=False,
        )
    share = ((pl.col("time_us") - pl.col("at")) / (pl.col("at_next") - pl.col("at"))).fill_nan(0)
    blended = (
        pl.coalesce(pl.col(n) + share * (pl.col(f"{n}_next") - pl.col(n)), n, f"{n}_next").alias(n)
        for n in AXES["gyro"]
    )
    return joined.with_columns(blended).drop_nulls("gyro_x")
