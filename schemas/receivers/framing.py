"""Finding the sentences and frames in a stream of bytes, whatever else is between them.

The decoders here are our own because the worker has about 100 µs for each second of a vehicle,
and pynmeagps and pyubx2 take half of that for one sentence or frame.
"""

import itertools
import re
from functools import reduce
from operator import xor
from typing import NamedTuple

MOST_SENTENCE_BYTES = 256  # the standard says 82, and receivers with more digits ignore it
MOST_PAYLOAD_BYTES = 8192  # of a UBX frame, so that a false start is not waited for long
SYNC = b"\xb5\x62"

_BODY = rb"[^$*\x00-\x1f\x7f-\xff]{0,%d}" % MOST_SENTENCE_BYTES
_START = re.compile(
    rb"\$(..(?:GGA|RMC|GNS|GLL|GST|VTG|GSA|HDT|ZDA),%s)\*([0-9A-Fa-f]{2})|%s" % (_BODY, SYNC)
)
_UNFINISHED = re.compile(rb"(?:\$%s(?:\*[0-9A-Fa-f]?)?|\xb5)\Z" % _BODY)
_SIGNS = re.compile(rb"\$[A-Z]{5},|%s|\$[A-Z]{0,5}\Z|\A\xb5\Z" % SYNC)


class Sentence(NamedTuple):
    fields: list[str]  # the first is its type, without the talker
    intact: bool


class Frame(NamedTuple):
    kind: bytes  # class and id
    payload: bytes


def is_receiver_output(data: bytes) -> bool:
    return _SIGNS.search(data) is not None


def fletcher(content: bytes) -> bytes:
    return bytes((sum(content) & 0xFF, sum(itertools.accumulate(content)) & 0xFF))


def split(data: bytes, final: bool = False) -> tuple[list[Sentence | Frame], bytes]:
    """The whole sentences and frames, and the unfinished tail, which is not kept if `final`."""
    found: list[Sentence | Frame] = []
    at, allowance = 0, 4 * len(data) + 8 * MOST_PAYLOAD_BYTES
    while match := _START.search(data, at):
        at = match.end()
        if match[1]:
            intact = reduce(xor, match[1]) == int(match[2], 16)
            found.append(Sentence(match[1][2:].decode("latin-1").split(","), intact))
            continue
        size = int.from_bytes(data[at + 2 : at + 4], "little")
        end = at + 4 + size
        if size > MOST_PAYLOAD_BYTES or size > allowance:
            continue
        if end + 2 > len(data):
            if not final:
                return found, data[match.start() :]
        elif fletcher(data[at:end]) == data[end : end + 2]:
            found.append(Frame(data[at : at + 2], data[at + 4 : end]))
            at = end + 2
        else:
            allowance -= size  # so that a stream of false starts takes linear time
    tail = _UNFINISHED.search(data, max(at, len(data) - MOST_SENTENCE_BYTES - 4))
    return found, tail[0] if tail and not final else b""
