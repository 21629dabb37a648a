"""Mileage, trips and harsh events against the truth. `--plot FILE` draws the recorded events."""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import days, outages
from benchmarks.pages import publish, table
from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.model.logbook import BRAKING, CORNERING
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.tables import EVENT_KINDS, Samples
from tests.harness.fleets import as_framed

DAYS, STOPS, DRIVERS = 20, 5, 12
PAGE = "trips.md"
ONE_TRIP = FilterSettings(trip_stop_seconds=86_400)
GENTLE = FilterSettings(harsh_braking=2.5, harsh_acceleration=2.0, harsh_cornering=3.0)
STANDING_SPEED = 0.3  # m/s, below which a reference's movement is its noise


def _off(metres: float, truth: float) -> str:
    return f"{metres / truth - 1:+.2%}".replace("%", " %")


def simulated_days() -> None:
    made = {g: [days.working_day(seed, garages=g) for seed in range(DAYS)] for g in (True, False)}
    stops, rows = [days.parked_in_multipath(seed) for seed in range(STOPS)], []
    for name, device in days.DEVICES.items():
        each, errors, found, extra, raw = made["imu" in device[0]], [], 0, 0, 0.0
        for day in each:
            trips = days.logbook(sensors := days.as_device(day.drive.samples, *device))[0]
            errors.append(trips["distance"].sum() / sum(trip[2] for trip in day.trips))
            found, extra = found + days.found_trips(day, trips), extra + len(trips)
            raw += days.path_length(sensors["gnss"])
        pairs = [[days.as_device(sensors, *device) for sensors in pair] for pair in stops]
        added = np.diff(
            [[days.logbook(s, ONE_TRIP)[0]["distance"].sum() for s in p] for p in pairs]
        )
        strayed = np.diff([[days.path_length(s["gnss"]) for s in pair] for pair in pairs])
        true = [trip[2] for day in each for trip in day.trips]
        rows.append(
            [
                name,
                f"{found} of {len(true)}",
                extra,
                _off(float(np.mean(errors)), 1),
                _off(max(errors, key=lambda ratio: abs(ratio - 1)), 1),
                _off(raw, sum(true)),
                f"{abs(added).max():.0f} m",
                f"{strayed.max():,.0f} m",
            ]
        )
    header = ["Device", "Trips found", "Trips written", "Distance: mean", "Worst day", "Raw fixes"]
    publish(PAGE, "days", table([*header, "Multipath adds", "To the raw fixes"], rows))


def _sensors(drive: Path) -> dict[str, Samples]:
    return {name: each[0] for name, each in outages.recorded(drive).items() if name != "speed"}


def _during(sensors: days.Sensors, reference: pl.DataFrame) -> days.Sensors:
    first_us, last_us = reference["time"].dt.epoch("us").sort()[[0, -1]]
    return {
        n: s[(first_us <= s["time_us"]) & (s["time_us"] <= last_us)] for n, s in sensors.items()
    }


