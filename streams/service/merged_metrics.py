"""The metrics of several workers, as those of one."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from prometheus_client import Metric

from fleetfuse.fusion.health.causes import SEVERITIES

NAMED_ALERTS = "fleetfuse_vehicle_alert"
STARTED = "process_start_time_seconds"
FLAGS = ("fleetfuse_publish_failing", NAMED_ALERTS)  # gauges that are 1 if any worker's is

Series = tuple[str, str, tuple[tuple[str, str], ...]]  # a family, a sample's name, and its labels


def _is_age(gauge: str) -> bool:
    return gauge.endswith("_seconds") and gauge != STARTED


def _merged_gauge(name: str, values: Sequence[float]) -> float:
    if any(map(math.isnan, values)):
        return math.nan
    if name == STARTED:
        return min(values)
    return max(values) if _is_age(name) or name in FLAGS else sum(values)


class ProcessMetrics:
    """The last known metrics of one process, with the counts of those that it replaced."""

    def __init__(self) -> None:
        self.families: dict[str, tuple[str, str]] = {}  # each name's meaning and type
        self.counts: dict[Series, float] = {}  # of counters and histograms
        self.gauges: dict[Series, float] = {}
        self._inherited: dict[Series, float] = {}

    def update(self, families: Iterable[Metric]) -> None:
        self.gauges = {}
        for family in families:
            self.families[family.name] = family.documentation, family.type
            for sample in family.samples:
                series = family.name, sample.name, tuple(sample.labels.items())
                if family.type == "gauge":
                    self.gauges[series] = sample.value
                else:
                    self.counts[series] = self._inherited.get(series, 0.0) + sample.value

    def note_exit(self) -> None:
        self._inherited, self.gauges = dict(self.counts), {}

    def note_silence(self, seconds: float) -> None:
        """A worker that hangs is this far behind, and its vehicles may be another's by now."""
        ages = {series: age for series, age in self.gauges.items() if _is_age(series[0])}
        self.gauges = {series: max(age, seconds) for series, age in ages.items()}


class MergedMetrics:
    def __init__(self, processes: Sequence[ProcessMetrics], most_alerts: int) -> None:
        self._processes, self._most_alerts = processes, most_alerts
        self._named: set[Series] = set()

    def families(self) -> list[Metric]:
        families: dict[str, Metric] = {}
        # Always added in the same order, so that not even rounding takes a counter back.
        values: dict[Series, float] = defaultdict(float)
        gauges: dict[Series, list[float]] = defaultdict(list)
        for process in self._processes:
            families |= {name: Metric(name, *about) for name, about in process.families.items()}
            for series, count in process.counts.items():
                values[series] += count
            for series, value in process.gauges.items():
                gauges[series].append(value)
        self._name_alerts([series for series in gauges if series[0] == NAMED_ALERTS])
        for series, each in gauges.items():
            if series[0] != NAMED_ALERTS or series in self._named:
                values[series] = _merged_gauge(series[0], each)
        for (family, name, labels), value in values.items():
            families[family].add_sample(name, dict(labels), value)
        return list(families.values())

    def _name_alerts(self, alerts: list[Series]) -> None:
        """As in one worker, the most severe come first, and those that are named stay named."""

        def rank(series: Series) -> tuple[int, bool]:
            return SEVERITIES.index(dict(series[2])["severity"]), series not in self._named

        self._named = set(sorted(alerts, key=rank)[: self._most_alerts])
