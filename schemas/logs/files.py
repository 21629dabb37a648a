"""Which files the paths of a command stand for."""

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.frames import Warn
from fleetfuse.schemas.logs import archives

NEVER_INPUT = ("truth", "drive", "readme", "sources", "license", "licence")
LOG_SUFFIXES = {".csv", ".tsv", ".txt", ".log", ".dat", ".jsonl", ".ndjson", ".parquet", ".gz"}
LOG_SUFFIXES |= {".nmea", ".nma", ".gga", ".ubx", ".gpx", ".pos", ".obs", ".nav", ".rnx"}
LOG_SUFFIXES |= {".kml", ".kmz", ".zip"}
MOST_NESTING = 3  # archives in archives: a KMZ in a vehicle's zip in a fleet's zip
UNPACKED = "unpacked-"  # how the folders that archives are unpacked to begin


def _is_log(file: Path) -> bool:
    is_other = file.name.lower().startswith((".", *(f"{name}." for name in NEVER_INPUT)))
    return file.is_file() and file.suffix.lower() in LOG_SUFFIXES and not is_other


def log_files(paths: Sequence[Path], warn: Warn = lambda _: None) -> list[Path]:
    """Each folder is replaced by its logs. `warn` is told of other files that might be logs."""
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        inside = list(filter(_is_log, sorted(path.iterdir()))) if path.is_dir() else []
        if path.is_dir() and not inside:
            raise InputError(
                f"{path}: expected a folder with imu.parquet and gnss.parquet, or logs"
            )
        files += inside or [path]
    return list({file.resolve(): file for file in files}.values())


def unpacked(files: Sequence[Path], scratch: Path, warn: Warn) -> list[Path]:
    """The same files, with each archive replaced by its logs, which are put under `scratch`."""
    found = []
    for file in files:
        if archives.is_archive(file):
            folder = Path(tempfile.mkdtemp(prefix=UNPACKED, dir=scratch)) / file.name
            with archives.opened(file) as archive:
                archives.Allowance(file).spend(archive)
            archives.unpack(file, folder)
            found += filter(_is_log, sorted(folder.rglob("*")))
        else:
            found.append(file)
    return found


def shown(text: str, scratch: Path) -> str:
    """A message in which the members of an archive are named as `archive.zip/member`."""
    folder = re.escape(str(scratch / UNPACKED)) + r"\w+" + re.escape(os.sep)
    return re.sub(folder, "", text)
