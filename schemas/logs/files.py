"""Which files the paths of a command stand for."""

from collections.abc import Sequence
from pathlib import Path

from fleetfuse.schemas.errors import InputError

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
