"""Opening what an earlier release stored, with the commands and the documented container alone."""

import logging
import struct
import tarfile
import zlib
from pathlib import Path
from unittest import mock

import msgspec
from typer.testing import CliRunner

from fleetfuse.streams.cli import app

HEADER = struct.Struct(">9sHI")  # FLEETFUSE, the version, and a CRC-32 seeded with it


def unpacked(name, folder):
    with tarfile.open(Path(__file__).with_name(name)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def command(*arguments):
    """Its output. It runs in this process, which has the filter loaded already."""
    with mock.patch.object(logging.root, "handlers", []):  # which a command replaces
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def decoded(saved):
    return msgspec.msgpack.decode(saved[HEADER.size :])


def encoded(content):
    body = msgspec.msgpack.encode(content)
    return HEADER.pack(b"FLEETFUSE", 1, zlib.crc32(body, 1)) + body
