"""Text files as people save them."""

import codecs

from fleetfuse.schemas.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """A file's encoding, by its byte-order mark or by the zeros that UTF-16 has."""
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    if start[1:64:2].count(0) > len(start[:64]) // 4:
        return "utf-16-le"
    if start[0:64:2].count(0) > len(start[:64]) // 4:
        return "utf-16-be"
    return "utf-8-sig"


def decode_text(content: bytes, name: str) -> str:
    """A file's text, with line feeds for line ends."""
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
