"""The figures of `fleetfuse study`, and the unscented filter's start beside the product's."""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from benchmarks.pages import publish, table
from fleetfuse.fusion.jit.vectors import EAST, NORTH, Floats
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import DEPOT, START_US, Drive, simulate_drive
from fleetfuse.fusion.simulator.faults import FORCE, RATE
from fleetfuse.fusion.study import starting, textbook
from fleetfuse.fusion.study.grades import GRADES, Imus
from fleetfuse.fusion.study.ins import apply, coarsened
from fleetfuse.fusion.study.receiver import Fixes
from fleetfuse.fusion.study.scenario import RATE_HZ, STRETCHES, Sky, Stretch, build_scenario
from fleetfuse.fusion.study.variance import Case, Sigmas, analyse_variances
from fleetfuse.streams.local.fuse import fuse_vehicle
from fleetfuse.streams.local.warmup import warm_up
from fleetfuse.streams.study.answer import START_DEADLINE, figure, found_share
from fleetfuse.streams.study.architectures import ARCHITECTURES
from fleetfuse.streams.study.plan import Plan
from fleetfuse.streams.study.run import SCORED, run_study

PAGE = "study.md"
SEED, RUNS = 1, 8  # the command's defaults
ROUTES, HEADINGS = 10, 24
DRIVES, DRIVE_SECONDS = 200, 120
FIX_SIGMA = 1.5  # m, the same on all drives so that they run as one batch
HELD_SECONDS, SOON_SECONDS = 10, 20
MOVING_SPEED = 0.5  # m/s
FORWARD_MEMORY = 20.0  # s, over which the direction of travel in the IMU's axes is averaged
NO_OFFSETS = {
    **dict.fromkeys(("imu_position", "lever_arm"), (0, 0, 0)),
    **dict.fromkeys(("clock_offset", "clock_drift", "velocity_lag"), 0.0),
}
ARC_SECONDS = 3600 * 180 / math.pi  # in a radian
ZHAO_GAP = 120  # s, of the outage in section 5.3


def default_study() -> None:
    warm_up()
    started = time.process_time()
    study = run_study(Plan(SEED, RUNS, list(GRADES.values()), ARCHITECTURES))
    seconds = time.process_time() - started
    rows = (
        [f"`{each.name}`", *(" / ".join(map(figure, study.rms(each.name, sky))) for sky in SCORED)]
        for each in ARCHITECTURES
    )
    header = ["Architecture", *(sky.capitalize() for sky in SCORED)]
    publish(PAGE, "errors", f"{table(header, rows)}\n\nThat took {seconds:.0f} CPU-seconds.")


def any_heading() -> None:
    scenarios = (build_scenario(seed, stretches=STRETCHES[:1]) for seed in range(ROUTES))
    grades = list(GRADES.values())
    found = [starting.start_from_any_heading(each, grades, HEADINGS) for each in scenarios]
    rows = (
        [name.capitalize(), *map(found_share, seconds)]
        for name, seconds in zip(found[0]._fields, np.concatenate(found, axis=-1), strict=True)
    )
    publish(PAGE, "headings", table(["Filter", *map(str.capitalize, GRADES)], rows))


def readings(drive: Drive, mounting_given: bool) -> Floats:
    """On an even grid of their stamps, in the vehicle's axes or else merely levelled."""
    imu, grid = drive.samples["imu"], (np.arange(DRIVE_SECONDS * RATE_HZ) + 0.5) / RATE_HZ
    stamps = (imu["time_us"] - START_US) / 1e6
    even = np.column_stack([np.interp(grid, stamps, imu[name]) for name in FORCE + RATE])
    if mounting_given:
        turn = Rotation.from_euler("ZYX", drive.tracker.mounting[::-1], degrees=True).as_matrix()
    else:
        turn = starting.levelled(even[:RATE_HZ, :3].mean(axis=0))
    return apply(turn, even.reshape(-1, 2, 3))


def textbook_yaw(drives: Sequence[Drive], chosen: textbook.Filter, mounting_given: bool) -> Floats:
    frame, count = build_scenario(SEED, stretches=STRETCHES[:1]).frame, len(drives)
    force, rate = np.stack([readings(each, mounting_given) for each in drives], 2).swapaxes(0, 1)
    imus = Imus((GRADES["consumer"],) * count, tuple(range(count)), 1 / RATE_HZ, force, rate)
    values = []
    for fixes in (drive.samples["gnss"] for drive in drives):
        geodetic = np.column_stack([*np.radians([fixes["lat"], fixes["lon"]]), fixes["height"]])
        velocity = structured_to_unstructured(fixes[["vel_north", "vel_east", "vel_down"]])
        values.append(np.hstack([frame.locate(geodetic), velocity]))
    upright = fixes["vertical_sigma"] / fixes["horizontal_sigma"]
    shape = np.column_stack([np.ones((len(upright), 2)), upright])
    sigmas = np.hstack(
        [shape * fixes[name][:, None] for name in ("horizontal_sigma", "speed_sigma")]
    )
    problem = starting.parked_start(
        frame,
        coarsened(imus, textbook.READINGS_PER_STEP),
        Fixes(np.stack(values, axis=1), sigmas**2),
        np.zeros(count),
    )
    found = textbook.solve(chosen, problem)
    forward = np.eye(3)[0]
    if not mounting_given:
        moving = np.linalg.norm(found.velocity, axis=-1, keepdims=True) > MOVING_SPEED
        travel = apply(found.attitude.mT, found.velocity) * moving
        forward = lfilter([1.0], [1.0, -math.exp(-1 / FORWARD_MEMORY)], travel, axis=0)
    ahead = apply(found.attitude, forward)
    return np.arctan2(ahead[..., EAST], ahead[..., NORTH])


