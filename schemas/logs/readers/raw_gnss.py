"""The tables that RINEX and UBX RXM-RAWX logs give: ranges, carrier phase and attitude."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import carrier, differential
from fleetfuse.schemas.logs.readers.antennas import Solver, attitude_between, shared_epochs
from fleetfuse.schemas.logs.readers.observations import Log, Observations
from fleetfuse.schemas.tables import ATTITUDE, CARRIER, RANGES, Samples, Table

FEWEST_SHARED = 3  # epochs of two antennas; one receiver's files may overlap by an epoch or two

Found = tuple[Path, Table, Samples]


class RawGnss:
    """`solve` is the filter's part in finding attitude. `useless` names the logs of no use."""

    def __init__(
        self, hints: Hints, say: Callable[[str], None], warn: Warn, solve: Solver | None
    ) -> None:
        self._hints, self._say, self._warn, self._solve = hints, say, warn, solve
        self.useless: list[str] = []

    def read(self, observed: Sequence[Path], navigation: Sequence[Path]) -> Iterator[Found]:
        reader = Observations(navigation, observed[0], self._warn)
        base = self._read_base(reader, self._hints.base) if self._hints.base else None
        earlier: dict[Path, Log] = {}
        for file in observed:
            log = reader.read(file, with_phase=bool(base) or len(observed) > 1)
            if len(log.ranges) == 0:
                self.useless.append(f"{file}: no epoch has four ranges with ephemerides")
            elif len(attitude := self._attitude(file, log, earlier)):
                yield file, ATTITUDE, attitude
            else:
                earlier[file] = log
                self._say(f"{file}\n  ranges of {_count(log.ranges)} satellite(s)")
                yield from (
                    self._with_base(file, log, *base) if base else [(file, RANGES, log.ranges)]
                )

    def _read_base(self, reader: Observations, file: Path) -> tuple[Log, Samples]:
        log = reader.read(file, with_phase=True)
        position = np.array(self._hints.base_position or reader.stated_position)
        if not 6.3e6 < np.linalg.norm(position) < 6.4e6:
            raise InputError("give the base station's place in ECEF, with --base-position X Y Z")
        if not self._hints.base_position:
            self._warn(
                "the base's place is from its header; if that is rough, give --base-position"
            )
        return log, position

    def _with_base(self, file: Path, log: Log, base: Log, position: Samples) -> Iterator[Found]:
        ranges = differential.corrected(log.ranges, base.ranges, position, self._warn)
        yield file, RANGES, ranges
        places = carrier.rough_track(ranges, log.signals["time_us"])[:, :3]
        base_places, rows = np.broadcast_to(position, (len(base.signals), 3)), log.signals[:0]
        if len(places):
            rows = carrier.differenced(log.signals, places, base.signals, base_places)
        if np.isnan(rows["phase"]).all():
            self._say("  no carrier phase that the base station has too")
        else:
            self._say(f"  carrier phase of {_count(rows[np.isfinite(rows['phase'])])} satellite(s)")
            yield file, CARRIER, rows

    def _attitude(self, file: Path, log: Log, earlier: dict[Path, Log]) -> Samples:
        """If this is the log of a second antenna."""
        for name, first in earlier.items():
            if self._solve is None or len(shared_epochs(first, log)[0]) < FEWEST_SHARED:
                continue
            if len(rows := attitude_between(first, log, self._solve)):
                self._say(f"{file}\n  heading and pitch of the line to it from {name}")
                return rows
            self._warn(
                f"{file}: its carrier phase shows no rigid line to the antenna of {name}, and "
                "so no heading; if one of them is a base station, give it with --base"
            )
        return np.zeros(0, ATTITUDE.dtype)


def _count(rows: Samples) -> int:
    return len(np.unique(rows["satellite"]))
