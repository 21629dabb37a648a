"""Naming the binary files that cannot be read, with none of their bytes in the message."""

import re
from pathlib import Path

from fleetfuse.schemas.errors import InputError

ROS1, MCAP, SQLITE = b"#ROSBAG V", b"\x89MCAP0\r\n", b"SQLite format 3\0"
ZSTD = b"\x28\xb5\x2f\xfd"
UNPACK, EXPORT = "; unpack it first", "; export it as CSV"
# Patterns for the start of a file, and what the file then is.
KINDS = {
    rb"7z\xbc\xaf\x27\x1c": f"a 7z archive{UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive{UNPACK}",
    rb"\xfd7zXZ\0": f"an xz file{UNPACK}",
    rb"BZh[1-9]1AY&SY": f"a bzip2 file{UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"a Zstandard file{UNPACK}",
    rb"\x04\x22\x4d\x18": f"an LZ4 file{UNPACK}",
    rb".{257}ustar[\0 ][0 ][0\0]": f"a tar archive{UNPACK}",
    rb"\x1f\x8b\x08": f"gzipped twice{UNPACK}",
    rb"PK\x03\x04": "a gzipped zip file or workbook; gunzip it first",
    rb"PK\x07\x08": f"a zip file in several pieces{UNPACK}",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Office file, such as .xls; save it as .xlsx or CSV",
    rb"%PDF-\d": "a PDF document, not a log",
    rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a": "an image, not a log",
    rb"\0\0..ftyp": "a video, not a log",
    rb"\x7fELF": "a program, not a log",
    rb"\x89HDF\r\n": f"an HDF5 file{EXPORT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file{EXPORT}",
    rb"\x93NUMPY": f"a NumPy array{EXPORT}",
    rb"ARROW1\0": "an Arrow or Feather file; save it as Parquet",
    rb"(?:MDF {5}|UnFinMF )\d": f"an ASAM MDF file{EXPORT}",
    rb"ULog\x01\x12\x35": f"a PX4 ULog{EXPORT}",
    rb"[\x0c\x0e].{7}\.FIT": "a Garmin FIT file; export it as GPX or CSV",
}
JUDGED_CHARACTERS = 2**14
MOST_CONTROL_SHARE = 0.02  # a tenth of random bytes are control characters; text has a stray one
LEAST_ASCII_SHARE = 0.25  # whatever its language, a log is mostly digits and separators


def is_named(head: bytes) -> bool:
    """Whether the start of a file proves it to be of a known binary kind, readable or not."""
    return head.startswith((ROS1, MCAP, SQLITE)) or any(re.match(p, head, re.DOTALL) for p in KINDS)


def refuse_binary(path: Path, head: bytes, text: str) -> None:
    """`head` and `text` are the start of the file. Zeros do not count: loggers pad with them."""
    for pattern, kind in KINDS.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{path}: {kind}")
    sample = text.replace("\0", "")[:JUDGED_CHARACTERS]
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", sample))
    in_ascii = len(re.findall(r"[\t-\r -~]", sample))
    is_text = controls <= MOST_CONTROL_SHARE * len(sample)
    if not is_text or in_ascii < LEAST_ASCII_SHARE * len(sample) or (text and not sample):
        raise InputError(f"{path}: a binary file of a kind that is not known{EXPORT}")
