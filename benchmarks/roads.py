"""What a road map is worth: on the recorded drives, and simulated on the streets of Helsinki."""

import json
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from benchmarks import outages
from benchmarks.pages import publish, table
from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, Drive, horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.route import CAR, Route
from fleetfuse.schemas.maps import read_map
from fleetfuse.streams.local.fuse import fuse_vehicle

MAPS = outages.SHARED / "formats/roads"
RECORDED = {"stuttgart-city": "stuttgart-city.geojson", "tokyo-1105": "tokyo-other-lanes.geojson"}
WRONGLY_MAPPED = "tokyo-1105"
HELSINKI = MAPS / "helsinki.osm.pbf"
SECONDS, OUTAGE_STARTS, OUTAGE_SECONDS = 600, (150, 300, 450), 60
WRONG_STREET = 15.0  # m across the true direction of travel
# Of a degree at 60.17° N on the ellipsoid, as north and east.
NORTH_METRES, EAST_METRES = 111_415.2, 55_513.5
PLACEMENTS = range(4)  # seeds of the outages' times; with one, luck decides too much
MAP_SHIFT = 2.5 * np.exp(0.25j * np.pi)  # m, as north + i·east
LONGEST_GAP_US = 5_000_000  # in a track, across which its map is still drawn
SHORTEST_STEP = 3.0  # m between the points of a track, which leaves out the wander while parked


class Drawing(NamedTuple):
    """How a track is made into a map."""

    tolerance: float = 2.0  # m, of the simplification
    scatter: float = 0.0  # m, the sigma of each vertex north and east
    parallel: complex = 0  # m to a second copy of each road, as north + i·east


DRAWINGS = {
    "Own track, simplified to 0.5 m": Drawing(tolerance=0.5),
    "Own track, simplified to 5 m": Drawing(tolerance=5.0),
    "Own track, each vertex off by a sigma of 2 m": Drawing(scatter=2.0),
    "Own track, and a copy 15 m to the north-west": Drawing(parallel=15 * np.exp(-0.25j * np.pi)),
}


class Streets(Route):
    """A path, as north + i·east at every half metre, driven as fast as its bends allow."""

    def __init__(self, path: Samples) -> None:
        super().__init__()
        steps = np.diff(path)
        self._along = np.concatenate([[0], np.cumsum(np.abs(steps))])[:-1]
        self._courses = np.unwrap(np.angle(steps))
        bend = np.abs(np.gradient(self._courses, self._along))
        limit = minimum_filter1d(np.minimum(np.sqrt(2 / (bend + 1e-9)), 11), 60)
        self._speeds = gaussian_filter1d(limit, 12)
        self._times = np.concatenate([[0], np.cumsum(np.diff(self._along) / self._speeds[1:])])
        self.course = self._courses[0]

    def sample(self, times: Samples) -> tuple[Samples, Samples]:
        speed = gaussian_filter1d(
            np.gradient(np.interp(times, self._times, self._along), times), 30
        )
        along = np.concatenate([[0], np.cumsum((speed[1:] + speed[:-1]) / 2 * np.diff(times))])
        middles = self._along + np.gradient(self._along) / 2
        return speed, np.gradient(np.interp(along, middles, self._courses), times) / speed


def street_graph() -> dict[complex, list[complex]]:
    """Where one may drive on to from each point, without the dead ends."""
    pieces, onward = read_map(HELSINKI), defaultdict(list)
    starts, ends = (p[:, 1] * NORTH_METRES + 1j * p[:, 0] * EAST_METRES for p in pieces[:2])
    for start, end, one_way in zip(starts, ends, pieces.one_way, strict=True):
        onward[start].append(end)
        onward[end] += [start] * (not one_way)
    return onward


