"""Small tables as tracking platforms export them, and what `convert` makes of them."""

import re
import shlex
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import polars as pl

from fleetfuse.schemas.logs.conversion import Conversion
from fleetfuse.schemas.logs.hints import Hints

START = datetime(2025, 3, 24, 14, tzinfo=UTC)
STEP = 9e-5  # degrees of latitude in 10 m


class Converted(NamedTuple):
    tables: dict
    said: str
    warned: str

    @property
    def gnss(self):
        return self.tables["gnss"]

    @property
    def ids(self):
        return dict(self.gnss["vehicle_id"].value_counts().iter_rows())


def times(count=12, seconds=1, start=START):
    return [start + timedelta(seconds=n * seconds) for n in range(count)]


def track(count=12, seconds=1, lat=48.0, lon=11.0, start=START):
    """Northwards at 10 m/s."""
    return {
        "time": [time.isoformat() for time in times(count, seconds, start)],
        "lat": [round(lat + n * seconds * STEP, 7) for n in range(count)],
        "lon": [lon] * count,
    }


def fleet(header, names, apart=0.5):
    """The tracks of several vehicles, with their rows in order of time."""
    tracks = (track(lat=48 + n * apart) | {header: name} for n, name in enumerate(names))
    return pl.concat(map(pl.DataFrame, tracks)).sort("time", maintain_order=True)


def run(out, *paths, **hints):
    said, warned = [], []
    names = Conversion(Hints(**hints), said.append, warned.append).run(paths, out)
    tables = {name: pl.read_parquet(out / f"{name}.parquet") for name in names}
    return Converted(tables, "\n".join(said), "\n".join(warned))


def read(folder, *logs, **hints):
    """Each log is a text, or the columns of a CSV."""
    paths = [folder / f"log{n}.csv" for n in range(len(logs))]
    for path, log in zip(paths, logs, strict=True):
        text = log if isinstance(log, str) else pl.DataFrame(log).write_csv()
        path.write_text(text, "utf-8")
    return run(folder / "out", *paths, **hints)


def advised_formats(error):
    words = shlex.split(re.search("--time-format (.*)", str(error))[1])
    return [word for word in words if word != "or"]
