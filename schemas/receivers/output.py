"""What a piece of a receiver's output gave: rows, and a count of all that was left out."""

import math
from collections import Counter
from itertools import repeat

import numpy as np

from fleetfuse.schemas.tables import INPUTS, Samples

Row = dict[str, float]

LOST_FIXES = {
    "invalid": "fixes were left out because the receiver flags them invalid",
    "dead_reckoned": "fixes were left out because they are dead-reckoned",
    "no_position": "fixes were left out because their position is missing or impossible",
    "unresolved_time": "fixes were left out because the receiver is not sure of their time",
    "no_date": "fixes were left out because nothing gives their date",
}
TROUBLES = LOST_FIXES | {
    "bad_checksum": "sentences with a wrong checksum were left out",
    "cut_short": "sentences or frames that are cut short were left out",
    "bad_frame": "UBX frames with a wrong checksum or length were left out",
    "no_checksum": "sentences have no checksum, so damage to them would go unnoticed",
    "no_time": "sentences or frames were left out because nothing gives their time",
    "late": "sentences or frames were left out because their epoch was already given",
    "repeated": "sentences or frames were left out because they repeat the time of another",
    "untimed_first": (
        "kinds of sentence without a time come before the first one with a time, so each such "
        "sentence is taken to belong to the epoch that follows it"
    ),
    "doubtful_date": "the only date is from sentences with a wrong checksum, which agree",
    "rollover": "dates that were 1024 weeks out were repaired",
    "borrowed_date": "the receiver gives no date, so it is taken from another clock",
    "sea_level": (
        "heights are above sea level and not the ellipsoid, because the receiver did not give "
        "the geoid separation"
    ),
    "other_datum": "heights were left out because no geoid separation relates them to the others",
    "no_clock": "sensor readings were left out because no fix gives their time",
    "clock_step": "the sensors' clock stepped against that of the fixes, so readings are mistimed",
    "partial_imu": "IMU readings were left out because they lack some of the six axes",
}


class ParsedOutput:
    """The rows and faults that were found in a piece of a receiver's output."""

    def __init__(self) -> None:
        self.rows: dict[str, list[tuple[int, Row]]] = {name: [] for name in INPUTS}
        self.troubles: Counter[str] = Counter()
        self.unused: Counter[str] = Counter()  # sound sentences, frames and readings, by kind
        self.stray_bytes = 0  # that belong to no sentence or frame, and are no white space

    def samples(self) -> dict[str, Samples]:
        """Each sensor's samples, not yet screened."""
        found = {}
        for name, rows in self.rows.items():
            if rows:
                times_us, values = zip(*rows, strict=True)
                samples = found[name] = np.empty(len(rows), INPUTS[name].dtype)
                samples["time_us"] = times_us
                given = set().union(*values)
                for column in INPUTS[name].fields[1:]:
                    cells = map(dict.get, values, repeat(column), repeat(math.nan))
                    samples[column] = list(cells) if column in given else math.nan
        return found
