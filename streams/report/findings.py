"""What a drive shows, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.health.alerts import Alert
from fleetfuse.fusion.model.samples import Samples, Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.ordering.queues import in_order
from fleetfuse.fusion.vehicle import diagnosis
from fleetfuse.fusion.vehicle.calibration import learned
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.json import iso_time
from fleetfuse.streams.local.fuse import loaded

SHORTEST_OUTAGE = 5.0  # s
NOTABLE_LAG = 0.1  # s


class Outage(NamedTuple):
    start_us: int
    seconds: float
    distance: float  # m driven
    sigma: float  # m, at its end
    miss: float  # m from the next fix
    bridged: bool


class Finding(NamedTuple):
    tone: str  # good, note or bad
    text: str


def clock(time_us: float) -> str:
    return iso_time(int(time_us))[11:19]


@dataclass
class Analysis:
    vehicle_id: str
    samples: dict[str, Samples]
    trace: diagnosis.Trace
    learned: dict[str, Any]
    alerts: list[Alert]

    @cached_property
    def tests(self) -> dict[str, diagnosis.Consistency]:
        normalised = self.trace.innovations / self.trace.sigmas
        found = zip(diagnosis.AIDS, map(diagnosis.consistency, normalised.T), strict=True)
        return {name: result for name, result in found if result}

    @cached_property
    def outages(self) -> list[Outage]:
        """Gaps in the fixes during which the vehicle went on sending."""
        fixes, rows, found = self.samples["gnss"], self.trace.rows, []
        gaps = np.diff(fixes["time_us"]) / 1e6
        for index in np.flatnonzero(
            gaps > max(SHORTEST_OUTAGE, 2.5 * np.median(gaps) if len(gaps) else 0)
        ):
            first, last = rows["time_us"].searchsorted(fixes["time_us"][index : index + 2])
            during, fix = rows[first:last], fixes[index + 1]
            if len(during) > 1 and (ahead := (fix["time_us"] - during["time_us"][-1]) / 1e6) < 2:
                end, path = during[-1], east_north(during, fix)
                miss = abs(path[-1] + (end["vel_east"] + 1j * end["vel_north"]) * ahead)
                distance = np.hypot(during["vel_north"], during["vel_east"]).mean() * gaps[index]
                bridged = end["status"] == Status.BRIDGING
                found.append(
                    Outage(
                        fixes["time_us"][index],
                        gaps[index],
                        distance,
                        end["horizontal_sigma"],
                        miss,
                        bridged,
                    )
                )
        return found


def analyse(
    vehicle_id: str, sensors: dict[str, list[Samples]], settings: FilterSettings
) -> Analysis:
    samples = {
        name: in_order(np.concatenate([np.zeros(0, dtype), *sensors.get(name, ())]))[0]
        for name, dtype in FilterSettings().sensors.items()
    }
    if len(samples["gnss"]) == 0:
        raise InputError(f"the vehicle {vehicle_id!r} has no fixes there, and so no track")
    settings = replace(settings, coupling="loose")  # the page is about fixes
    vehicle = loaded({name: [each] for name, each in samples.items()}, settings)
    trace = diagnosis.trace(vehicle, samples["gnss"]["time_us"])
    if len(trace.rows) < 2:
        raise InputError(f"the vehicle {vehicle_id!r} has too little data there for a report")
    return Analysis(vehicle_id, samples, trace, learned(vehicle.state), vehicle.alerts.take())


def _alignment(analysis: Analysis) -> Finding:
    rows = analysis.trace.rows
    aligned = np.isfinite(rows["yaw"])  # the planar filter bridges too, but has no attitude
    if aligned.any():
        share, first = aligned[aligned.argmax() :].mean(), clock(rows["time_us"][aligned.argmax()])
        return Finding(
            "good" if share > 0.9 else "note",
            f"The filter aligned at {first}, and was so for {share:.0%} of the time after.",
        )
    imu = analysis.samples["imu"]["time_us"]
    if len(imu) == 0:
        return Finding("note", "There is no IMU data, so the track follows GNSS alone.")
    if (
        imu[0] > rows["time_us"][-1]
        or imu[-1] < analysis.samples["gnss"]["time_us"][0]
        or imu[0] > analysis.samples["gnss"]["time_us"][-1]
    ):
        return Finding(
            "bad", "The filter never aligned: the IMU's and the fixes' times do not overlap."
        )
    return Finding(
        "bad",
        "The filter never aligned. It needs some seconds of speeding up or cornering, with fixes.",
    )


def _outages(analysis: Analysis) -> Finding:
    if not analysis.outages:
        return Finding("good", "GNSS was never lost for more than a few seconds.")
    worst, count = max(analysis.outages, key=lambda outage: outage.seconds), len(analysis.outages)
    often = "GNSS was lost once," if count == 1 else f"GNSS was lost {count} times, the longest"
    how = "bridged" if worst.bridged else "could only extrapolate"
    return Finding(
        "note",
        f"{often} for {worst.seconds:.0f} s at {clock(worst.start_us)}. The filter {how} those "
        f"{worst.distance:.0f} m, and came out {worst.miss:.1f} m from the next fix.",
    )


def _timing(analysis: Analysis) -> Iterator[Finding]:
    for name, subject, reference in (
        ("imu_clock_offset", "The IMU's clock is", "GNSS time"),
        ("gnss_velocity_lag", "The receiver's velocity is", "its position"),
        ("speed_lag", "Wheel speed is", "the IMU"),
    ):
        seconds = analysis.learned[name]
        if abs(seconds) > NOTABLE_LAG:
            side = "ahead of" if (seconds > 0) == (name == "imu_clock_offset") else "behind"
            yield Finding(
                "note",
                f"{subject} {abs(seconds):.2f} s {side} {reference}. The filter allows for it.",
            )


def _honesty(analysis: Analysis) -> Iterator[Finding]:
    level = [result for name, result in analysis.tests.items() if name.endswith(("north", "east"))]
    if not level:
        return
    inside = float(np.mean([result.inside for result in level]))
    verdict = (
        "The sigmas are too small"
        if inside < 0.88
        else "The sigmas are cautious"
        if inside > 0.985
        else "The sigmas fit"
    )
    yield Finding(
        "bad" if inside < 0.88 else "good",
        f"{verdict}: {inside:.0%} of the innovations are within 2σ, where 95% is expected.",
    )
    if level[0].rejected > 0.02:
        yield Finding(
            "note", f"{level[0].rejected:.0%} of the fixes were so far off that they were rejected."
        )


def findings(analysis: Analysis) -> list[Finding]:
    """What the report says about the drive, the worst first."""
    first = {alert.kind: alert for alert in reversed(analysis.alerts) if alert.state == "raised"}
    alerts = [
        Finding("note", alert.detail)
        if alert.severity == "info"
        else Finding("bad", f"At {clock(alert.time_us)}: {alert.detail}")
        for alert in sorted(first.values())
    ]
    found = [
        *alerts,
        _outages(analysis),
        *_timing(analysis),
        _alignment(analysis),
        *_honesty(analysis),
    ]
    found += [] if alerts else [Finding("good", "No alert was raised.")]
    return sorted(found, key=lambda finding: ("bad", "note", "good").index(finding.tone))