def wander(onward: dict[complex, list[complex]], random: np.random.Generator) -> list[complex]:
    """A random way of 6 km that makes no turn sharper than 100°, found by backtracking."""
    while True:
        path, tried, length = [list(onward)[random.integers(len(onward))]], [set()], 0.0
        for _ in range(20_000):
            if not path:
                break
            if length > 6000:
                return path
            here = path[-1]
            ways = [
                point
                for point in onward[here]
                if point not in tried[-1]
                and (len(path) < 2 or abs(np.angle((point - here) / (here - path[-2]))) < 1.75)
            ]
            if ways:
                tried[-1].add(point := ways[random.integers(len(ways))])
                path, tried, length = [*path, point], [*tried, set()], length + abs(point - here)
            else:
                length -= abs(here - path[-2]) if len(path) > 1 else 0
                path, tried = path[:-1], tried[:-1]


def helsinki_drive(onward: dict[complex, list[complex]], seed: int) -> Drive:
    """The true path rounds the map's corners and is up to a lane from its lines."""
    random = np.random.default_rng(seed)
    corners = np.array(wander(onward, random))
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(corners)))])
    path = gaussian_filter1d(np.interp(np.arange(0, along[-1], 0.5), along, corners), 8)[40:]
    path += 1j * np.gradient(path) / np.abs(np.gradient(path)) * random.uniform(0, 1.5)
    path = gaussian_filter1d(path, 4)[20:] + complex(*random.normal(0, 1, 2))
    start = path[0].real / NORTH_METRES, path[0].imag / EAST_METRES, 20.0
    noise: dict[str, Any] = {"gnss_sigma": 10.0, "gnss_claim": 1.0, "velocity_sigma": 10**0.5}
    return simulate_drive(
        seed, SECONDS, route=Streets(path), kind=CAR, start=start, speed_hz=0, **noise
    )


class Figures(NamedTuple):
    mean_error: float  # m, with GNSS
    outage_error: float  # m
    wrong_streets: int  # outages that end over `WRONG_STREET` to one side
    unrecovered: int  # of those, still so 60 s later
    outages: int


def helsinki(settings: FilterSettings, drives: list[Drive]) -> Figures:
    steady, bridged, wrong, unrecovered = [], [], 0, 0
    for drive in drives:
        imu, gnss = drive.samples["imu"], drive.samples["gnss"]
        seconds = (gnss["time_us"] - START_US) / 1e6
        lost = np.any(
            [(seconds - s > 0) & (seconds - s < OUTAGE_SECONDS) for s in OUTAGE_STARTS], 0
        )
        rows = fuse_vehicle({"imu": [imu], "gnss": [gnss]}, settings)
        steady.append(horizontal_errors(rows, drive.truth)[1][1000:].mean())
        rows = fuse_vehicle({"imu": [imu], "gnss": [gnss[~lost]]}, settings)
        for start in OUTAGE_STARTS:
            end, later = (_miss(rows, drive.truth, start + n * OUTAGE_SECONDS) for n in (1, 2))
            bridged.append(abs(end))
            wrong += abs(end.imag) > WRONG_STREET
            unrecovered += min(abs(end.imag), abs(later.imag)) > WRONG_STREET
    return Figures(np.mean(steady), np.mean(bridged), wrong, unrecovered, len(bridged))


def _miss(rows: Samples, truth: Samples, second: float) -> complex:
    """As along + i·across the true direction of travel."""
    ours, true = (
        t[t["time_us"].searchsorted(START_US + second * 10**6 - 10**5)] for t in (rows, truth)
    )
    miss = complex(
        (ours["lat"] - true["lat"]) * NORTH_METRES, (ours["lon"] - true["lon"]) * EAST_METRES
    )
    return miss * np.exp(-1j * np.radians(true["yaw"]))


def simplified(points: Samples, tolerance: float) -> Samples:
    """Douglas and Peucker's simplification of a line, as north + i·east."""
    chord, offsets = points[-1] - points[0], points - points[0]
    misses = np.abs(offsets - chord * np.clip((offsets / (chord or 1)).real, 0, 1))
    worst = int(misses.argmax())
    if misses[worst] <= tolerance:
        return points[[0, -1]]
    first, second = points[: worst + 1], points[worst:]
    return np.append(simplified(first, tolerance)[:-1], simplified(second, tolerance))


