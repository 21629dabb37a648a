"""The serialized messages of a ROS 1 bag, or of a ROS 2 bag's SQLite or MCAP file."""

import bz2
import re
import sqlite3
import tempfile
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import lz4.frame
import zstandard
from mcap import records
from mcap.stream_reader import StreamReader, breakup_chunk
from rosbags import rosbag1

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.readers import archives
from fleetfuse.schemas.logs.readers.binaries import MCAP, ROS1, ZSTD
from fleetfuse.schemas.logs.sheet import sheets

MOST_CHUNK_BYTES = 2**27  # unpacked in one piece; recorders close a chunk after 1 to 4 MiB


class Topic(NamedTuple):
    name: str
    kind: str  # the message's type, as in sensor_msgs/msg/Imu
    encoding: str  # ros1, cdr, or another that is not read


class Message(NamedTuple):
    """Each topic is first announced by a message without content."""

    topic: Topic
    recorded_ns: int = 0
    content: bytes | None = None


def messages(path: Path, kinds: Collection[str], source: Path) -> Iterator[Message]:
    """The messages of those types. `source` is the file that the user gave."""
    with sheets.binary(path) as file:
        head = file.read(len(ROS1))
    with path.open("rb") as file:
        is_packed = head.startswith(ZSTD) or file.read(len(head)) != head
    if is_packed and path == source:
        with tempfile.TemporaryDirectory(prefix="fleetfuse-") as folder:
            _unpack(path, Path(folder, "bag"), head.startswith(ZSTD))
            yield from messages(Path(folder, "bag"), kinds, source)
    elif head.startswith(ROS1):
        yield from _ros1(path, kinds, source)
    elif head.startswith(MCAP):
        yield from _mcap(path, kinds, source)
    else:
        yield from _sqlite(path, kinds, source)


def _unpack(path: Path, target: Path, is_zstd: bool) -> None:
    most = max(archives.RATIO_FROM_BYTES, archives.MOST_RATIO * path.stat().st_size)
    with sheets.binary(path) as file, target.open("wb") as out:
        packed: IO[bytes] = file
        if is_zstd:
            packed = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
        while piece := packed.read(2**20):
            out.write(piece)
            if out.tell() > most:
                raise InputError(
                    f"{path}: it unpacks to over {archives.MOST_RATIO} times its size; "
                    "unpack it first"
                )


def _inflated(method: str, source: Path, packed: bytes) -> bytes:
    """The libraries would unpack a chunk of any size."""
    most = MOST_CHUNK_BYTES + 1
    if method == "zstd":
        content = zstandard.ZstdDecompressor().stream_reader(packed).read(most)
    elif method == "lz4":
        content = lz4.frame.LZ4FrameDecompressor().decompress(packed, most)
    elif method == "bz2":
        content = bz2.BZ2Decompressor().decompress(packed, most)
    else:
        raise InputError(f"{source}: a chunk is compressed by a method that is not known")
    if len(content) > MOST_CHUNK_BYTES:
        raise InputError(f"{source}: a chunk unpacks to over {MOST_CHUNK_BYTES // 2**20} MiB")
    return content


def _ros1(path: Path, kinds: Collection[str], source: Path) -> Iterator[Message]:
    methods = {each: name for name, each in rosbag1.reader.decompressors.items() if name != "none"}
    with rosbag1.Reader(path) as bag:
        for place, chunk in bag.chunks.items():
            if method := methods.get(chunk.decompressor):
                bag.chunks[place] = chunk._replace(decompressor=partial(_inflated, method, source))
        topics = {each.id: Topic(each.topic, each.msgtype, "ros1") for each in bag.connections}
        yield from map(Message, topics.values())
        if wanted := [each for each in bag.connections if each.msgtype in kinds]:
            for connection, recorded_ns, content in bag.messages(wanted):
                yield Message(topics[connection.id], recorded_ns, content)


def _records(file: IO[bytes], source: Path) -> Iterator[records.McapRecord]:
    """In the order of the file, which needs no index."""
    for record in StreamReader(file, emit_chunks=True, record_size_limit=MOST_CHUNK_BYTES).records:
        if not isinstance(record, records.Chunk):
            yield record
        elif record.compression:
            content = _inflated(record.compression, source, record.data)
            yield from breakup_chunk(replace(record, compression="", data=content), True)
        else:
            yield from breakup_chunk(record, True)


def _mcap(path: Path, kinds: Collection[str], source: Path) -> Iterator[Message]:
    schemas: dict[int, str] = {}
    topics: dict[int, Topic] = {}
    with path.open("rb") as file:
        for record in _records(file, source):
            if isinstance(record, records.Schema):
                schemas[record.id] = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", record.name)
            elif isinstance(record, records.Channel):
                kind = schemas.get(record.schema_id, "no schema")
                topics[record.id] = Topic(record.topic, kind, record.message_encoding)
                yield Message(topics[record.id])
            elif isinstance(record, records.Message) and topics[record.channel_id].kind in kinds:
                yield Message(
                    topics[record.channel_id], record.log_time, _plain(record.data, source)
                )


def _sqlite(path: Path, kinds: Collection[str], source: Path) -> Iterator[Message]:
    # A recorder that was cut off leaves its last messages in a write-ahead log.
    has_log = Path(f"{path}-wal").exists()
    address = f"{path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
    with closing(sqlite3.connect(address, uri=True)) as database:
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        if not {"topics", "messages"} <= {name for (name,) in tables}:
            raise InputError(f"{source}: an SQLite database that is no ROS 2 bag; export it as CSV")
        listed = database.execute("SELECT id, name, type, serialization_format FROM topics")
        topics = {int(number): Topic(*map(str, rest)) for number, *rest in listed}
        yield from map(Message, topics.values())
        wanted = ", ".join(str(number) for number in topics if topics[number].kind in kinds)
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({wanted})"
        for number, recorded_ns, content in database.execute(f"{query} ORDER BY id"):
            yield Message(topics[number], recorded_ns, _plain(content, source))


def _plain(content: bytes, source: Path) -> bytes:
    """ROS 2 can compress each message."""
    return _inflated("zstd", source, content) if content.startswith(ZSTD) else content
