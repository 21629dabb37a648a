"""Walking through XML in any encoding, in bounded memory."""

import codecs
import io
import re
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.sheet import sheets
from fleetfuse.schemas.text import encoding_of

PIECE = 2**16  # characters that are parsed between two checks of the limits
MOST_DEPTH = 200  # elements inside each other; a track needs under 10, and KML's folders add some
MOST_NAMES = 10_000  # different elements and attributes; all of KML has about 300
MOST_TAG_BYTES = 2**21  # of one tag or comment, which the parser holds whole
MOST_TEXT_CHARACTERS = 2**25  # of one element; a line of a day at 10 Hz has 28 million
MOST_ENTITY_CHARACTERS = 100  # enough for a symbol or a name, and too few to fill memory
# Windows writes its own larger character sets under these names.
SUPERSETS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "euc_kr": "cp949"}
ALIASES = {"windows-31j": "cp932", "x-sjis": "cp932", "windows-874": "cp874", "ansi": "cp1252"}
UNICODE_NAMES = ("utf-8", "utf8", "utf-16", "utf16", "utf-32", "ucs-", "unicode")

Attributes = dict[str, str]


def _encoding(path: Path, head: bytes) -> str:
    """What the bytes show, and else what the file declares. Editors leave a declaration stale."""
    shown = encoding_of(head)
    declared = re.match(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]{1,40})""", head)
    if shown != "utf-8-sig" or not declared:
        return shown
    name = declared[1].decode().lower()
    with suppress(UnicodeError):
        if not codecs.getincrementaldecoder("utf-8")().decode(head).isascii():
            return shown
    if name.startswith(UNICODE_NAMES):
        return shown
    name = ALIASES.get(name, name)
    with suppress(LookupError, UnicodeError):
        if declared[0].decode(name, "replace") == declared[0].decode("latin-1"):
            return SUPERSETS.get(codecs.lookup(name).name, name)
    raise InputError(f"{path}: its encoding {name!r} is not known; save the file as UTF-8")


def pieces_of(path: Path) -> Generator[str]:
    """The text, without the white space before it and the padding that a logger leaves after it."""
    with sheets.binary(path) as file:
        encoding = _encoding(path, file.read(sheets.HEAD_BYTES))
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, "replace")
        try:
            piece = text.read(PIECE).lstrip("\ufeff \t\n")
            while piece:
                yield piece.rstrip("\0\x1a")
                piece = text.read(PIECE)
        except UnicodeError:
            raise InputError(f"{path}: not {encoding} text; save the file as UTF-8") from None


class _LocalNames(dict[str, str]):
    def __missing__(self, tag: str) -> str:
        self[tag] = tag.rpartition(":")[2].lower()
        return self[tag]


class Walker:
    """Calls a function for each element, by its name in lower case and without its prefix.

    Prefixes are not resolved, since loggers often forget to declare them.
    """

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._kind = path, kind
        self.parents: list[str] = []  # of the element that starts or ends, outermost first
        self.parser: Any = expat.ParserCreate()
        self._text: list[str] = []

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, line {self.parser.CurrentLineNumber}: {cause}")

    def walk(
        self,
        starts: Mapping[str, Callable[[Attributes], None]],
        ends: Mapping[str, Callable[[], None]],
        leaf: Callable[[str, str], None],
    ) -> None:
        """`leaf` gets the name and the text of each element that is not in `ends`."""
        parents, text, names = self.parents, self._text, _LocalNames()

        def start(tag: str, attributes: Attributes) -> None:
            name = names[tag]
            if name in starts:
                starts[name](attributes)
            parents.append(name)
            text.clear()

        def end(_: str) -> None:
            name = parents.pop()
            if name in ends:
                ends[name]()
            else:
                leaf(name, "".join(text))
            text.clear()

        parser = self.parser
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler = text.append
        parser.EntityDeclHandler = self._check_entity
        parser.AttlistDeclHandler = lambda *_: self.refuse(
            "remove the DOCTYPE, which no track needs"
        )
        self._parse()

    def _parse(self) -> None:
        size = 0
        try:
            for piece in pieces_of(self.path):
                self.parser.Parse(piece, False)
                size += len(piece.encode())
                self._check_limits(size)
            self.parser.Parse("", True)
        except (expat.ExpatError, UnicodeError) as error:
            is_cut = self.parents and re.match("no element|unclosed", str(error))
            cause = "the file ends too soon" if is_cut else str(error).partition(":")[0]
            self.refuse(f"not valid {self._kind}: {cause}")

    def _check_entity(self, name: str, _: int, value: str | None, *__: object) -> None:
        if value is None or len(value) > MOST_ENTITY_CHARACTERS or re.search("[&<%]", value):
            self.refuse(f"the entity {name[:40]!r} is more than a short text; remove the DOCTYPE")

    def _check_limits(self, size: int) -> None:
        if len(self.parents) > MOST_DEPTH:
            self.refuse(f"elements are nested over {MOST_DEPTH} deep")
        if len(self.parser.intern) > MOST_NAMES:
            self.refuse(f"there are over {MOST_NAMES} different elements and attributes")
        if size - self.parser.CurrentByteIndex > MOST_TAG_BYTES:
            self.refuse(f"a tag or comment has over {MOST_TAG_BYTES} bytes")
        if sum(map(len, self._text)) > MOST_TEXT_CHARACTERS:
            self.refuse(f"an element has over {MOST_TEXT_CHARACTERS} characters of text")
