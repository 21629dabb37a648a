"""A log of NMEA or UBX, read into parts."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from fleetfuse.schemas.frames import ROW, Warn
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.logs import sheets
from fleetfuse.schemas.logs.parts import Part
from fleetfuse.schemas.logs.reading import AXES
from fleetfuse.schemas.receivers.framing import Frame, split
from fleetfuse.schemas.receivers.stream import TROUBLES, Receiver
from fleetfuse.schemas.screening import EARLIEST_US


class ReceiverLog(NamedTuple):
    has_ranges: bool
    lack: str = ""  # why it gave nothing, if so


def read_receiver_log(
    file: Path,
    pieces: Iterator[bytes],
    clock_us: int | None,
    new_part: Callable[[str, str], Part],
    say: Callable[[str], None],
    warn: Warn,
) -> ReceiverLog:
    """`clock_us` is a time near the log's, and `new_part` takes a kind and a source."""
    receiver, troubles = Receiver(most_undated=10**6), Counter[str]()
    own = {kind: new_part(kind, str(file)) for kind in ("accel", "gyro", "gnss", "speed")}
    final = has_ranges = False
    while not final:
        final = (piece := next(pieces, None)) is None
        parsed = receiver.feed(piece or b"", clock_us, final)
        troubles += parsed.troubles
        has_ranges |= parsed.has_ranges
        for table, samples in parsed.samples().items():
            kinds = AXES if table == "imu" else {table: list(samples.dtype.names or ())[1:]}
            for kind, names in kinds.items():
                columns = {name: samples[name] for name in ("time_us", *names)}
                frame = pl.DataFrame(columns, nan_to_null=True)
                own[kind].add(frame.with_row_index(ROW, own[kind].rows + 1))
    say(f"{file}\n  NMEA or UBX: {own['gnss'].rows} fix(es)")
    for trouble, count in troubles.items():
        warn(f"{file}: {TROUBLES[trouble]} ({count})")
    if not own["gnss"].rows:
        cause = "no date; give it with --start" if troubles["no_date"] else "no valid fix"
        return ReceiverLog(has_ranges, f"{file}: its GGA, RMC, GNS, GLL or NAV-PVT have {cause}")
    if own["gnss"].first_us < EARLIEST_US:
        warn(
            f"{file}: the date {iso_time(own['gnss'].first_us)[:10]} is probably 1024 weeks "
            "early, and the filter will not take it; give the real date with --start"
        )
    return ReceiverLog(has_ranges)


def receiver_output(path: Path) -> Iterator[bytes] | None:
    """The file's bytes, if they are NMEA or UBX."""
    head, text = sheets.head_of(path)
    if head.startswith(b"PAR1") or re.search(r"^# ?Fix,", text, re.MULTILINE):
        return None

    def pieces() -> Iterator[bytes]:
        with sheets.binary(path) as file:
            while piece := file.read(sheets.HEAD_BYTES):
                yield piece

    if any(isinstance(item, Frame) or item.intact for item in split(head, True)[0]):
        return pieces()
    if split(text.encode(), True)[0]:  # saved again as UTF-16
        return (line.encode() + b"\n" for line in sheets.lines(path))
    return None
