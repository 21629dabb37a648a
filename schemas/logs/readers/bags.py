"""ROS 1 bags, ROS 2 bags and MCAP: one topic is chosen for each sensor, and read as a sheet."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers.bag_topics import (
    ACCEL,
    FIX,
    GYRO,
    KINDS,
    SIDEWAYS,
    SPEED,
    TIME,
    Samples,
)
from fleetfuse.schemas.logs.readers.binaries import MCAP, ROS1, SQLITE, ZSTD
from fleetfuse.schemas.logs.readers.remarks import printable, useless
from fleetfuse.schemas.logs.readers.spool import Spool
from fleetfuse.schemas.logs.sheet.sheets import Sheet

LIBRARIES = ("rosbags", "mcap", "lz4", "zstandard")
COMPRESSED_SUFFIXES = (".db3.zstd", ".mcap.zstd")  # of a ROS 2 bag that is compressed by file
MOST_TOPICS = 5000  # a self-driving car has about a thousand
# Each sensor's columns, by the role with which --column chooses its topic.
SENSORS = {"lat": FIX, "accel_x": ACCEL, "gyro_x": GYRO, "wheel_speed": SPEED}
# Words in a topic's name.
MEASURED = "raw|wheel|encoder"
DERIVED = "filter|ekf|ukf|fuse|fusion|estimat|smooth|locali[sz]|slam|visual|lidar|camera|truth"
COMMANDED = "cmd|command|setpoint|target|desired|goal|teleop|joy"
OF_A_RECEIVER = "gps|gnss|fix|navsat"
MOST_SIDEWAYS = 0.3  # of the forward speed, as RMS; a twist with more is in a map's frame
REPAIRS = {ROS1: "rosbag reindex", MCAP: "mcap recover"}


def is_bag(path: Path, head: bytes) -> bool:
    is_compressed = head.startswith(ZSTD) and path.name.lower().endswith(COMPRESSED_SUFFIXES)
    return is_compressed or head.startswith((ROS1, MCAP, SQLITE))


def sheets_of(path: Path, head: bytes, hints: Hints) -> list[Sheet]:
    if not all(map(find_spec, LIBRARIES)):
        raise InputError(
            f"{path}: a ROS bag needs rosbags and mcap; in the checkout, run pip install '.[ros]'"
        )
    try:
        kinds, topics = _read(path)
    except InputError:
        raise
    except Exception:  # the libraries let damage out as whatever it trips, down to assertions
        repair = next(
            (f"; try {how}" for magic, how in REPAIRS.items() if head.startswith(magic)), ""
        )
        raise InputError(f"{path}: the bag is damaged, cut short or encrypted{repair}") from None
    chosen = _chosen(topics, hints)
    used = {topic.name: topic for topic in chosen.values()}
    by_name = {topic.name: topic for topic in topics}
    unused = [
        _account(name, kinds[name], by_name.get(name), topics) for name in kinds if name not in used
    ]
    if not chosen:
        has = "; ".join(sorted(unused, key=lambda text: "--column" not in text)[:20]) or "none"
        return [useless(str(path), f"no topic has an IMU, fixes or speed (it has {has})")]
    found = [
        _sheet(path, topic, [role for role in chosen if chosen[role] is topic], hints)
        for topic in used.values()
    ]
    found[0].unused += unused
    return found


def _read(path: Path) -> tuple[dict[str, str], list[Samples]]:
    """The type of every topic, and the samples of those that can be read."""
    from rosbags.typesys import Stores, get_typestore

    from fleetfuse.schemas.logs.readers import bag_storage

    # These types are the same in every release, so the bag's own definitions are not needed.
    decoders: dict[str, Callable[[bytes, str], Any]] = {
        "ros1": get_typestore(Stores.ROS1_NOETIC).deserialize_ros1,
        "cdr": get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr,
    }
    kinds: dict[str, str] = {}
    samples: dict[tuple[str, str], Samples] = {}
    spool = Spool()
    for (name, kind, encoding), recorded_ns, content in bag_storage.messages(path, KINDS, path):
        if content is None:
            kinds[name] = kind if encoding in decoders else f"{kind} as {encoding}"
            if len(kinds) > MOST_TOPICS:
                raise InputError(f"{path}: it has over {MOST_TOPICS} topics")
        elif encoding in decoders:
            if (name, kind) not in samples:
                samples[name, kind] = Samples(name, kind, spool)
            samples[name, kind].add(decoders[encoding](content, kind), recorded_ns)
    for topic in samples.values():
        topic.flush()
    return dict(sorted(kinds.items())), list(samples.values())


def _doubt(topic: Samples, topics: list[Samples]) -> str:
    """Why a twist is probably not the speed of the wheels, if it is not."""
    if SIDEWAYS not in topic.energy:
        return ""
    receivers = {each.frame_id for each in topics if each.kind.headers == FIX}
    is_at_antenna = topic.frame_id in receivers and not re.match("/?base|$", topic.frame_id)
    if re.search(COMMANDED, topic.name.lower()):
        return "a command"
    if is_at_antenna or re.search(OF_A_RECEIVER, topic.name.lower()):
        return "a receiver's velocity"
    if topic.energy[SIDEWAYS] > MOST_SIDEWAYS**2 * topic.energy[SPEED[0]]:
        return "not in the vehicle's frame"
    return "" if topic.energy[SPEED[0]] else "always zero"


def _chosen(topics: list[Samples], hints: Hints) -> dict[str, Samples]:
    """Names decide, and not counts, so that all the files of a split bag choose alike."""
    chosen: dict[str, Samples] = {}

    def rank(headers: tuple[str, ...], topic: Samples) -> tuple[Any, ...]:
        name, space = topic.name.lower(), topic.name.strip("/").split("/")[0]
        return (
            not any(topic.energy[header] for header in headers),
            topic not in chosen.values(),
            not (topic.energy.get(ACCEL[0]) and topic.energy.get(GYRO[0])),
            bool(re.search(DERIVED, name)),
            all(each.name.strip("/").split("/")[0] != space for each in chosen.values()),
            not re.search(MEASURED, name),
            name,
        )

    for role, headers in SENSORS.items():
        offered = [topic for topic in topics if topic.filled[headers[0]]]
        named = [topic for topic in offered if topic.name == hints.columns.get(role)]
        if fit := named or [topic for topic in offered if not _doubt(topic, topics)]:
            chosen[role] = min(fit, key=partial(rank, headers))
    return chosen


def _account(name: str, kind: str, topic: Samples | None, topics: list[Samples]) -> str:
    """A topic that is not used, and how it could be."""
    name, remarks = printable(name), [printable(kind.replace("/msg/", "/"))]
    if topic:
        roles = [role for role, headers in SENSORS.items() if topic.filled[headers[0]]]
        remarks += filter(None, [_doubt(topic, topics)] if roles else topic.omitted())
        remarks += [f"--column {role}={name} uses it" for role in roles[:1]]
    return f"topic {name} ({', '.join(remarks)})"


def _sheet(path: Path, topic: Samples, roles: list[str], hints: Hints) -> Sheet:
    """Where --column chose the topic, its name is that column's header."""
    columns = [header for role in roles for header in SENSORS[role] if topic.filled[header]]
    named = [SENSORS[role][0] for role in roles if hints.columns.get(role) == topic.name]
    renamed = dict.fromkeys(named[:1], topic.name)

    def batches() -> Iterator[pl.DataFrame]:
        return (frame.select(ROW, TIME, *columns).rename(renamed) for frame in topic.frames())

    headers = [TIME, *(renamed.get(header, header) for header in columns)]
    source = f"{path} ({printable(topic.name)})"
    sheet = Sheet(source, headers, batches, left_out=topic.omitted())
    if not topic.filled[TIME]:
        sheet.unused.append("the stamps, which are zero or absent; the times of recording stand in")
    return sheet
