"""Keys and values as the serializers of Confluent's Schema Registry frame them.

    0x00 | schema id: 4 bytes     | Protobuf only: message indexes | payload
    0x01 | schema GUID: 16 bytes  | the same

A serializer may put all but the payload into a header instead. No registry is asked: the topic says
which message a value is, and its first bytes whether it is JSON or Protobuf. Neither starts with
0x00 or 0x01, which would be Protobuf's field 0.
"""

import re
from contextlib import suppress

import msgspec

from fleetfuse.schemas.errors import Refusal

KEY_HEADER, VALUE_HEADER = "__key_schema_id", "__value_schema_id"
PREFIX_BYTES = (5, 17)  # by magic byte
MOST_KEY_BYTES = 2048  # that are parsed; the longest id fits, fully escaped
AVRO_ADVICE = "Avro is not read, since that takes its schema; send JSON or Protobuf"
JSON_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*[{\[]")

# A count of up to 7 and that many varints, or a single 0 for the file's first message. The count is
# zigzag-encoded, and so below the tag of any of our fields. Old Python clients write a plain 1.
_INDEX = rb"[\x80-\xff]{0,4}[\x00-\x7f]"
_INDEXES = re.compile(
    b"|".join([b"\x01" + _INDEX, *(rb"\x%02x(?:%s){%d}" % (2 * n, _INDEX, n) for n in range(8))])
)
_CONTROL = re.compile(rb"[\x00-\x1f]")
_VARINT, _LENGTH_DELIMITED = 0, 2  # Protobuf's wire types


def is_framed(data: bytes) -> bool:
    return bool(data) and data[0] < len(PREFIX_BYTES) and len(data) > PREFIX_BYTES[data[0]]


def _after_indexes(data: bytes, start: int = 0) -> bytes:
    indexes = _INDEXES.match(data, start)
    return data[indexes.end() if indexes else start :]


def payload(framed: bytes) -> bytes:
    """The JSON or Protobuf of a value that `is_framed`."""
    start = PREFIX_BYTES[framed[0]]
    return framed[start:] if JSON_START.match(framed, start) else _after_indexes(framed, start)


def unframed_key(key: bytes, id_in_header: bool) -> bytes:
    """The text in a key that `is_framed`, or whose schema id is in a header. Raises `Refusal`."""
    body = key[PREFIX_BYTES[key[0]] :] if not id_in_header else key
    if len(body) > MOST_KEY_BYTES:
        return body
    texts = (
        _json_key(body),
        _protobuf_key(body if id_in_header else _after_indexes(body)),
        _avro_key(body),
        None if body.startswith((b"{", b"[", b'"')) else body,
    )
    for text in texts:
        if text and not _CONTROL.search(text):
            return text
    raise Refusal(
        "bad_key",
        "the key is framed for a Schema Registry, and is neither a string nor a record of one "
        "field; send the vehicle id alone as the key",
    )


def _json_key(body: bytes) -> bytes | None:
    with suppress(ValueError, RecursionError, msgspec.DecodeError):
        value = msgspec.json.decode(body)
        if isinstance(value, str):
            return value.encode()
        if isinstance(value, dict) and [type(each) for each in value.values()] in ([str], [int]):
            return str(*value.values()).encode()
    return None


def _varint(data: bytes) -> tuple[int, bytes]:
    """The number at the start, or -1 if there is none, and what follows it."""
    number = 0
    for at, byte in enumerate(data[:10]):
        number |= (byte & 0x7F) << 7 * at
        if byte < 0x80:
            return number, data[at + 1 :]
    return -1, data


def _protobuf_key(body: bytes) -> bytes | None:
    """The id in a Protobuf key whose only field is 1, a string or an unsigned number."""
    number, rest = _varint(body[1:])
    if number >= 0 and body[0] == 1 << 3 | _VARINT and not rest:
        return b"%d" % number
    return rest if number == len(rest) and body[0] == 1 << 3 | _LENGTH_DELIMITED else None


def _avro_key(body: bytes) -> bytes | None:
    """A string, or a record of one, is its zigzag-encoded length and its bytes.

    In a union with null, the branch comes first.
    """
    for string in (body, body[1:]) if body.startswith((b"\x00", b"\x02")) else (body,):
        length, text = _varint(string)
        if length == 2 * len(text):
            return text
    return None
