"""Telling the user what was read and what was not, with a warning where that may matter."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from fleetfuse.schemas.logs.columns.reading import Reading
from fleetfuse.schemas.logs.sheet.headers import listed
from fleetfuse.schemas.logs.sheet.units import words_of

# What a column may be, the words of its header that suggest it, and the role to give it.
_LOOKS = (
    ("a hemisphere", r"hemi\w*|n s|e w|l(at|on)\w* (dir|ref|side)\w*", "lat_side"),
    (
        "a time",
        r"\w*time(stamp|zone)?|\w*stamp|date|utc|epoch|ts|tz"
        r"|ms|[mun]?secs?|(milli|micro|nano)sec\w*|\w+ed at",
        "time",
    ),
    ("a validity flag", r"(in|is)?valid\w*|status|quality|fix( ?(type|mode|ok))?$", "valid"),
    (
        "a sensor",
        r"accel\w*|acc [xyz]|gyr\w*|rotation\w*|angular|(yaw|turn) ?rate|speed|velocity|odometer"
        r"|lat(itude)?|lo?ng|lon(gitude)?|alt(itude)?|heading|course|bearing|direction",
        "ROLE",
    ),
    (
        "a vehicle's id",
        r"^name$|(uu|gu|u|user)?id|ident\w*|imei|vin|plate|serial|reg(istration)?"
        r"|(vehicle|device|unit|asset|tracker)( ?(id|name|no|number|key))?$",
        "vehicle_id",
    ),
)


def warnings_of(reading: Reading) -> Iterator[str]:
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)
    for header in reading.unused():
        words = " ".join(words_of(header))
        for look, pattern, role in _LOOKS:
            if re.search(rf"\b(?:{pattern})\b", words):
                if not reading.is_empty(header):
                    alike[look, role].append(header)
                break
    for (look, role), headers in alike.items():
        yield (
            f"not used, though it looks like {look}: {listed(headers)}; "
            f"use it with --column {role}=HEADER, or silence this with --drop HEADER"
        )


def counts_of(left_out: Mapping[str, int]) -> list[str]:
    return [f"{count} row(s) left out: {cause}" for cause, count in left_out.items() if count]


def account_of(reading: Reading, more_unused: Sequence[str], left_out: Mapping[str, int]) -> str:
    lines = [reading.source, f"time: {reading.clock.account}"]
    for role, meaning in reading.columns.items():
        note = f" in {reading.units[role]}" if role in reading.units else ""
        if role == "vehicle_id" and reading.has_weak_ids:
            note = ", if the logs have several"
        elif role == "height":
            note += f", {reading.datum.account}"
        lines.append(f"{role}: {meaning.header!r}{note}")
    if unused := [*reading.unused(), *more_unused]:
        lines.append(f"not used: {listed(unused, None)}")
    return "\n  ".join(lines + counts_of(left_out))
