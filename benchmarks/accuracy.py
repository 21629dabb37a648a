"""Regenerates the figures of `docs/accuracy.md` from the recorded drives."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import outages
from benchmarks.pages import DOCS, publish, table
from fleetfuse.fusion.model import tuning
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.streams.local.fuse import fuse_vehicle

PAGE = "accuracy.md"
RUNS = {"defaults": {}, "`--remount`": {"remount": True}, "`--speed`": {"speed": True}}
RUNS["`--remount --outliers --imu-late-ms 400 --seed 3`"] = outages.HOSTILE
PLAIN_INS = {"body_velocity": "off", "standstill": False}
ABLATIONS: dict[str, dict[str, Any]] = {
    "plain INS": PLAIN_INS,
    "INS + body velocity": {"standstill": False},
    "INS + body velocity, enhanced": PLAIN_INS | {"body_velocity": "enhanced"},
    "INS + body velocity, two-stage projection": PLAIN_INS | {"body_velocity": "projection"},
    "INS + height": PLAIN_INS | {"constant_height": "classical"},
    "INS + angular rate": PLAIN_INS | {"angular_rate": "classical"},
    "INS + last fix's position": PLAIN_INS | {"last_fix_position": True},
    "INS + last fix's velocity": PLAIN_INS | {"last_fix_velocity": True},
    "INS + standstill": {"body_velocity": "off"},
    "**defaults** (body velocity + standstill)": {},
    "defaults + height": {"constant_height": "classical"},
    "defaults + height, enhanced": {"constant_height": "enhanced"},
    "defaults + angular rate": {"angular_rate": "classical"},
    "defaults + angular rate, enhanced": {"angular_rate": "enhanced"},
    "defaults + last fix's position": {"last_fix_position": True},
    "defaults + last fix's velocity": {"last_fix_velocity": True},
    "defaults, no GNSS velocity": {"gnss_velocity": False},
    "defaults, no robust weights": {"robust": False},
}
CLEAR_GAIN = 0.01  # in the logarithm of the drift; less is not worth changing a constant for


def headline() -> None:
    summaries = {name: outages.score(outages.cases(**options)) for name, options in RUNS.items()}
    summaries["`-- --smooth`"] = outages.score(outages.cases(), smooth=True)
    overall = ([name, *outages.scorer().overall(s).values()] for name, s in summaries.items())
    publish(PAGE, "overall", table(["Run", "Drift, %", "Peak, %", "Inside 95 %"], overall))
    with_speed = {row["drive"]: row for row in summaries["`--speed`"].iter_rows(named=True)}
    rows = []
    for row in summaries["defaults"].iter_rows(named=True):
        aided = with_speed.get(row["drive"])
        figures = [f"{row[name]:.1f}" for name in ("mean_30s_m", "mean_60s_m", "worst_60s_m")]
        figures += [f"{row['drift_pct']:.2f}", f"{row['inside_95_pct']:.0f}"]
        figures += (
            [f"{aided['drift_pct']:.2f}", f"{aided['inside_95_pct']:.0f}"] if aided else ["", ""]
        )
        rows.append([row["drive"], row["outages"], *figures])
    header = ["Drive", "Outages", "At 30 s, m", "At 60 s, m", "Worst, m", "Drift, %", "Inside, %"]
    publish(PAGE, "drives", table([*header, "Drift with wheel speed, %", "Inside, %"], rows))


def cross_validation() -> None:
    """Choose each constant on five drives, from half to twice its value, and score the sixth."""
    cases, usual = outages.cases(), dict(tuning.MODEL)

    def log_drift(factors: dict[str, float]) -> Any:
        tuning.MODEL.update({name: value * factors.get(name, 1) for name, value in usual.items()})
        tuning.tune.cache_clear()
        return np.log(outages.score(cases)["drift_pct"].to_numpy())

    trials = {(name, factor): log_drift({name: factor}) for name in usual for factor in (0.5, 2.0)}
    drives, base, held_out = list(dict.fromkeys(c.drive for c in cases)), log_drift({}), []
    for index in range(len(drives)):
        gains = {key: np.delete(base - drift, index).mean() for key, drift in trials.items()}
        chosen = dict(
            sorted((key for key in gains if gains[key] > CLEAR_GAIN), key=gains.__getitem__)
        )
        held_out.append(log_drift(chosen)[index])
    log_drift({})
    figures = [f"{value:.2f}" for value in np.exp([*held_out, np.mean(held_out)])]
    publish(
        PAGE,
        "cross-validation",
        table(["Held out", *drives, "Geometric mean"], [["Drift, %", *figures]]),
    )


def mean_errors(cases: list[Any], settings: FilterSettings) -> Any:
    """At 30, 60 and 90 s: the mean for each drive, then the geometric mean of those."""
    scorer, errors = outages.scorer(90.0), {}
    for case, solution in zip(cases, outages.solve(cases, settings), strict=True):
        for start in case.outage_starts:
            times = start + np.array([30.0, 60.0, 90.0])
            tracks = (scorer.position_at(track, times) for track in (solution, case.reference))
            errors.setdefault(case.drive, []).append(scorer.metres_between(*tracks))
    return np.exp(np.mean([np.log(np.nanmean(each, axis=0)) for each in errors.values()], axis=0))


def ablation() -> None:
    def rows(cases: list[Any], variants: dict[str, dict[str, Any]]) -> list[list[str]]:
        errors = {name: mean_errors(cases, FilterSettings(**s)) for name, s in variants.items()}
        first = next(iter(errors.values()))
        return [
            [
                name,
                *(f"{e:.1f}" for e in each),
                ", ".join(f"{g:.0f}" for g in 100 * (1 - each / first)),
            ]
            for name, each in errors.items()
        ]

    wheels = {
        "defaults, on the three drives with wheel speed": {"wheel_speed": False},
        "+ wheel speed": {},
    }
    header = ["Aids", "30 s, m", "60 s, m", "90 s, m", "Gain over the first row, %"]
    tables = rows(outages.cases(90.0), ABLATIONS), rows(outages.cases(90.0, speed=True), wheels)
    publish(PAGE, "ablation", "\n\n".join(table(header, each) for each in tables))


def alignment_seconds() -> dict[str, float]:
    """Of driving faster than 2 m/s with both IMU and GNSS, before the first aligned row."""
    seconds = {}
    for drive in outages.DRIVES:
        sensors = outages.recorded(drive)
        rows = fuse_vehicle(sensors, FilterSettings())
        rows = rows[: np.argmax(rows["status"] != Status.GNSS_ONLY) or len(rows)]
        driving = np.hypot(rows["vel_north"], rows["vel_east"]) > 2
        seconds[drive.name] = (
            np.sum(driving & (rows["time_us"] >= sensors["imu"][0]["time_us"][0])) / 10
        )
    return seconds


def plot(drive: str = "stuttgart-city") -> None:
    """The outage with the median error, so that it is neither the best nor the worst."""
    scorer, cases = outages.scorer(), [case for case in outages.cases() if case.drive == drive]
    found = []
    for case, solution in zip(cases, outages.solve(cases), strict=True):
        for start in case.outage_starts:
            times = start + np.arange(-15.0, 76.0)
            true, ours = (scorer.position_at(track, times) for track in (case.reference, solution))
            sigma = np.interp(times, scorer.seconds(solution), solution["horizontal_sigma"])
            error = scorer.metres_between(ours, true)
            if np.isfinite(error).all() and scorer.metres_between(true[15], true[75]) > 150:
                found.append((error[75], true, ours, error, sigma))
    _, true, ours, error, sigma = sorted(found, key=lambda each: each[0])[len(found) // 2]

    def metres(track: Any) -> tuple[Any, Any]:
        offset = (track - true[15]) * scorer.EARTH_RADIUS_M
        return offset.imag * np.cos(true[15].real), offset.real

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(*metres(true), ".", color="0.6", label="fixes, withheld in the outage")
    left.plot(*metres(ours), color="tab:green", label="fused")
    left.plot(*metres(ours[15:76]), color="tab:orange", label="bridging")
    left.set(xlabel="east, m", ylabel="north, m", title=f"{drive}: the median outage")
    left.set_aspect("equal", "datalim")
    seconds = np.arange(-15, 76)
    right.fill_between(
        seconds, 2.45 * sigma, color="tab:orange", alpha=0.2, label="claimed 95 % radius"
    )
    right.plot(seconds, error, color="black", label="distance from the withheld fix")
    right.set(xlabel="seconds into the outage", ylabel="m", ylim=0)
    left.legend(frameon=False)
    right.legend(frameon=False, loc="upper left")
    figure.savefig(DOCS / "outage.png", dpi=100)


if __name__ == "__main__":
    headline()
    aligned = alignment_seconds()
    publish(
        PAGE,
        "alignment",
        table(["Drive", *aligned], [["Seconds", *(f"{s:.0f}" for s in aligned.values())]]),
    )
    plot()
    ablation()
    cross_validation()
