"""Opening zip files, workbooks among them, within limits on what they may unpack to."""

import io
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from fleetfuse.schemas.errors import InputError

MAGICS = (b"PK\x03\x04", b"PK\x05\x06")  # a first member, or the end of an empty archive
MOST_MEMBERS = 10_000  # ten logs for each of a thousand vehicles
MOST_UNPACKED_BYTES = 16 * 2**30  # a month of one vehicle's IMU at 100 Hz, as CSV
# A log shrinks about tenfold, and one of constant readings a few hundredfold. Deflate reaches 1030.
MOST_RATIO, RATIO_FROM_BYTES = 500, 2**26
MOST_INDEX_BYTES = 250 * MOST_MEMBERS  # of the list of members, which is parsed in one piece
# Python inflates these in bounded pieces, and never past the size that the index states.
METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
ENCRYPTED = 0x1  # in a member's flags
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)
WORKBOOK_PART = "xl/workbook.xml"
# Documents that are zip files, by a member that each has.
DOCUMENTS = {
    "xl/workbook.bin": "a binary workbook (.xlsb); save it as .xlsx or CSV",
    "META-INF/manifest.xml": "an OpenDocument file; save it as .xlsx or CSV",
    "word/document.xml": "a Word document, not a log",
    "ppt/presentation.xml": "a PowerPoint document, not a log",
}


@dataclass
class Allowance:
    """What one file may unpack to, with the archives that are inside it."""

    path: Path
    most_bytes: int = MOST_UNPACKED_BYTES
    members: int = 0
    size: int = 0

    def spend(self, archive: zipfile.ZipFile) -> None:
        self.members += len(archive.infolist())
        self.size += sum(member.file_size for member in archive.infolist())
        if self.members > MOST_MEMBERS:
            raise InputError(f"{self.path}: it has over {MOST_MEMBERS} members; unpack it")
        if self.size > self.most_bytes:
            raise InputError(
                f"{self.path}: it unpacks to over {self.most_bytes // 2**30} GiB; "
                "give its logs as files of their own"
            )
        if self.size > max(RATIO_FROM_BYTES, MOST_RATIO * self.path.stat().st_size):
            raise InputError(
                f"{self.path}: it unpacks to over {MOST_RATIO} times its size, which no log does"
            )


class _IndexGuard(io.BufferedReader):
    """A file that refuses a long list of members, which `ZipFile` asks for in one read."""

    is_open = False

    def read(self, size: int | None = -1) -> bytes:
        if not self.is_open and (size or 0) > MOST_INDEX_BYTES:
            raise InputError(
                f"{self.name}: it has over {MOST_MEMBERS} members, or their list is over "
                f"{MOST_INDEX_BYTES} bytes; unpack it"
            )
        return super().read(size)


def is_zip(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(MAGICS[0])) in MAGICS
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


@contextmanager
def opened(path: Path) -> Iterator[zipfile.ZipFile]:
    """The archive. Damage that shows while its members are read is an `InputError` too."""
    try:
        with _IndexGuard(io.FileIO(path)) as file, zipfile.ZipFile(file) as archive:
            file.is_open = True
            for member in archive.infolist():
                _check(member, path)
            yield archive
    except DAMAGE:
        raise InputError(
            f"{path}: the zip file is damaged or cut short, or misstates a member's size"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be unpacked: {error.strerror or error}") from None


def _check(member: zipfile.ZipInfo, path: Path) -> None:
    if member.flag_bits & ENCRYPTED:
        raise InputError(f"{path}: it is encrypted; unpack it with its password")
    if member.compress_type not in METHODS:
        raise InputError(f"{path}: it is compressed by another method than Deflate; unpack it")
    if member.header_offset < 0:
        raise zipfile.BadZipFile


def is_archive(path: Path) -> bool:
    """Whether it is a zip file of other files, and no workbook. Other documents are refused."""
    if not is_zip(path):
        return False
    with opened(path) as archive:
        names = set(archive.namelist())
    for name in names & DOCUMENTS.keys():
        raise InputError(f"{path}: {DOCUMENTS[name]}")
    return WORKBOOK_PART not in names


def _inside(name: str) -> PurePosixPath:
    """A member's name as a path that cannot lead out of a folder, on any system."""
    steps = re.split(r"[/\\]", re.sub(r"[\x00-\x1f\x7f:]", "_", name))
    return PurePosixPath(*(step for step in steps if step.strip(". ")))


def unpack(path: Path, folder: Path) -> None:
    """Write the members as plain files, without what file managers add to an archive.

    If `folder` is the archive's own path, it takes the archive's place.
    """
    with opened(path) as archive:
        if folder == path:
            path.unlink()
        folder.mkdir(parents=True)
        for member in archive.infolist():
            name = _inside(member.filename)
            is_litter = any(step.startswith((".", "__MACOSX")) for step in name.parts)
            if member.filename.endswith(("/", "\\")) or is_litter or not name.parts:
                continue
            if (target := folder / name).exists():
                raise InputError(f"{path}: two members have the same name; unpack it")
            target.parent.mkdir(parents=True, exist_ok=True)
            with archive.open(member) as packed, target.open("wb") as file:
                shutil.copyfileobj(packed, file)
