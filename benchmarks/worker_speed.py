"""The whole worker on a real Kafka, and its peers. Each part rewrites its own table."""

import argparse
import contextlib
import functools
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import psutil

from benchmarks import backlog, release, rig, stages, trial
from benchmarks.backlog import Backlog
from benchmarks.load import Load
from benchmarks.pages import publish, table
from benchmarks.trial import Result
from fleetfuse.streams.kafka.broker import LocalBroker

ROUNDS = 3
COMPARED = Load(3000)  # the release keeps up with it too
BACKLOG = Load(2000, 90, wheel_speed=True)
TIMED = Load(3000, 45), Load(5000, 45)  # for latency
WATCHED = Load(3000, 15)  # for stages, take-over and stored bytes, which need CPU to spare
PROFILE_SECONDS, TAKE_OVER_SECONDS = 15, 60  # at most, after that
OWN_BATCHES = Load(2000, own_batches=True)  # the broker pays for each batch too
SEARCHES = {
    "Usual": (Load(0), (10_000, 8000, 7000, 6000, 5000, 4000, 3000)),
    "Frames of 5 s": (Load(0, form="frames"), (12_500, 10_000, 8000, 6000, 4000)),
    "JSON": (Load(0, form="json"), (5000, 4000, 3000, 2000)),
}
RELEASE_FLEETS = 5000, 4000, 3000, 2000
LOADS = (
    ("Usual", Load(1000, 15)),
    *(("Usual", load) for load in TIMED),
    ("Usual", Load(10_000)),
    ("A 10 Hz receiver, ten fixes to a message", Load(2000, 15, gnss_hz=10)),
    ("10 IMU samples to a message", Load(1500, 15, samples_per_message=10)),
    ("1 IMU sample to a message", Load(200, 15, samples_per_message=1)),
)
TODAY, RELEASE, QUIX = "fleetfuse", f"fleetfuse at {release.COMMIT}", "Quix Streams job"
COSTS = ["µs per message", "µs per vehicle-second"]
PAGE = "performance.md"

Figure = TypeVar("Figure")


class Watched(NamedTuple):
    stages: dict[str, float]
    take_over: float  # s
    stored: dict[str, float]  # bytes for each vehicle-hour


def in_turns(runs: Mapping[str, Callable[[], Figure]]) -> dict[str, list[Figure]]:
    """So that a slow spell of the machine weighs on all alike."""
    figures: dict[str, list[Figure]] = {name: [] for name in runs}
    for number in range(1, ROUNDS + 1):
        for name, run in runs.items():
            figures[name].append(figure := run())
            cost = f": {figure:.1f} µs a message" if isinstance(figure, float) else ""
            print(f"{name}, round {number}{cost}", flush=True)
    return figures


def spread(values: Sequence[float], digits: int = 1, unit: str = "") -> str:
    """The median, with the least and the most."""
    median, least, most = (f"{f(values):,.{digits}f}" for f in (statistics.median, min, max))
    return f"{median}{unit} ({least} to {most})"


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """Of each round's own two runs."""
    if above is below:
        return ""
    return spread([a / b for a, b in zip(above, below, strict=True)], 2, " ×")


def _costs(result: Result) -> list[str]:
    """A worker that fell behind did only part of the work."""
    return [f"{cost:,.1f}" * result.kept_up for cost in (result.message_cost, result.cost)]


