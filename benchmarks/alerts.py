"""Regenerates the figures of `docs/alerts.md`: faults put into the recorded drives."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import get_args

import numpy as np

from benchmarks import outages
from benchmarks.pages import publish, table
from fleetfuse.fusion.health.alerts import Alert
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.simulator.faults import Fault, with_fault
from fleetfuse.schemas.tables import Samples
from fleetfuse.streams.local.fuse import loaded

MOMENTS = 6  # in each drive
RIGHT_KIND = {
    "gyro-step": "filter_diverged",
    "accel-step": "filter_diverged",
    "knock": "mounting_changed",
    "frozen-imu": "imu_fault",
    "displaced-fixes": "gnss_inconsistent",
    "stuck-speed": "speed_fault",
}
LASTING = ("gyro-step", "accel-step", "knock", "frozen-imu")

Link = Callable[[Mapping[str, Samples]], Mapping[str, Samples]]


@dataclass
class Trial:
    drive: str
    fault: str
    start: float  # s into the drive
    delay: float  # s until the first alert; infinite without one
    kinds: list[str]  # raised within 30 s
    distance: float  # m from the fixes after 60 s of driving; NaN if the drive ends first
    realigned: bool


def run(samples: Mapping[str, Samples]) -> tuple[Samples, list[Alert]]:
    vehicle = loaded({sensor: [each] for sensor, each in samples.items()}, FilterSettings())
    rows = vehicle.finish()
    return rows, [
        alert
        for alert in vehicle.alerts.take()
        if alert.state == "raised" and alert.severity != "info"
    ]


def joined(sensors: Mapping[str, Sequence[Samples]]) -> dict[str, Samples]:
    return {sensor: parts[0] for sensor, parts in sensors.items()}


def moments(rows: Samples) -> Iterator[int]:
    """Spread over the times when it has driven 25 s aligned, and will move with GNSS for 10 s."""
    good = (rows["status"] == Status.FUSED) & (np.hypot(rows["vel_north"], rows["vel_east"]) > 5)
    ahead = np.convolve(good, np.ones(100), "valid") == 100
    fit = np.flatnonzero(ahead & (np.cumsum(good)[: len(ahead)] > 250))
    for share in (np.arange(MOMENTS) + 0.5) / MOMENTS:
        yield int(rows["time_us"][fit[int(share * len(fit))]])


def after_driving(
    rows: Samples, clean: Samples, fixes: Samples, time_us: int
) -> tuple[float, bool]:
    """The median distance from the fixes over the 5 s that follow 60 s of driving with GNSS."""
    driving = (clean["status"] == Status.FUSED) & (
        np.hypot(clean["vel_north"], clean["vel_east"]) > 2
    )
    times = clean["time_us"][driving & (clean["time_us"] > time_us)][600:650]
    fixes = fixes[np.isin(fixes["time_us"] // 100_000 * 100_000, times)]
    if len(fixes) == 0:
        return np.nan, False
    north, east = (
        np.interp(fixes["time_us"], rows["time_us"], rows[n]) - fixes[n] for n in ("lat", "lon")
    )
    distance = np.median(np.hypot(north, east * np.cos(np.radians(fixes["lat"])))) * 111_250
    return float(distance), rows["status"][rows["time_us"].searchsorted(times[-1])] == Status.FUSED


def trials(seed: int = 0, link: Link = dict) -> list[Trial]:
    """`link` gives the samples that reach the filter, from those of the faulty sensors."""

    def of_drive(number: int) -> list[Trial]:
        name, samples = (
            outages.DRIVES[number].name,
            joined(outages.recorded(outages.DRIVES[number])),
        )
        rng, clean, found = np.random.default_rng((seed, number)), run(link(samples))[0], []
        for time_us in moments(clean):
            cut = {
                sensor: each[each["time_us"] < time_us + 300e6] for sensor, each in samples.items()
            }
            for fault in (f for f in get_args(Fault) if f != "stuck-speed" or "speed" in samples):
                rows, alerts = run(link(with_fault(cut, fault, time_us, rng)))
                after = [
                    ((a.time_us - time_us) / 1e6, a.kind) for a in alerts if a.time_us >= time_us
                ]
                delay, kinds = min(after, default=(np.inf,))[0], [k for s, k in after if s <= 30]
                start = (time_us - clean["time_us"][0]) / 1e6
                outcome = after_driving(rows, clean, cut["gnss"], time_us)
                found.append(Trial(name, fault, start, delay, kinds, *outcome))
        return found

    with ThreadPoolExecutor(2) as pool:
        return [
            trial for found in pool.map(of_drive, range(len(outages.DRIVES))) for trial in found
        ]


def summary(name: str, some: Sequence[Trial]) -> list[str]:
    delays = np.array([trial.delay for trial in some])
    right = np.mean([RIGHT_KIND[trial.fault] in trial.kinds for trial in some])
    ended = [trial for trial in some if trial.fault in LASTING and np.isfinite(trial.distance)]
    shares = (np.mean(delays <= 10), np.mean(delays <= 30), right)
    worst = f"{max(trial.distance for trial in ended):.1f}" if ended else ""
    again = f"{np.mean([trial.realigned for trial in ended]):.0%}" if ended else ""
    return [
        name,
        str(len(some)),
        f"{np.median(delays):.1f}",
        *(f"{s:.0%}" for s in shares),
        worst,
        again,
    ]


def fault_table(found: Sequence[Trial]) -> str:
    rows = [
        summary(fault, [trial for trial in found if trial.fault == fault]) for fault in RIGHT_KIND
    ]
    header = ["Fault", "Trials", "Median delay, s", "Within 10 s", "Within 30 s", "Right kind"]
    header += ["Worst distance after 60 s, m", "Fused again by then"]
    return table(header, [*rows, summary("**all**", found)])


def undisturbed() -> tuple[float, Counter[str]]:
    """Hours, and the alerts raised in them."""
    runs = [run(joined(outages.recorded(drive))) for drive in outages.DRIVES]
    return sum(len(rows) for rows, _ in runs) / 36_000, Counter(
        a.kind for _, alerts in runs for a in alerts
    )


def with_outages(**options: object) -> tuple[float, Counter[str]]:
    runs = [run(joined(outages.as_samples(case.inputs))) for case in outages.cases(60.0, **options)]
    return sum(len(rows) for rows, _ in runs) / 36_000, Counter(
        a.kind for _, alerts in runs for a in alerts
    )


def simulated(hours: int) -> tuple[float, Counter[str]]:
    def one(number: int) -> list[Alert]:
        return run(simulate_drive((100, number), 1800, imu_hz=50).samples)[1]

    with ThreadPoolExecutor(2) as pool:
        return hours, Counter(a.kind for alerts in pool.map(one, range(2 * hours)) for a in alerts)


if __name__ == "__main__":
    publish("alerts.md", "faults", fault_table(trials()))
    quiet = {
        "Recorded drives": undisturbed(),
        "The same with 60 s outages": with_outages(),
        "Simulated drives": simulated(100),
    }
    rows = [
        [
            name,
            f"{hours:.1f}",
            str(kinds.pop("filter_diverged", 0)),
            ", ".join(f"{n} `{k}`" for k, n in kinds.items()) or "0",
        ]
        for name, (hours, kinds) in quiet.items()
    ]
    publish(
        "alerts.md",
        "false-alerts",
        table(["Data", "Hours", "`filter_diverged`", "Other alerts"], rows),
    )
