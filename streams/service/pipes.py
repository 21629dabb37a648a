"""What a supervisor and its workers tell each other, over each worker's stdin and stdout."""

import asyncio
import pickle
import struct
from enum import IntEnum
from typing import BinaryIO, NamedTuple

from prometheus_client import Metric

from fleetfuse.streams.runtime.settings import Settings

_LENGTH = struct.Struct("<I")


class Stage(IntEnum):
    """How far a worker has come. Only `IDLE` can go back, to `JOINING`."""

    STARTING = 0
    COMPILED = 1
    JOINING = 2  # or working
    IDLE = 3  # for as long as `--until-idle` asks
    COMMITTED = 4  # for the last time


class Start(NamedTuple):
    """The first order. Settings hold secrets, and so go on no command line."""

    number: int  # from 1
    settings: Settings
    until_idle: float | None


class Stages(NamedTuple):
    """Of all the workers."""

    least: Stage
    most: Stage


class Scrape:
    """Asks for `Scraped`."""


class Stop:
    """Commit and exit."""


class Scraped(NamedTuple):
    families: list[Metric]


class Health(NamedTuple):
    not_ready: str  # why, or empty
    loop_seconds: float  # since the main loop's last turn


class Failure(NamedTuple):
    """A `FleetfuseError` that ended the worker."""

    text: str
    is_input_error: bool
    is_connect_error: bool


Order = Start | Stages | Scrape | Stop
Report = Stage | Scraped | Health | Failure


def packed(message: Order | Report) -> bytes:
    body = pickle.dumps(message)
    return _LENGTH.pack(len(body)) + body


def read_order(pipe: BinaryIO) -> Order | None:
    """None once the supervisor is gone."""
    try:
        (size,) = _LENGTH.unpack(pipe.read(_LENGTH.size))
        order: Order = pickle.loads(pipe.read(size))
    except (struct.error, EOFError, pickle.UnpicklingError):
        return None
    return order


async def read_report(pipe: asyncio.StreamReader) -> Report | None:
    """None once the worker is gone."""
    try:
        (size,) = _LENGTH.unpack(await pipe.readexactly(_LENGTH.size))
        report: Report = pickle.loads(await pipe.readexactly(size))
    except asyncio.IncompleteReadError:
        return None
    return report
