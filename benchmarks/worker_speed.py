"""The whole worker on a real Kafka, under loads paced in real time, and the filter's peers."""

from collections.abc import Sequence
from dataclasses import replace

from benchmarks import peers
from benchmarks.load import Load
from benchmarks.pages import publish, table
from benchmarks.trial import Result, run


def largest(load: Load, fleets: Sequence[int], profile: bool = False) -> Result:
    """The first of these fleets with which one core keeps up."""
    for vehicles in fleets:
        if (result := run(replace(load, vehicles=vehicles), profile=profile)).kept_up:
            return result
    raise SystemExit(f"one core did not keep up with {fleets[-1]} vehicles")


def main() -> None:
    peers.main()
    usual = largest(Load(0), (7000, 6000, 5000, 4000), profile=True)
    in_json = largest(Load(0, 30, "json"), (4500, 3500, 3000, 2000))
    small, shared, large = (
        run(Load(1000, 30)),
        run(Load(2000), hand_over=True),
        run(Load(10_000, 30)),
    )
    median, worst = shared.latencies
    rows = [
        ["Vehicles with which one core kept up", f"{usual.load.vehicles:,}"],
        ["The same with JSON", f"{in_json.load.vehicles:,}"],
        ["Append to position at 2,000 vehicles: median, p99", f"{median:.0f} ms, {worst:.0f} ms"],
        ["Take-over of 1,000 vehicles after a clean stop", f"{shared.take_over:.1f} s"],
        [
            "Catching up on a backlog",
            f"{1e6 / shared.backlog_cost:,.0f} vehicle-seconds per CPU-second",
        ],
        *(
            [f"Stored in `{name}/` for a vehicle-hour", f"{size / 1e6:.1f} MB"]
            for name, size in usual.stored.items()
        ),
    ]
    publish("performance.md", "headline", table(["Figure", "Measured"], rows))
    rows = [
        [name, f"{share:.0%}"] for name, share in sorted(usual.stages.items(), key=lambda s: -s[1])
    ]
    publish("performance.md", "stages", table(["Stage", "Share of CPU time"], rows))

    loads = [("Usual", each) for each in (small, shared, usual, large)] + [
        ("JSON", in_json),
        ("A 10 Hz receiver, ten fixes to a message", run(Load(4000, 15, gnss_hz=10))),
        ("10 IMU samples to a message", run(Load(1500, 15, samples_per_message=10))),
        ("1 IMU sample to a message", run(Load(200, 15, samples_per_message=1))),
    ]
    rows = [
        [
            name,
            f"{each.load.vehicles:,}",
            "yes" if each.kept_up else "no",
            f"{each.aligned:.0%}",
            f"{each.cost:,.0f}" if each.kept_up else "",
            f"{round(1e6 / each.cost, -2):,.0f}" if each.kept_up else "",
            f"{each.megabytes:,.0f}",
        ]
        for name, each in loads
    ]
    header = ["Load", "Vehicles", "Kept up", "Aligned", "µs per vehicle-second"]
    publish("performance.md", "loads", table([*header, "So vehicles per core", "Peak MiB"], rows))


if __name__ == "__main__":
    main()
