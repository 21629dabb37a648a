"""Which files the paths of a command stand for."""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.readers import archives, json_logs
from fleetfuse.schemas.logs.readers.remarks import printable
from fleetfuse.schemas.logs.sheet import sheets

LOG_SUFFIXES = {".csv", ".tsv", ".txt", ".log", ".dat", ".jsonl", ".ndjson", ".parquet", ".gz"}
LOG_SUFFIXES |= {".nmea", ".nma", ".gga", ".ubx", ".gpx", ".pos", ".obs", ".nav", ".rnx"}
LOG_SUFFIXES |= {".kml", ".kmz", ".zip", ".xlsx", ".xlsm", ".bag", ".db3", ".mcap", ".zstd"}
# A folder's other files are passed over without a word if they have these names or suffixes.
NEVER_INPUT = ("truth", "readme", "sources", "license", "licence")
OTHER_SUFFIXES = {".md", ".pdf", ".html", ".toml", ".yaml", ".yml", ".py", ".sh", ".geojson"}
OTHER_SUFFIXES |= {".osm", ".pbf", ".png", ".jpg", ".jpeg", ".mp4", ".mov", ".db3-wal", ".db3-shm"}
DESCRIPTION = "drive.json"  # of a recorded drive, beside its tables
# Beside other logs, these are mostly the track that was made of them.
FUSED = {f"drive.{suffix}" for suffix in ("parquet", "csv", "jsonl", "json", "gpx", "kml")}
MOST_NESTING = 3  # archives in archives: a KMZ in a vehicle's zip in a fleet's zip
MOST_NAMED = 10  # files in one message
UNPACKED = "unpacked-"  # how the folders that archives are unpacked to begin


def _stem(file: Path) -> str:
    return file.name.lower().partition(".")[0]


def _is_log(file: Path) -> bool:
    if not file.is_file() or _stem(file) in ("", *NEVER_INPUT) or file.name.startswith("~$"):
        return False
    if file.suffix.lower() == ".json":  # which settings and descriptions have too
        return json_logs.has_records(sheets.head_of(file)[1])
    return file.suffix.lower() in LOG_SUFFIXES


def _may_be_log(path: Path) -> bool:
    if not _stem(path) or _stem(path) in NEVER_INPUT or path.name.startswith("~$"):
        return False
    if path.is_dir():  # unless it is what `convert` wrote
        return any(file.suffix.lower() in LOG_SUFFIXES - {".parquet"} for file in path.glob("*"))
    return path.suffix.lower() not in OTHER_SUFFIXES and path.name != DESCRIPTION


def _listed(files: Sequence[Path], folder: Path) -> str:
    names = [printable(str(file.relative_to(folder))) for file in files[:MOST_NAMED]]
    more = len(files) - len(names)
    return ", ".join(names) + (f" and {more} more" if more else "")


def log_files(paths: Sequence[Path], warn: Warn = lambda _: None) -> list[Path]:
    """Each folder is replaced by its logs. `warn` is told of other files that may be logs."""
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        files += _in_folder(path, warn) if path.is_dir() else [path]
    return list({file.resolve(): file for file in files}.values())


def _in_folder(folder: Path, warn: Warn) -> list[Path]:
    inside = sorted(folder.iterdir())
    logs = list(filter(_is_log, inside))
    logs = [file for file in logs if file.name.lower() not in FUSED] or logs
    passed = sorted(filter(_may_be_log, set(inside) - set(logs)))
    advice = f"not read: {_listed(passed, folder)}; give any that is a log by its own path"
    if not logs:
        expected = f"{folder}: expected a folder with imu.parquet and gnss.parquet, or logs"
        raise InputError(f"{expected}; {advice}" if passed else expected)
    if passed:
        warn(f"{folder}: {advice}")
    return logs


def unpacked(files: Sequence[Path], scratch: Path, warn: Warn) -> list[Path]:
    """The same files, with each archive replaced by its logs, which are put under `scratch`."""
    found, remarks = [], []
    for file in files:
        if not archives.is_archive(file):
            found.append(file)
            continue
        folder = Path(tempfile.mkdtemp(prefix=UNPACKED, dir=scratch)) / file.name
        members = _members(file, folder)
        found += (logs := list(filter(_is_log, members)))
        if passed := sorted(set(members) - set(logs)):
            remarks.append(f"{file}: not read, as they seem no logs: {_listed(passed, folder)}")
        elif not logs:
            remarks.append(f"{file}: the archive is empty")
    if not found:
        raise InputError("; ".join(remarks))
    for remark in remarks:
        warn(remark)
    return found


def _members(file: Path, folder: Path) -> list[Path]:
    """An archive inside becomes a folder of its name. Each level is checked before it unpacks."""
    allowance, level = archives.Allowance(file), {file: folder}
    for _ in range(MOST_NESTING):
        for archive in level:
            with archives.opened(archive) as opened:
                allowance.spend(opened)
        for archive, target in level.items():
            archives.unpack(archive, target)
        inner = [each for target in level.values() for each in target.rglob("*")]
        level = {each: each for each in inner if _is_log(each) and archives.is_archive(each)}
        if not level:
            return sorted(filter(Path.is_file, folder.rglob("*")))
    raise InputError(f"{file}: it has archives in archives over {MOST_NESTING} deep; unpack it")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder for `unpacked`. An error that leaves the block is worded by `shown`."""
    with tempfile.TemporaryDirectory(prefix="fleetfuse-") as folder:
        try:
            yield Path(folder)
        except InputError as error:
            raise InputError(shown(str(error), Path(folder))) from None


def shown(text: str, scratch: Path) -> str:
    """A message in which the members of an archive are named as `archive.zip/member`."""
    folder = re.escape(str(scratch / UNPACKED)) + r"\w+" + re.escape(os.sep)
    return re.sub(folder, "", text)
