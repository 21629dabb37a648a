"""The records of a JSON file, read in bounded memory however the file is laid out."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.sheet import sheets
from fleetfuse.schemas.text import encoding_of

MOST_DEPTH = 100  # of objects and arrays in each other; exports have under ten
MOST_RECORD_CHARACTERS = 8_000_000  # of one element of an array, which is parsed in one piece
MOST_KEY_CHARACTERS = 1000  # of a column's name, with the keys above it
READ_CHARACTERS = 2**20
_COMMENTS = rf"(?:\s*(?:{sheets.COMMENT}).*\n)*+"
_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_DECODER = json.JSONDecoder(parse_constant=lambda _: None)  # NaN and Infinity are missing values


class Item(NamedTuple):
    """An element of the array under `keys`, or else the plain value that is under them."""

    keys: tuple[str, ...]
    line: int
    value: Any
    is_element: bool = True


def too_deep(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: the JSON is nested over {MOST_DEPTH} deep")


def too_long_key(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: a key has over {MOST_KEY_CHARACTERS} characters")


def _content(text: str) -> str:
    return re.sub(rf"\A{_COMMENTS}\s*", "", re.sub(r"\r\n?", "\n", text))


def is_json(text: str) -> bool:
    """Whether a file that starts so is JSON. A bracket alone may begin a title or a header."""
    return bool(re.match(r'\{|\[\s*(?:\{|\]\s*$|\[\s*[-\d"\[{])|\[{3}', _content(text)))


def items(path: Path, text: str) -> Iterator[Item]:
    """`text` is the start of the file."""
    content = _content(text)
    try:
        first, end = _DECODER.raw_decode(content)
    except (ValueError, RecursionError):
        first, end = None, 0
    is_object = isinstance(first, dict)
    is_sequence = is_object and bool(content[end:].strip("\x1a \t\n"))
    if is_sequence and "\n" not in content[:end] and re.match(r"[ \t]*\n", content[end:]):
        yield from _lines(path)
        return
    with sheets.binary(path) as file:
        encoding = encoding_of(file.read(64))
        file.seek(0)
        scanner = _Scanner(io.TextIOWrapper(file, encoding, "fleetfuse.windows"), path)
        yield from scanner.items(is_sequence)


def _lines(path: Path) -> Iterator[Item]:
    decode = msgspec.json.Decoder(dict[str, Any]).decode
    for number, line in enumerate(sheets.lines(path), 1):
        try:
            yield Item((), number, decode(line))
        except (msgspec.DecodeError, RecursionError):
            if not re.match(rf'[\s\ufeff,;|"]*$|[\s"]*(?:{sheets.COMMENT})', line):
                yield Item((), number, _lenient(line, path, number))


def _lenient(line: str, path: Path, number: int) -> dict[str, Any]:
    """A line that strict JSON forbids, such as one with NaN."""
    cause = "it is another kind of value"
    try:
        if isinstance(record := _DECODER.decode(line.lstrip("\ufeff")), dict):
            return record
    except RecursionError:
        raise too_deep(path, number) from None
    except ValueError as error:
        cause = _cause(error)
    raise InputError(f"{path}, line {number}: not one whole JSON object: {cause}")


def _cause(error: ValueError) -> str:
    if isinstance(error, json.JSONDecodeError):
        return (error.msg[0].lower() + error.msg[1:]).removesuffix(" at").removesuffix(" starting")
    return "a number has too many digits"


class _Scanner:
    """Steps through the outer objects and arrays, and leaves each element to `json`."""

    def __init__(self, file: io.TextIOBase, path: Path) -> None:
        self._file, self._path = file, path
        self._text, self._at, self._line = file.read(READ_CHARACTERS), 0, 1
        self._keys = 0  # how many the outer objects have had
        self._pass(re.compile(_COMMENTS))

    def items(self, is_sequence: bool) -> Iterator[Item]:
        """Objects that follow each other are records, and an object alone holds them."""
        if self._next() == "{" and not is_sequence:
            yield from self._object(())
            if self._next():
                raise self._invalid("more follows the first object; put them all in an array")
        while sign := self._next():
            if sign == "[":
                yield from self._array(())
            else:
                yield Item((), self._line, self._value())
            self._takes(",")

    def _object(self, keys: tuple[str, ...]) -> Iterator[Item]:
        if len(keys) >= MOST_DEPTH:
            raise too_deep(self._path, self._line)
        self._takes("{")
        while not self._takes("}"):
            if self._next() != '"':
                raise self._invalid("expecting a key in double quotes")
            inner = (*keys, self._value())
            if sum(map(len, inner)) > MOST_KEY_CHARACTERS:
                raise too_long_key(self._path, self._line)
            self._keys += 1
            sheets.check_width(self._keys, str(self._path))
            if not self._takes(":"):
                raise self._invalid("expecting ':'")
            if (sign := self._next()) == "{":
                yield from self._object(inner)
            elif sign == "[":
                yield from self._array(inner)
            else:
                yield Item(inner, self._line, self._value(), is_element=False)
            self._comma_or("}")

    def _array(self, keys: tuple[str, ...]) -> Iterator[Item]:
        self._takes("[")
        while not self._takes("]"):
            yield Item(keys, self._line, self._value())
            self._comma_or("]")

    def _comma_or(self, closing: str) -> None:
        if not self._takes(",") and self._next() != closing:
            raise self._invalid(f"expecting ',' or '{closing}'")

    def _value(self) -> Any:
        """A value that reaches the end of what was read may go on, so it is tried again."""
        size = READ_CHARACTERS
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
                if self._text[end : end + 3].strip(".eE+-") or not self._read(size):
                    self._move(min(end, len(self._text)))
                    return value
            except RecursionError:
                raise too_deep(self._path, self._line) from None
            except ValueError as error:
                at = getattr(error, "pos", self._at)
                may_go_on = "Unterminated" in str(error) or at > len(self._text) - len("-Infinity")
                if not (may_go_on and self._read(size)):
                    self._move(at)
                    raise self._invalid(_cause(error)) from None
            size *= 4

    def _read(self, size: int) -> bool:
        room = MOST_RECORD_CHARACTERS + 1 - (len(self._text) - self._at)
        if room <= 0:
            raise InputError(
                f"{self._path}, line {self._line}: one element has over {MOST_RECORD_CHARACTERS} "
                "characters; write each sample as an element of the outermost array"
            )
        if more := self._file.read(min(size, room)):
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _pass(self, pattern: re.Pattern[str]) -> None:
        if found := pattern.match(self._text, self._at):
            self._move(found.end())

    def _next(self) -> str:
        """The next character that is no space, or nothing at the end of the file."""
        self._pass(_SPACE)
        while self._at == len(self._text) and self._read(READ_CHARACTERS):
            self._pass(_SPACE)
        return self._text[self._at : self._at + 1]

    def _takes(self, sign: str) -> bool:
        is_next = self._next() == sign
        self._at += is_next
        return is_next

    def _invalid(self, cause: str) -> InputError:
        cause = cause if self._next() else "the file is cut short"
        return InputError(f"{self._path}, line {self._line}: not valid JSON: {cause}")
