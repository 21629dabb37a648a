"""The container of everything that is saved: a version, a checksum, and named fields.

"FLEETFUSE" | version: 2 bytes, big-endian | CRC-32 of the body: 4 bytes | body: MessagePack
"""

import struct
import zlib
from typing import Any

import msgspec

from fleetfuse.schemas.errors import FleetfuseError, InputError

Saved = dict[str, Any]  # what a container holds, or a part of it: values by their stored keys

MAGIC = b"FLEETFUSE"
VERSION = 1
_HEADER = struct.Struct(f">{len(MAGIC)}sHI")


class DamageError(InputError):
    """A saved state that fails its checksum."""


def _checksum(version: int, body: memoryview) -> int:
    return zlib.crc32(body, version)  # seeded, so that a damaged version is seen as damage


def _with_header(sealed: bytearray) -> bytearray:
    checksum = _checksum(VERSION, memoryview(sealed)[_HEADER.size :])
    _HEADER.pack_into(sealed, 0, MAGIC, VERSION, checksum)
    return sealed


def seal(content: Any) -> bytearray:
    sealed = bytearray(_HEADER.size)
    msgspec.msgpack.Encoder().encode_into(content, sealed, _HEADER.size)
    return _with_header(sealed)


class Draft:
    """A small mapping with one large value, which is encoded at once and never copied again."""

    def __init__(self, key: str, value: Any) -> None:
        self._sealed = bytearray(_HEADER.size)
        msgspec.msgpack.Encoder().encode_into({key: value}, self._sealed, _HEADER.size)

    def seal(self, others: dict[str, Any]) -> bytearray:
        """MessagePack keeps the size of a mapping of up to 15 entries in its first byte."""
        self._sealed += msgspec.msgpack.encode(others)[1:]
        self._sealed[_HEADER.size] += len(others)
        return _with_header(self._sealed)


def unseal(sealed: bytes | bytearray | memoryview, name: str) -> Any:
    if len(sealed) < _HEADER.size:
        raise DamageError(f"{name} is damaged: it is cut short")
    magic, version, checksum = _HEADER.unpack_from(sealed)
    body = memoryview(sealed)[_HEADER.size :]
    if magic != MAGIC or checksum != _checksum(version, body):
        raise DamageError(f"{name} is damaged: its checksum is wrong")
    if version > VERSION:
        raise FleetfuseError(
            f"{name} has format {version} and this release reads up to {VERSION}; upgrade fleetfuse"
        )
    return msgspec.msgpack.decode(body)
