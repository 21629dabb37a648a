"""A log of NMEA or UBX, read into parts."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import Warn
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.logs.assembly.parts import Part
from fleetfuse.schemas.logs.columns.reading import AXES
from fleetfuse.schemas.logs.readers import binaries
from fleetfuse.schemas.logs.sheet import sheets
from fleetfuse.schemas.receivers import ubx
from fleetfuse.schemas.receivers.dates import ROLLOVER_REACH_US, ROLLOVER_US
from fleetfuse.schemas.receivers.framing import Frame, split
from fleetfuse.schemas.receivers.nmea import Sentence
from fleetfuse.schemas.receivers.output import LOST_FIXES, TROUBLES, ParsedOutput
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.schemas.screening import EARLIEST_US

MOST_KINDS = 60  # of unused sentences and frames that are listed by name
OTHER_KINDS = "others"
FIRST_LOOK_BYTES = 2048  # which mostly show what a log is, and spare splitting all of its head


class ReceiverLog(NamedTuple):
    has_ranges: bool
    lack: str = ""  # why it gave nothing, if so


class _Tally:
    """All that was left out of one log."""

    def __init__(self) -> None:
        self.troubles, self.unused = Counter[str](), Counter[str]()
        self.stray_bytes, self.has_ranges = 0, False

    def add(self, parsed: ParsedOutput) -> None:
        self.troubles += parsed.troubles
        self.stray_bytes += parsed.stray_bytes
        self.has_ranges |= bool(parsed.unused.pop(ubx.RANGES, 0))  # they have their own reader
        for kind, count in parsed.unused.items():
            is_listed = kind in self.unused or len(self.unused) < MOST_KINDS
            self.unused[kind if is_listed else OTHER_KINDS] += count

    def account(self, fixes: int) -> str:
        lines = [f"  NMEA or UBX: {fixes} fix(es)"]
        if lost := {cause: self.troubles[cause] for cause in LOST_FIXES if self.troubles[cause]}:
            causes = ", ".join(f"{n} {cause.replace('_', ' ')}" for cause, n in lost.items())
            lines[0] += f", and {sum(lost.values())} left out: {causes}"
        if self.unused:
            kinds = ", ".join(f"{kind} ({count})" for kind, count in self.unused.most_common())
            lines.append(f"  not used: {kinds}")
        if self.stray_bytes:
            lines.append(f"  not used: {self.stray_bytes} byte(s) outside any sentence or frame")
        return "\n".join(lines)


def read_receiver_log(
    file: Path,
    pieces: Iterator[bytes],
    clock_us: int | None,
    new_part: Callable[[str, str], Part],
    say: Callable[[str], None],
    warn: Warn,
) -> ReceiverLog:
    """`clock_us` is a time near the log's, and `new_part` takes a kind and a source."""
    receiver, tally, final = Receiver.of_a_file(), _Tally(), False
    own = {kind: new_part(kind, str(file)) for kind in ("accel", "gyro", "gnss", "speed")}
    while not final:
        final = (piece := next(pieces, None)) is None
        tally.add(parsed := receiver.feed(piece or b"", clock_us, final))
        _keep(parsed, own)
    at_sea_level, separation = tally.troubles.pop("sea_level", 0), receiver.datum.first_separation
    if separation is None:
        own["gnss"].is_sea_level = at_sea_level > 0  # which is warned of for logs of every kind
    else:
        _raise_first_heights(own["gnss"], at_sea_level, separation)
    say(f"{file}\n{tally.account(own['gnss'].rows)}")
    for trouble, count in tally.troubles.items():
        warn(f"{file}: {TROUBLES[trouble]} ({count})")
    if not own["gnss"].rows:
        cause = "no date; give it with --start" if tally.troubles["no_date"] else "no valid fix"
        return ReceiverLog(tally.has_ranges, f"{file}: its NMEA or UBX has {cause}")
    if doubt := _doubt_of_date(own["gnss"].first_us, clock_us):
        warn(f"{file}: {doubt}")
    return ReceiverLog(tally.has_ranges)


def _keep(parsed: ParsedOutput, own: dict[str, Part]) -> None:
    for table, samples in parsed.samples().items():
        kinds = AXES if table == "imu" else {table: list(samples.dtype.names or ())[1:]}
        for kind, names in kinds.items():
            columns = {name: samples[name] for name in ("time_us", *names)}
            frame = pl.DataFrame(columns, nan_to_null=True)
            own[kind].add(frame.with_row_index(ROW, own[kind].rows + 1))


def _raise_first_heights(gnss: Part, count: int, separation: float) -> None:
    """Put the heights that came before the log's first geoid separation on the ellipsoid."""
    height = pl.col("height")
    for file in gnss.files:
        if count <= 0:
            return
        frame = pl.read_parquet(file.read_bytes())
        raised = pl.when(height.cum_count() <= count).then(height + separation).otherwise(height)
        frame.with_columns(raised).write_parquet(file)
        count -= frame["height"].count()


def _doubt_of_date(first_us: int, clock_us: int | None) -> str:
    """A date is in doubt if it would still be in the past 1024 weeks later."""
    rollovers = (time.time_ns() // 1000 - first_us) // ROLLOVER_US
    stated, later = (iso_time(first_us + n * ROLLOVER_US)[:10] for n in (0, max(rollovers, 0)))
    advice = f"if the log is of {later}, give --start {later}"
    if first_us < EARLIEST_US:
        return (
            f"the date {stated} is probably 1024 weeks early, and the filter will not take it; "
            f"{advice}"
        )
    is_confirmed = clock_us is not None and abs(first_us - clock_us) < ROLLOVER_REACH_US
    if rollovers > 0 and not is_confirmed:
        return f"the date {stated} may be 1024 weeks early, as in many old receivers; {advice}"
    return ""


def _items(data: bytes) -> list[Sentence | Frame]:
    return split(data, ParsedOutput(), final=True)[0]


def receiver_output(path: Path) -> Iterator[bytes] | None:
    """The file's bytes, if they are NMEA or UBX."""
    head, text = sheets.head_of(path)
    if head.startswith(b"PAR1") or binaries.is_named(head):  # a bag may hold NMEA in a topic
        return None
    if re.search(r"^# ?Fix,", text, re.MULTILINE):
        return None

    def pieces() -> Iterator[bytes]:
        with sheets.binary(path) as file:
            while piece := file.read(sheets.HEAD_BYTES):
                yield piece

    starts = (head[:FIRST_LOOK_BYTES], head)
    if any(isinstance(item, Frame) or item.intact for data in starts for item in _items(data)):
        return pieces()
    if _items(text.encode()):  # saved again as UTF-16
        return (line.encode() + b"\n" for line in sheets.lines(path))
    return None
