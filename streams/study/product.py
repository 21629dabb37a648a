"""The product's own filter on a trial, through the same call as `fleetfuse fuse`."""

from collections.abc import Callable, Mapping

import numpy as np

from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.samples import SOLUTION, Samples
from fleetfuse.fusion.model.sensors import GNSS, RANGES
from fleetfuse.fusion.model.settings import Coupling, FilterSettings
from fleetfuse.fusion.simulator.carrier import simulate_carrier
from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.fusion.simulator.motion import displace
from fleetfuse.fusion.simulator.satellites import CLOCK_DRIFT, DISTANCE, SATELLITES
from fleetfuse.fusion.simulator.sensors import degrees
from fleetfuse.fusion.study.grades import Grade, imu_samples
from fleetfuse.fusion.study.ins import ROAD_NOISE_FACTOR, apply
from fleetfuse.fusion.study.receiver import EPOCHS
from fleetfuse.streams.local.fuse import fuse_vehicle
from fleetfuse.streams.study.trial import Trial

Tables = Callable[[Trial, int], Mapping[str, Samples]]  # what the receiver sends in a run
BANDS = 2
PHASE_MULTIPATH = 0.005  # of the code's: a reflection moves a phase by a quarter cycle at most


def epochs_us(trial: Trial) -> Samples:
    return START_US + np.round(trial.scenario.times[EPOCHS] * 1e6).astype(np.int64)


def fixes(trial: Trial, run: int) -> dict[str, Samples]:
    scenario, found = trial.scenario, trial.reception.fixes
    position, velocity = np.hsplit(found.values[:, run], 2)
    to_local = scenario.motion.to_earth[EPOCHS].mT @ scenario.frame.to_earth
    error = apply(to_local, position - scenario.position[EPOCHS])
    table = np.full(len(position), np.nan, [(name, float) for name in GNSS.names or ()])
    table["lat"], table["lon"], table["height"] = degrees(
        displace(scenario.motion.position[EPOCHS], error)
    ).T
    table["vel_north"], table["vel_east"], table["vel_down"] = apply(to_local, velocity).T
    north, east, down, north_rate, east_rate, _ = found.variances.T
    table["horizontal_sigma"], table["vertical_sigma"] = np.sqrt([(north + east) / 2, down])
    table["speed_sigma"] = np.sqrt((north_rate + east_rate) / 2)
    table["time_us"] = epochs_us(trial)
    return {"gnss": table.astype(GNSS)[np.isfinite(north)]}


def ranges(trial: Trial, run: int) -> dict[str, Samples]:
    scenario, reception = trial.scenario, trial.reception
    satellites = DISTANCE * scenario.directions
    lines = satellites - scenario.position[EPOCHS, None]
    lengths = np.linalg.norm(lines, axis=-1)
    closing = apply(lines, scenario.velocity[EPOCHS]) / lengths
    clock = CLOCK_DRIFT * scenario.times[EPOCHS, None]
    table = np.zeros(lengths.shape, RANGES)
    table["time_us"], table["satellite"] = epochs_us(trial)[:, None], scenario.satellites
    table["pseudorange"] = lengths + clock + reception.range_errors[:, run]
    table["range_rate"] = CLOCK_DRIFT - closing + reception.rate_errors[:, run]
    table["cn0"] = scenario.cn0[EPOCHS]
    earth_fixed = scenario.frame.origin + apply(scenario.frame.to_earth, satellites)
    table["sat_x"], table["sat_y"], table["sat_z"] = earth_fixed.T
    return {"ranges": table[reception.tracked]}


def carrier(trial: Trial, run: int) -> dict[str, Samples]:
    """A base station takes away the errors that last, but not the multipath."""
    scenario, tracked = trial.scenario, trial.reception.tracked
    truth = np.zeros(len(tracked), SOLUTION)
    truth["time_us"] = epochs_us(trial)
    truth["lat"], truth["lon"], truth["height"] = degrees(scenario.motion.position[EPOCHS]).T
    truth["vel_north"], truth["vel_east"], truth["vel_down"] = scenario.motion.velocity[EPOCHS].T
    sky = dict(zip(scenario.satellites, SATELLITES.values(), strict=True))
    seed = int(scenario.random("carrier", run).integers(2**32))
    signals = simulate_carrier(truth, seed, sky, scenario.cn0[EPOCHS] * tracked, BANDS)
    multipath = np.repeat(scenario.multipath(run)[EPOCHS][tracked], BANDS)
    signals["pseudorange"] += multipath
    signals["phase"] += PHASE_MULTIPATH * multipath
    return {"carrier": signals}


def _settings(coupling: Coupling, grade: Grade) -> FilterSettings:
    """Tell it what the other filters know: the installation, and the IMU's noise."""
    return FilterSettings(
        coupling=coupling,
        mounting=(0, 0, 0),
        imu_position=(0, 0, 0),
        lever_arm=(0, 0, 0),
        imu_clock_offset=0,
        gnss_velocity_lag=0,
        gyro_noise=ROAD_NOISE_FACTOR * grade.gyro_noise,
        accel_noise=ROAD_NOISE_FACTOR * grade.accel_noise,
    )


def run_product(trial: Trial, coupling: Coupling, tables: Tables) -> Floats:
    """Its position at each epoch, (epochs, rows, 3)."""
    received, tracks = [tables(trial, run) for run in range(trial.runs)], []
    for grade in trial.grades:
        for run in range(trial.runs):
            sensors = {"imu": imu_samples(trial.scenario, grade, run), **received[run]}
            parts = {name: [samples] for name, samples in sensors.items()}
            rows = fuse_vehicle(parts, _settings(coupling, grade))
            rows = rows[np.searchsorted(rows["time_us"], epochs_us(trial)).clip(max=len(rows) - 1)]
            geodetic = [np.radians(rows["lat"]), np.radians(rows["lon"]), rows["height"]]
            tracks.append(trial.scenario.frame.locate(np.column_stack(geodetic)))
    return np.stack(tracks, axis=1)
