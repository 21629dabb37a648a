"""Carrier phase and attitude from antennas: recorded with no IMU, and simulated with one."""

import functools
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import outages
from benchmarks.pages import publish, table
from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.geodesy.earth import LIGHT
from fleetfuse.fusion.model.samples import Samples, Status
from fleetfuse.fusion.model.sensors import FOREVER, SENSOR_COUNT, SLOT
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.antennas import simulate_attitude
from fleetfuse.fusion.simulator.carrier import CLEAR_CN0, OPEN_SKY, simulate_carrier
from fleetfuse.fusion.simulator.drive import START_US, Drive, horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.route import Route
from fleetfuse.fusion.simulator.satellites import earth_fixed
from fleetfuse.schemas.logs.conversion import Conversion
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.streams.local.fuse import fuse_vehicle, loaded
from fleetfuse.streams.local.inputs import solve_baselines

RAW = outages.SHARED / "formats" / "rawgnss"
CARRIER = FilterSettings(coupling="carrier")
FIXED_SIGMA = 0.05  # m, below which a row counts as fixed
GPS_AHEAD_US = 18_000_000  # of UTC, when the logs were made
KAMAKURA_BASE = (-3959400.631, 3385704.533, 3667523.111)
# Nagoya's antenna a, and the line to b: length, bearing and slope.
ANTENNA_A = np.array(
    [(35.134707705, 136.977577939, 104.853)], [(n, "f8") for n in ("lat", "lon", "height")]
)
LENGTH, BEARING, SLOPE = 0.990, 193.03, 0.56

SEEDS, SECONDS = 20, 300
SETTLED_SECONDS = 90  # by when a simulated vehicle has found its mounting and its clock
SKIES = {
    "14 satellites": OPEN_SKY,
    "7 satellites": {n: OPEN_SKY[n] for n in ("G01", "G02", "G03", "G04", "G06", "E01", "E03")},
    "5 satellites": {n: OPEN_SKY[n] for n in ("G01", "G02", "G03", "G04", "G05")},
}
LOSS_SECONDS, LOSSES_AT = 10, (120, 170, 220, 270)


def converted(*logs: Path, **hints: object) -> dict[str, list[Samples]]:
    with tempfile.TemporaryDirectory() as out:
        conversion = Conversion(Hints(**hints), print, print, solve_baselines)
        names = conversion.run(logs, Path(out))
        return outages.as_samples({n: pl.read_parquet(Path(out, f"{n}.parquet")) for n in names})


def kamakura() -> tuple[float, Samples]:
    """The share of epochs that are fixed, and their errors in 3-D where the reference is too."""
    folder = RAW / "kamakura-rtk"
    logs = folder / "rover.obs.gz", folder / "broadcast.nav.gz"
    sensors = converted(*logs, base=folder / "base.obs.gz", base_position=KAMAKURA_BASE)
    lines = (folder / "reference.pos").read_text().splitlines()
    cells = [line.split() for line in lines if not line.startswith("%")]
    times = np.array([f"{c[0].replace('/', '-')}T{c[1]}" for c in cells], "datetime64[us]")
    reference = np.array([tuple(map(float, c[2:5])) for c in cells], ANTENNA_A.dtype)
    rows = fuse_vehicle(sensors, CARRIER)
    rows = rows[rows["time_us"].searchsorted(times.astype(int) - GPS_AHEAD_US)]
    is_fixed = rows["horizontal_sigma"] < FIXED_SIGMA
    errors = np.linalg.norm(earth_fixed(rows) - earth_fixed(reference), axis=1)
    return is_fixed.mean(), errors[is_fixed & np.array([c[5] == "1" for c in cells])]


def nagoya() -> tuple[Samples, Samples]:
    """The errors of b in 3-D with a as its base, and the attitude of the two."""
    a, b, navigation = sorted((RAW / "nagoya-baseline").iterdir())
    sensors = converted(b, navigation, base=a, base_position=tuple(earth_fixed(ANTENNA_A)[0]))
    rows = fuse_vehicle(sensors, CARRIER)
    rows = rows[np.isin(rows["time_us"], sensors["carrier"][0]["time_us"])]
    level = LENGTH * np.cos(np.radians(SLOPE)) * np.exp(1j * np.radians(90 - BEARING))
    above = rows["height"] - ANTENNA_A["height"] - LENGTH * np.sin(np.radians(SLOPE))
    errors = np.hypot(np.abs(east_north(rows, ANTENNA_A) - level), above)
    return errors, converted(a, b, navigation)["attitude"][0]


@functools.cache
def drive_of(seed: int) -> Drive:
    return simulate_drive((24, seed), SECONDS, imu_hz=50, tunnels=False, speed_hz=0)


def sensors_of(drive: Drive, signals: Samples, with_imu: bool = True) -> dict[str, list[Samples]]:
    return {"carrier": [signals], "imu": [drive.samples["imu"]] if with_imu else []}


def in_the_open(seeds: Iterable[int]) -> tuple[Samples, Samples]:
    """The rows at 10 Hz of drives with epochs at 1 Hz, and their horizontal errors."""
    found = []
    for seed in seeds:
        drive = drive_of(seed)
        rows = fuse_vehicle(sensors_of(drive, simulate_carrier(drive.truth[::10], seed)), CARRIER)
        found.append(horizontal_errors(rows[SETTLED_SECONDS * 10 :], drive.truth))
    rows, errors = map(np.concatenate, zip(*found, strict=True))
    return rows, errors