def draw_map(path: Path, track: Samples, drawing: Drawing) -> str:
    """Write the map of a track that has `time_us`, `lat` and `lon`, and give its name."""
    east_metres = METRES_PER_DEGREE * np.cos(np.radians(track["lat"][0]))
    points = track["lat"] * METRES_PER_DEGREE + 1j * track["lon"] * east_metres
    random, lines = np.random.default_rng(0), []
    for part in np.split(points, np.flatnonzero(np.diff(track["time_us"]) > LONGEST_GAP_US) + 1):
        moving = [part[0]]
        for point in part:
            if abs(point - moving[-1]) >= SHORTEST_STEP:
                moving.append(point)
        line = simplified(np.array(moving), drawing.tolerance) + MAP_SHIFT
        line += random.normal(0, drawing.scatter, (len(line), 2)) @ (1, 1j)
        lines += [line, line + drawing.parallel] if drawing.parallel else [line]
    degrees = [[(p.imag / east_metres, p.real / METRES_PER_DEGREE) for p in line] for line in lines]
    path.write_text(json.dumps({"type": "MultiLineString", "coordinates": degrees}))
    return str(path)


def cases_by_drive() -> dict[str, list[Any]]:
    cases = defaultdict(list)
    for seed in PLACEMENTS:
        for case in outages.cases(seed=seed):
            cases[case.drive].append(case)
    return cases


def scored(cases: list[Any], roads: str | None) -> tuple[float, float]:
    """The drift of one drive's cases, and the share inside the claimed radius, in per cent."""
    row = outages.score(cases, FilterSettings(roads=roads)).row(0, named=True)
    return row["drift_pct"], row["inside_95_pct"]


def scored_on_own_track(cases: list[Any], drawing: Drawing) -> tuple[float, float]:
    track = cases[0].reference.select("lat", "lon", time_us=pl.col("time").dt.epoch("us"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "track.geojson")
        return scored(cases, draw_map(path, track.to_numpy(structured=True), drawing))


def overall(scores: list[tuple[float, float]]) -> tuple[float, float]:
    drifts, insides = np.transpose(scores)
    return np.exp(np.log(drifts).mean()), insides.mean()


def compared(name: str, free: tuple[float, float], held: tuple[float, float]) -> list[str]:
    change = f"{100 * (held[0] / free[0] - 1):+.0f}"
    return [name, f"{free[0]:.2f}", f"{held[0]:.2f}", change, f"{free[1]:.0f}", f"{held[1]:.0f}"]


def publish_recorded() -> None:
    header = ["Drift, %", "With the map", "Change, %", "Inside, %", "With the map"]
    drives = cases_by_drive()
    free = {name: scored(cases, None) for name, cases in drives.items()}
    held = {name: scored_on_own_track(cases, Drawing()) for name, cases in drives.items()}
    all_free = overall([*free.values()])
    rows = [compared(name, free[name], held[name]) for name in drives]
    rows.append(compared("Overall", all_free, overall([*held.values()])))
    publish("roads.md", "recorded", table(["Drive", *header], rows))

    rows = []
    for name, drawing in DRAWINGS.items():
        scores = [scored_on_own_track(cases, drawing) for cases in drives.values()]
        rows.append(compared(name, all_free, overall(scores)))
    wrong = scored(drives[WRONGLY_MAPPED], str(MAPS / RECORDED[WRONGLY_MAPPED]))
    rows.append(
        compared(f"Another drive's track, for {WRONGLY_MAPPED}", free[WRONGLY_MAPPED], wrong)
    )
    publish("roads.md", "drawings", table(["Map", *header], rows))


def publish_helsinki() -> None:
    onward = street_graph()
    drives, rows = [helsinki_drive(onward, seed) for seed in range(100)], []
    for name, roads in (("No map", None), ("With the map", str(HELSINKI))):
        found = helsinki(FilterSettings(roads=roads), drives)
        errors = f"{found.mean_error:.1f}", f"{found.outage_error:.1f}"
        rows.append([name, *errors, f"{found.wrong_streets} of {found.outages}", found.unrecovered])
    header = ["", "Mean error with GNSS, m", "After 60 s without, m", "Off the street then"]
    publish("roads.md", "helsinki", table([*header, "And still 60 s later"], rows))


def main() -> None:
    publish_recorded()
    publish_helsinki()


if __name__ == "__main__":
    main()