class Bench:
    """The parts. They share a broker, and any run that two of them need."""

    def __init__(self, broker: LocalBroker, stack: contextlib.ExitStack) -> None:
        self._broker, self._stack = broker, stack
        self._run = functools.cache(functools.partial(trial.run, broker))

    @functools.cached_property
    def _backlog(self) -> Backlog:
        return self._stack.enter_context(backlog.sent(self._broker, BACKLOG))

    @functools.cached_property
    def _watched(self) -> Watched:
        more_seconds = PROFILE_SECONDS + TAKE_OVER_SECONDS
        with trial.driving(self._broker, WATCHED, more_seconds=more_seconds) as running:
            running.measure()
            shares = stages.shares(psutil.Process(running.worker.process.pid), PROFILE_SECONDS)
            return Watched(shares, running.take_over(), running.stored())

    def ratios(self) -> None:
        run, frames = functools.partial(trial.run, self._broker), replace(COMPARED, form="frames")
        results = in_turns(
            {
                RELEASE: lambda: run(COMPARED, release.command()),
                TODAY: lambda: run(COMPARED),
                f"{TODAY}, frames of 5 s": lambda: run(frames),
            }
        )
        costs = {name: [result.cost for result in each] for name, each in results.items()}
        rows = [
            [
                name,
                f"{sum(result.kept_up for result in each)} of {len(each)}",
                spread([result.message_cost for result in each]),
                spread(costs[name]),
                ratio(costs[RELEASE], costs[name]),
            ]
            for name, each in results.items()
        ]
        header = [f"{COMPARED.vehicles:,} vehicles", "Kept up", *COSTS]
        publish(PAGE, "ratios", table([*header, f"Cheaper than {release.COMMIT} by"], rows))

    def backlog(self) -> None:
        waiting = self._backlog
        costs = in_turns(
            {
                RELEASE: lambda: waiting.worker_cost(release.command()),
                TODAY: waiting.worker_cost,
                QUIX: waiting.quix_cost,
                "aiokafka alone": waiting.aiokafka_cost,
            }
        )
        rows = [
            [
                name,
                spread(each),
                spread([cost * waiting.messages_per_vehicle_second for cost in each]),
                ratio(costs[RELEASE], each),
                ratio(each, costs[QUIX]),
            ]
            for name, each in costs.items()
        ]
        header = ["Reader", *COSTS, f"Cheaper than {release.COMMIT} by", "Cost over the Quix job's"]
        publish(PAGE, "backlog", table(header, rows))

    def processes(self) -> None:
        wall_time = self._backlog.wall_time
        times = in_turns(
            {
                "One, on one core": lambda: wall_time(1, rig.WORKER_CORES),
                "One, on both cores": lambda: wall_time(1),
                "Two, on both cores": lambda: wall_time(2),
            }
        )
        *_, two = times.values()
        rows = [[name, spread(each), ratio(each, two)] for name, each in times.items()]
        header = ["Processes", "µs of wall time per message", "Two are faster by"]
        publish(PAGE, "processes", table(header, rows))

    def _largest(
        self, load: Load, fleets: Sequence[int], run: Callable[[Load], Result] | None = None
    ) -> list[str]:
        larger = "not tried"
        for vehicles in fleets:
            if (result := (run or self._run)(replace(load, vehicles=vehicles))).kept_up:
                return [f"{vehicles:,}", *_costs(result), f"{result.mebibytes:,.0f}", larger]
            larger = f"{vehicles:,}: {result.verdict}"
        return [f"under {fleets[-1]:,}", "", "", "", larger]

    def capacity(self) -> None:
        rows = [[name, *self._largest(*search)] for name, search in SEARCHES.items()]
        run = functools.partial(trial.run, self._broker, command=release.command())
        rows.append([f"Usual, at {release.COMMIT}", *self._largest(Load(0), RELEASE_FLEETS, run)])
        header = ["Load", "Vehicles with which one core kept up", *COSTS, "Peak MiB"]
        publish(PAGE, "capacity", table([*header, "Kept up with the next larger fleet"], rows))

    def latency(self) -> None:
        results = map(self._run, TIMED)
        rows = [
            [f"{each.load.vehicles:,}", each.verdict]
            + [f"{ms:,.0f}" * each.kept_up for ms in (each.median_ms, each.p99_ms)]
            for each in results
        ]
        header = ["Vehicles", "Kept up", "Append to position: median, ms", "p99, ms"]
        publish(PAGE, "latency", table(header, rows))

    def storage(self) -> None:
        _, take_over, stored = self._watched
        rows = [
            ["Take-over of half of them after a clean stop", f"{take_over:.1f} s"],
            *(
                [f"Stored in `{name}/` for a vehicle-hour", f"{size / 1e6:.1f} MB"]
                for name, size in stored.items()
            ),
        ]
        publish(PAGE, "storage", table([f"{WATCHED.vehicles:,} vehicles", "Measured"], rows))

    def stages(self) -> None:
        shares = sorted(self._watched.stages.items(), key=lambda stage: -stage[1])
        rows = [[name, f"{share:.0%}"] for name, share in shares]
        publish(PAGE, "stages", table(["Stage", "Share of CPU time"], rows))

    def loads(self) -> None:
        results = [(name, self._run(load)) for name, load in LOADS]
        rows = [
            [
                name,
                f"{each.load.vehicles:,}",
                each.verdict,
                f"{each.aligned:.0%}",
                *_costs(each),
                f"{each.mebibytes:,.0f}",
            ]
            for name, each in results
        ]
        header = ["Load", "Vehicles", "Kept up", "Aligned", *COSTS, "Peak MiB"]
        publish(PAGE, "loads", table(header, rows))

    def _live_and_as_backlog(self, load: Load) -> list[str]:
        with trial.driving(self._broker, load) as running:
            running.check_positions(result := running.measure())
            running.worker.stop()
            waiting = Backlog(running.cluster, running.sender)
            cost = waiting.worker_cost()
        costs = cost, cost * waiting.messages_per_vehicle_second
        return [result.verdict, *_costs(result), *(f"{each:,.1f}" for each in costs)]

    def batches(self) -> None:
        loads = {
            "One producer for all": replace(OWN_BATCHES, own_batches=False),
            "One message in each batch": OWN_BATCHES,
        }
        rows = [[name, *self._live_and_as_backlog(load)] for name, load in loads.items()]
        header = [f"{OWN_BATCHES.vehicles:,} vehicles", "Kept up", *COSTS]
        publish(PAGE, "batches", table([*header, *(f"Backlog: {name}" for name in COSTS)], rows))

    def peers(self) -> None:
        from benchmarks import peers  # only this part needs gtsam and pyins

        peers.main()


PARTS = [name for name in vars(Bench) if not name.startswith("_")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or PARTS
    if unknown := [name for name in parts if name not in PARTS]:
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    # What may be missing should fail now, and not after half an hour.
    if {"ratios", "backlog", "capacity"} & set(parts):
        release.command()
    if "backlog" in parts:
        backlog.quix_python()
    with rig.kafka() as broker, contextlib.ExitStack() as stack:
        bench = Bench(broker, stack)
        for name in parts:
            getattr(bench, name)()


if __name__ == "__main__":
    main()
