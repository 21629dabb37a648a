import math

import pytest

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.service.merged_metrics import MergedMetrics, ProcessMetrics
from fleetfuse.streams.service.supervisor import settings_of


class Pair:
    def __init__(self, most_alerts=200):
        self.workers, self.known = [Metrics(), Metrics()], [ProcessMetrics(), ProcessMetrics()]
        self.merged = MergedMetrics(self.known, most_alerts)

    def scrape(self):
        for worker, known in zip(self.workers, self.known, strict=True):
            known.update(worker.registry.collect())

    def samples(self, name):
        every = (sample for family in self.merged.families() for sample in family.samples)
        return [sample for sample in every if sample.name == f"fleetfuse_{name}"]

    def value(self, name, **labels):
        (value,) = (sample.value for sample in self.samples(name) if sample.labels == labels)
        return value


def test_the_series_are_those_of_one_worker():
    def series(families):
        return [(f.name, f.type, f.documentation, [s[:2] for s in f.samples]) for f in families]

    pair = Pair()
    pair.scrape()
    assert series(pair.merged.families()) == series(Metrics().registry.collect())


def test_amounts_add_up_and_ages_and_flags_take_the_worst():
    pair = Pair()
    for worker, amount in zip(pair.workers, (2, 5), strict=True):
        worker.commits.inc(amount)
        worker.commit_seconds.observe(amount)
        worker.partitions.set(amount)
        worker.lag.measure(amount, amount)
        worker.uncommitted.set(amount)
        worker.publish_failing.labels("alerts").set(1)
    pair.scrape()

    for name in ("commits_total", "partitions", "consumer_lag_messages"):
        assert pair.value(name) == 7
    assert pair.value("commit_duration_seconds_bucket", le="2.5") == 1
    assert pair.value("commit_duration_seconds_bucket", le="+Inf") == 2
    assert pair.value("consumer_lag_seconds") == pair.value("uncommitted_seconds") == 5
    assert pair.value("publish_failing", topic="alerts") == 1


def test_a_lag_that_one_worker_does_not_know_is_unknown():
    pair = Pair()
    pair.workers[1].lag.measure(math.nan, math.nan)
    pair.scrape()

    assert math.isnan(pair.value("consumer_lag_messages"))
    assert math.isnan(pair.value("consumer_lag_seconds"))


def test_counts_outlast_a_restart_and_gauges_do_not():
    pair = Pair()
    pair.workers[0].commits.inc(3)
    pair.workers[0].partitions.set(4)
    pair.scrape()
    pair.known[0].note_exit()
    assert (pair.value("commits_total"), pair.value("partitions")) == (3, 0)

    pair.workers[0] = Metrics()
    pair.workers[0].commits.inc()
    pair.scrape()
    pair.scrape()
    assert pair.value("commits_total") == 4


def test_a_worker_that_hangs_keeps_its_counts_and_falls_behind():
    pair = Pair()
    pair.workers[0].commits.inc(3)
    pair.scrape()
    pair.known[0].note_silence(90)

    assert (pair.value("commits_total"), pair.value("consumer_lag_seconds")) == (3, 90)


def test_the_limit_of_named_alerts_is_for_all_and_keeps_the_severe_and_the_named():
    pair = Pair(most_alerts=2)
    pair.workers[1].named_alerts.open = [("old", "speed_fault")]
    pair.scrape()
    assert len(pair.samples("vehicle_alert")) == 1
    pair.workers[0].named_alerts.open = [("new", "speed_fault")]
    pair.workers[1].named_alerts.open = [("severe", "imu_fault"), ("old", "speed_fault")]
    pair.scrape()

    assert {s.labels["vehicle_id"] for s in pair.samples("vehicle_alert")} == {"severe", "old"}


def test_each_process_has_a_lasting_name_of_its_own():
    named = load_settings(group_instance_id="pod-1", processes=3)
    names = [settings_of(number, named).group_instance_id for number in (1, 2, 3)]

    assert names == ["pod-1", "pod-1.2", "pod-1.3"]
    assert settings_of(2, load_settings()).group_instance_id is None
    with pytest.raises(InputError, match="shorten"):
        settings_of(2, load_settings(group_instance_id="x" * 249))
