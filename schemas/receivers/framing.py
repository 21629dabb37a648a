"""Finding the sentences and frames in a stream of bytes, whatever else is between them.

The decoders here are our own because the worker has about 100 µs for each second of a vehicle,
and pynmeagps and pyubx2 take half of that for one sentence or frame.
"""

import re
from functools import lru_cache

import msgspec

from fleetfuse.schemas.receivers.checksums import Checksums
from fleetfuse.schemas.receivers.nmea import FORMS, Sentence
from fleetfuse.schemas.receivers.output import ParsedOutput

MOST_SENTENCE_BYTES = 1024  # the standard says 82, but PUBX,03 lists every satellite
MOST_PAYLOAD_BYTES = 8192  # of a UBX frame, so that a false start is not waited for long
SYNC = b"\xb5\x62"

_FIELDS = rb',[^$*"\x00-\x1f\x7f-\xff]{0,%d}' % MOST_SENTENCE_BYTES
_END = rb"\*([0-9A-Fa-f]{2})[\r\n]*"
# Most sentences are GSV, which is not used, so a run of them is passed in one match.
_SATELLITES = rb"[A-OQ-Z][A-Z]GSV%s\*[0-9A-Fa-f]{2}[\r\n]*" % _FIELDS
_SENTENCE = rb"((PUBX,\d\d|[A-Z][A-Z0-9]{3,9})%s)(?:%s)?" % (_FIELDS, _END)
_START = re.compile(rb"\$(?:(%s(?:\$%s){0,31})|%s)|%s" % (*[_SATELLITES] * 2, _SENTENCE, SYNC))
_UNFINISHED_START = re.compile(rb"(?:\$[A-Z0-9]{0,10}|\xb5)\Z")
_LONGEST_START = 11  # bytes that `_UNFINISHED_START` can match
_UNFINISHED_CHECKSUM = re.compile(rb"(?:\*[0-9A-Fa-f]?)?\Z")
_SIGNS = re.compile(rb"\$(?:[A-Z]{5}|PUBX),|%s|\$[A-Z]{0,5}\Z|\A\xb5\Z" % SYNC)
_BLANKS = b" \t\r\n"


class Frame(msgspec.Struct):
    kind: bytes  # class and id
    payload: bytes


def is_receiver_output(data: bytes) -> bool:
    return _SIGNS.search(data) is not None


@lru_cache(256)
def _address_and_kind(written: bytes) -> tuple[str, str]:
    """A standard address is a talker and a kind. A maker's own starts with P."""
    address = written.decode()
    return address, address[2:] if len(address) == 5 and address[0] != "P" else address


def _is_whole(sentence: Sentence, match: re.Match[bytes]) -> bool:
    """Of a sentence without a checksum, which may be the start of one that had it."""
    has_its_fields = len(sentence.fields) >= FORMS[sentence.kind].fields
    checksum_is_cut = match.string.startswith(b"*", match.end())
    return has_its_fields and not checksum_is_cut and len(match[0]) <= MOST_SENTENCE_BYTES


def split(data: bytes, parsed: ParsedOutput, final: bool) -> tuple[list[Sentence | Frame], bytes]:
    """The whole frames, the sentences that are used, and the unfinished tail unless `final`."""
    found: list[Sentence | Frame] = []
    at, checksums = 0, Checksums(data)
    while match := _START.search(data, at):
        start, after = match.span()
        if start > at:
            parsed.stray_bytes += len(data[at:start].translate(None, _BLANKS))
        at = after
        satellites, body, written, checksum = match.groups()
        if satellites:
            parsed.unused["GSV"] += satellites.count(b"*")
        elif body:
            if not (checksum or final) and _UNFINISHED_CHECKSUM.match(data, after):
                return found, data[start:]
            address, kind = _address_and_kind(written)
            if kind not in FORMS:
                parsed.unused[kind] += 1
            elif checksum:
                intact = checksums.parity(start + 1, start + 1 + len(body)) == int(checksum, 16)
                found.append(Sentence(address, kind, body.decode().split(","), intact))
            elif _is_whole(
                bare := Sentence(address, kind, body.decode().rstrip().split(",")), match
            ):
                parsed.troubles["no_checksum"] += 1
                found.append(bare)
            else:
                parsed.troubles["cut_short"] += 1
        else:
            size = int.from_bytes(data[after + 2 : after + 4], "little")
            end = after + 4 + size
            is_possible, is_there = size <= MOST_PAYLOAD_BYTES, end + 2 <= len(data)
            if is_possible and not is_there and not final:
                return found, data[start:]
            if is_possible and is_there and checksums.fletcher(after, end) == data[end : end + 2]:
                found.append(Frame(data[after : after + 2], data[after + 4 : end]))
                at = end + 2
            else:
                parsed.troubles["bad_frame"] += 1
    unfinished = _UNFINISHED_START.search(data, max(at, len(data) - _LONGEST_START))
    kept = unfinished.start() if unfinished and not final else len(data)
    parsed.stray_bytes += len(data[at:kept].translate(None, _BLANKS))
    return found, data[kept:]
