"""The report as HTML. Every text goes through `tag`, which escapes it."""

from collections.abc import Iterator

import numpy as np

from fleetfuse.schemas.json import iso_time
from fleetfuse.streams.report import charts
from fleetfuse.streams.report.findings import Analysis, clock, findings
from fleetfuse.streams.report.markup import chart, document, table, tag

LEARNED = {
    "mounting": "Mounting: roll, pitch, yaw (°)",
    "imu_position": "IMU from the rear axle: forward, right, down (m)",
    "lever_arm": "Antenna from the IMU (m)",
    "imu_clock_offset": "IMU clock offset (s)",
    "gnss_velocity_lag": "Lag of GNSS velocity (s)",
    "speed_lag": "Lag of wheel speed (s)",
    "speed_scale": "Wheel speed scale",
    "gyro_scale": "Yaw gyro scale",
    "accel_scale": "Forward accelerometer scale",
    "gyro_bias_deg_s": "Gyro bias (°/s)",
    "accel_bias": "Accelerometer bias (m/s²)",
    "gyro_noise_factor": "Gyro noise over the default: roll, pitch, yaw",
    "accel_noise_factor": "Accelerometer noise over the default",
    "gnss_sigma": "Real sigma of the last fix (m)",
}
SENSOR_NAMES = {"imu": "IMU", "gnss": "GNSS", "speed": "wheel speed", "attitude": "attitude"}


def _summary(analysis: Analysis) -> str:
    rows = analysis.trace.rows
    steps = np.minimum(np.diff(rows["time_us"]), np.median(np.diff(rows["time_us"]))) / 1e6
    distance = np.hypot(rows["vel_north"], rows["vel_east"])[1:] @ steps
    rates = (
        f"{name} at {1e6 / np.median(gaps):.3g} Hz"
        for sensor, name in SENSOR_NAMES.items()
        if len(gaps := np.diff(np.unique(analysis.samples[sensor]["time_us"])))
    )
    start = iso_time(int(rows["time_us"][0]))[:19].replace("T", " ")
    extent = f"{steps.sum() / 60:.0f} minutes and {distance / 1000:.1f} km"
    return f"{extent} from {start} UTC; {', '.join(rates)}."


def _consistency(analysis: Analysis) -> Iterator[str]:
    yield tag("h2", "Innovations")
    yield tag("p", "What each fix said, less what the filter expected. The band is ±2σ.")
    yield chart(charts.innovations(analysis))
    yield tag("h2", "Consistency")
    yield tag(
        "p",
        "An exactly tuned filter has 95% of its innovations within 2σ, a mean square inside the "
        "chi-square bounds, and no autocorrelation. Receivers smooth their output, so real "
        "innovations are seldom white, and the filter is cautious on purpose.",
    )
    rows = []
    for name, test in analysis.tests.items():
        low, high = test.mean_square_bounds
        verdict = (
            "cautious"
            if test.mean_square < low
            else "too sure"
            if test.mean_square > high
            else "passes"
        )
        white = np.mean(np.abs(test.autocorrelation) < test.white_bound) >= 0.9
        square = f"{test.mean_square:.2f} ({low:.2f} to {high:.2f}): {verdict}"
        rows.append(
            [
                charts.TITLES[name],
                test.samples,
                f"{test.rejected:.0%}",
                f"{test.inside:.0%}",
                square,
                "yes" if white else "no",
            ]
        )
    yield table(
        ["Innovation", "Used", "Rejected", "Within 2σ", "Mean square (bounds)", "White"], rows
    )
    yield chart(charts.whiteness(analysis))


def _sections(analysis: Analysis) -> Iterator[str]:
    yield tag("h1", analysis.vehicle_id) + tag("p", _summary(analysis), "summary")
    yield tag("h2", "Findings")
    items = (tag("li", finding.text, finding.tone) for finding in findings(analysis))
    yield f"<ul>{''.join(items)}</ul>"
    yield tag("h2", "Track") + chart(charts.track(analysis)) + chart(charts.accuracy(analysis))
    if analysis.outages:
        yield tag("h2", "Outages")
        yield table(
            ["Start", "Length", "Driven", "Claimed at the end (95%)", "From the next fix"],
            (
                [
                    clock(o.start_us),
                    f"{o.seconds:.0f} s",
                    f"{o.distance:.0f} m",
                    f"{2.45 * o.sigma:.1f} m",
                    f"{o.miss:.1f} m",
                ]
                for o in analysis.outages
            ),
        )
    if analysis.alerts:
        yield tag("h2", "Alerts")
        yield table(
            ["Time", "Kind", "State", "Detail"],
            ([clock(a.time_us), a.kind, a.state, a.detail] for a in analysis.alerts),
        )
    if analysis.learned["mounting"]:
        yield tag("h2", "What the filter learned")
        shown = [
            name
            for name in LEARNED
            if len(analysis.samples["speed"]) or not name.startswith("speed")
        ]
        values = (
            ", ".join(f"{number:.3f}" for number in np.atleast_1d(analysis.learned[name]))
            for name in shown
        )
        yield table(
            ["At the end of the drive", "Value"], zip(map(LEARNED.get, shown), values, strict=True)
        )
        yield chart(charts.timing(analysis))
    if analysis.tests:
        yield from _consistency(analysis)


def render(analysis: Analysis) -> str:
    return document(f"{analysis.vehicle_id}: fleetfuse report", _sections(analysis))