def reference_length(reference: pl.DataFrame) -> float:
    """By a point each second, without the noise at rest."""
    points = reference.select(pl.col("time").dt.epoch("us"), "lat", "lon").to_numpy(structured=True)
    firsts = np.unique(points["time"] // 1_000_000, return_index=True)[1]
    points = points[np.unique([*firsts, len(points) - 1])]
    steps = days.steps_of(points)
    return float(steps[steps > STANDING_SPEED * np.diff(points["time"]) / 1e6].sum())


def recorded_drives() -> None:
    cases, rows = outages.cases(), []
    for drive in outages.DRIVES:
        sensors, own = _sensors(drive), [case for case in cases if case.drive == drive.name]
        has_truth = (drive / "truth.parquet").exists()
        reference = pl.read_parquet(drive / f"{'truth' if has_truth else 'gnss'}.parquet")
        truth = reference_length(reference.sort("time"))
        cut = [{n: s[0] for n, s in outages.as_samples(case.inputs).items()} for case in own]
        sensors, *cut = (_during(each, reference) for each in (sensors, *cut))
        lengths = [[days.logbook(s)[0]["distance"].sum() for s in cut]]
        lengths.append([days.path_length(s["gnss"]) for s in cut])
        worst = (max(each, key=lambda m: abs(m - truth), default=0) for each in lengths)
        rows.append(
            [
                drive.name,
                f"{truth / 1000:.2f}" + ", by its fixes" * (not has_truth),
                _off(days.logbook(sensors)[0]["distance"].sum(), truth),
                _off(days.path_length(sensors["gnss"]), truth),
                *(_off(metres, truth) if own else "" for metres in worst),
            ]
        )
    header = ["Drive", "Reference, km", "Distance", "Raw fixes", "With outages", "Raw fixes"]
    publish(PAGE, "drives", table(header, rows))


def simulated_events() -> None:
    rows = []
    for name, tunnels, framed in (
        ("100 Hz", False, False),
        ("10 Hz frames", False, True),
        ("100 Hz, 20 s into a tunnel", True, False),
        ("10 Hz frames, 20 s into a tunnel", True, True),
    ):
        found = true = written = 0
        for harsh in (days.harsh_driver(seed, in_tunnels=tunnels) for seed in range(DRIVERS)):
            drive = as_framed({"v": harsh.drive})["v"] if framed else harsh.drive
            events = days.logbook(drive.samples)[1]
            found, true = found + days.found_events(harsh, events), true + len(harsh.events)
            written += len(events)
        rows.append([name, f"{found} of {true}", written])
    publish(PAGE, "events", table(["IMU", "Found, with the peak within 10 %", "Written"], rows))


def _motion(fixes: Samples, event: Samples) -> tuple[Samples, Samples, Samples]:
    """Seconds from the event's start, speed and course in radians, by the receiver alone."""
    times = (fixes["time_us"] - event["time_us"]) / 1e6
    near = (times > -5) & (times < event["seconds"] + 5)
    fixes, times = fixes[near], times[near]
    velocity = fixes["vel_north"] + 1j * fixes["vel_east"]
    if np.isnan(velocity).any():
        velocity = 1j * np.gradient(east_north(fixes, fixes[:1]), times).conj()
    return times, abs(velocity), np.unwrap(np.angle(velocity))


def _by_gnss(fixes: Samples, event: Samples) -> float:
    """The largest mean acceleration of its kind over one second, within 1.5 s of the event."""
    times, speed, course = _motion(fixes, event)
    starts = np.arange(-1.5, event["seconds"] + 0.5, 0.1)
    change, turn = (
        np.interp(starts + 1, times, v) - np.interp(starts, times, v) for v in (speed, course)
    )
    across = abs(turn) * np.interp(starts + 0.5, times, speed)
    return float({BRAKING: -change, CORNERING: across}.get(int(event["kind"]), change).max())


def recorded_events(plot: Path | None) -> None:
    rows, drives = [], {drive.name: _sensors(drive) for drive in outages.DRIVES}
    for name, settings in ("The defaults", None), ("2.5, 2.0 and 3.0 m/s²", GENTLE):
        found = [(n, s["gnss"], e) for n, s in drives.items() for e in days.logbook(s, settings)[1]]
        shares = np.array([_by_gnss(fixes, event) / event["peak"] for _, fixes, event in found])
        rows.append([name, len(found), int((shares >= 2 / 3).sum())])
    header = ["Thresholds", "Events", "GNSS shows at least two thirds of the peak"]
    publish(PAGE, "recorded", table(header, rows))
    if plot:
        _draw(found, plot)


def _draw(found: list[tuple[str, Samples, Samples]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((18, 2.2 * (lines := -(-len(found) // 6))), layout="constrained")
    for (name, fixes, event), axes in zip(found, figure.subplots(lines, 6).flat, strict=False):
        times, speed, course = _motion(fixes, event)
        axes.plot(times, speed, ".-", color="tab:blue")
        axes.twinx().plot(times, np.degrees(course - course[0]), ".-", color="tab:orange")
        axes.axvspan(0, event["seconds"], color="0.85")
        kind, seen = EVENT_KINDS[event["kind"]], _by_gnss(fixes, event)
        axes.set_title(f"{name}\n{kind} {event['peak']:.1f}, GNSS {seen:.1f}", fontsize=9)
    figure.suptitle("Speed in m/s (blue) and course in degrees (orange) by GNSS, around each event")
    figure.savefig(path, dpi=70)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    plot = parser.parse_args().plot
    recorded_drives()
    recorded_events(plot)
    simulated_days()
    simulated_events()