def slips_found(seeds: Iterable[int], sky: str, with_imu: bool) -> tuple[float, float]:
    """The share of one-cycle slips that are found, and of the other epochs with a false one."""
    found: dict[bool, list[bool]] = {True: [], False: []}
    for seed in seeds:
        drive, random = drive_of(seed), np.random.default_rng(seed)
        signals = simulate_carrier(drive.truth[::10], seed, SKIES[sky]).reshape(SECONDS, -1)
        for second in range(SETTLED_SECONDS, SECONDS, 2):
            own = signals[second:, random.integers(signals.shape[1])]
            own["phase"] += random.choice([-1, 1]) * LIGHT / own["frequency"]
        vehicle = loaded(sensors_of(drive, signals.ravel(), with_imu), CARRIER)
        for second in range(SETTLED_SECONDS - 1, SECONDS - 3):
            before = vehicle.state.carrier.slips
            complete_us = [FOREVER] * SENSOR_COUNT
            complete_us[SLOT.carrier] = START_US + second * 10**6
            vehicle.settle_until(complete_us)
            if second >= SETTLED_SECONDS:
                found[second % 2 == 0].append(vehicle.state.carrier.slips > before)
    return float(np.mean(found[True])), float(np.mean(found[False]))


def refixing(seeds: Iterable[int], sky: str, with_imu: bool) -> tuple[Samples, Samples]:
    """After each loss of all signals, the seconds until a fixed epoch; and such epochs' errors."""
    waits, misses = [], []
    for seed in seeds:
        drive, cn0 = drive_of(seed), np.full((SECONDS, len(SKIES[sky])), CLEAR_CN0)
        for start in LOSSES_AT:
            cn0[start : start + LOSS_SECONDS] = 0
        signals = simulate_carrier(drive.truth[::10], seed, SKIES[sky], cn0)
        rows = fuse_vehicle(sensors_of(drive, signals, with_imu), CARRIER)
        rows, errors = horizontal_errors(rows[rows["time_us"] % 10**6 == 0], drive.truth)
        is_fixed = rows["horizontal_sigma"] < FIXED_SIGMA
        fixed_at = np.append((rows["time_us"][is_fixed] - START_US) / 1e6, np.inf)
        ends = np.array(LOSSES_AT) + LOSS_SECONDS
        waits += list(fixed_at[fixed_at.searchsorted(ends)] - ends)
        misses += list(errors[is_fixed])
    return np.array(waits), np.array(misses)


def parked(seed: int, knows_mounting: bool) -> tuple[float, Samples]:
    """The seconds until a parked vehicle with antennas is aligned, and its angles' errors."""
    drive = simulate_drive((25, seed), 20, route=Route().drive(25), imu_hz=50, speed_hz=0)
    samples = drive.samples | {"attitude": simulate_attitude(drive.truth[::10], seed)}
    settings = FilterSettings(mounting=drive.tracker.mounting if knows_mounting else None)
    rows = fuse_vehicle({name: [each] for name, each in samples.items()}, settings)
    fused = rows[rows["status"] == Status.FUSED]
    seconds = (fused["time_us"][0] - START_US) / 1e6 if len(fused) else np.inf
    misses = [rows[100][name] - drive.truth[100][name] for name in ("roll", "pitch", "yaw")]
    return seconds, np.abs((np.array(misses) + 180) % 360 - 180)


def _centimetres(errors: Samples) -> list[str]:
    return [f"{100 * value:.1f}" for value in np.quantile(errors, [0.5, 0.95, 1])]


def main() -> None:
    (share, errors), (misses, attitude) = kamakura(), nagoya()
    spread = ["Median, cm", "95 %, cm", "Worst, cm"]
    recorded = [
        [f"Kamakura: {share:.0%} of the epochs are fixed", *_centimetres(errors)],
        ["Nagoya: every epoch", *_centimetres(misses)],
    ]
    publish("carrier.md", "recorded", table(["Error in 3-D", *spread], recorded))
    worst = [
        np.abs(attitude[n] - true).max() for n, true in (("heading", BEARING), ("pitch", SLOPE))
    ]
    header = ["Epochs with an attitude", "Worst heading", "Worst pitch"]
    publish(
        "carrier.md", "antennas", table(header, [[len(attitude), *(f"{w:.2f}°" for w in worst)]])
    )

    seeds = range(SEEDS)
    rows, errors = in_the_open(seeds)
    sigmas = errors / rows["horizontal_sigma"]
    honesty = f"{np.sqrt(np.mean(sigmas**2) / 2):.2f}", f"{np.mean(sigmas < 2.448):.1%}"
    header = [*spread, "RMS of error over sigma", "Inside the claimed 95 %"]
    publish("carrier.md", "open", table(header, [[*_centimetres(errors), *honesty]]))
    lines = []
    for sky, with_imu in ((sky, with_imu) for sky in SKIES for with_imu in (True, False)):
        waits, misses = refixing(seeds, sky, with_imu)
        shares = (*slips_found(seeds, sky, with_imu), np.mean(waits <= 2), np.mean(misses > 0.3))
        found, false, soon, wrong = (f"{share:.1%}" for share in shares)
        lines.append(
            [sky, "yes" if with_imu else "no", found, false, soon, np.median(waits), wrong]
        )
    header = ["Sky", "IMU", "Slips found", "False slips", "Fixed again within 2 s", "Median, s"]
    publish("carrier.md", "trouble", table([*header, "Fixed and over 30 cm off"], lines))
    lines = []
    for knows in (True, False):
        seconds, misses = zip(*(parked(seed, knows) for seed in seeds), strict=True)
        worst = (f"{miss:.1f}°" for miss in np.max(misses, axis=0))
        lines.append(["Given" if knows else "Unknown", f"{max(seconds):.1f}", *worst])
    header = ["Mounting", "Aligned within, s", "Worst roll at 10 s", "Pitch", "Heading"]
    publish("carrier.md", "parked", table(header, lines))


if __name__ == "__main__":
    main()