def product_yaw(drive: Drive, mounting_given: bool) -> Floats:
    settings = FilterSettings(mounting=drive.tracker.mounting if mounting_given else None)
    rows = fuse_vehicle({name: [each] for name, each in drive.samples.items()}, settings)
    return np.radians(
        rows["yaw"][np.searchsorted(rows["time_us"], drive.samples["gnss"]["time_us"])]
    )


def scored_start(drives: Sequence[Drive], yaw: Floats) -> list[str]:
    truth = np.stack([drive.truth[::10][: len(yaw)] for drive in drives], axis=1)
    errors = np.angle(np.exp(1j * (yaw - np.radians(truth["yaw"]))))
    moving_off = np.argmax(np.hypot(truth["vel_north"], truth["vel_east"]) > MOVING_SPEED, axis=0)
    held = sliding_window_view(np.abs(errors) < starting.FOUND_WITHIN, HELD_SECONDS, 0).all(-1)
    seconds = np.where(held.any(axis=0), held.argmax(axis=0) - moving_off, np.inf)
    return [
        f"{np.median(seconds):.0f}",
        f"{100 * np.mean(seconds <= SOON_SECONDS):.0f} %",
        found_share(starting.seconds_to_find(errors)),
    ]


def start_rows() -> Iterator[list[str]]:
    same = {"start": DEPOT, "tunnels": False, "speed_hz": 0, "gnss_claim": 1.0}
    for tracker, changes in (("No offsets", NO_OFFSETS), ("Cheap", {})):
        drives = [
            simulate_drive(
                seed, DRIVE_SECONDS, imu_hz=RATE_HZ, gnss_sigma=FIX_SIGMA, **same, **changes
            )
            for seed in range(DRIVES)
        ]
        for given in (True, False):
            yaws = {
                "fleetfuse": np.column_stack([product_yaw(drive, given) for drive in drives]),
                "Unscented": textbook_yaw(drives, textbook.unscented, given),
            }
            for name, yaw in yaws.items():
                yield [tracker, "Given" if given else "Unknown", name, *scored_start(drives, yaw)]


def against_alignment() -> None:
    header = ["Tracker", "Mounting", "Filter", "Median, s", f"Within {SOON_SECONDS} s"]
    publish(PAGE, "alignment", table([*header, f"Stays from {START_DEADLINE} s on"], start_rows()))


def beside_zhao() -> None:
    (tunnel,) = (stretch for stretch in STRETCHES if stretch.sky is Sky.TUNNEL)
    before, last = tunnel.start - 1, tunnel.end - 1
    long_gap = Stretch(Sky.TUNNEL, tunnel.start, tunnel.start + ZHAO_GAP)
    scenario = build_scenario(SEED)
    with_long_gap = build_scenario(SEED, stretches=(STRETCHES[0], long_gap))

    def attitude(sigmas: Sigmas) -> Floats:
        return np.column_stack([sigmas.tilt, sigmas.heading]) * ARC_SECONDS

    def growth(start: Floats, end: Floats) -> str:
        return "tilt +{}″, heading +{}″".format(*map(figure, end - start))

    columns = []
    for name in ("tactical", "navigation"):
        cases = [Case(GRADES[name], count, carrier=True) for count in (4, 2)]
        four, two = analyse_variances(scenario, cases).values()
        (gap,) = analyse_variances(with_long_gap, cases[:1]).values()
        columns.append(
            [
                " → ".join(map(figure, four.horizontal[[before, last, last + 1]])) + " m",
                growth(attitude(four)[before], attitude(four)[last]),
                f"{figure(two.horizontal[before])} m",
                growth(attitude(four)[before], attitude(two)[before]),
                growth(attitude(gap)[before], attitude(gap)[long_gap.end - 1]),
            ]
        )
    claims = [
        ("Position before, late in and after 40 s of outage", "Grows fast, and drops back (5.2)"),
        ("Attitude over those 40 s", "Hardly changes (5.2)"),
        ("Position with 2 satellites, here after 110 s", "Grows fast (5.2)"),
        ("Attitude with 2 satellites in place of 4, likewise", "+10 to 30″ (5.2)"),
        ("Attitude over two minutes of outage", "+5 to 10″ (5.3, tactical)"),
    ]
    rows = ([*claim, *ours] for claim, *ours in zip(claims, *columns, strict=True))
    publish(PAGE, "zhao", table(["Sigma", "Zhao", "Here, tactical", "Here, navigation"], rows))


def main() -> None:
    default_study()
    any_heading()
    against_alignment()
    beside_zhao()


if __name__ == "__main__":
    main()
