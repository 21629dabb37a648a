import itertools
import json
import random
import sys
import time
from dataclasses import replace
from typing import get_args

import numpy as np
import polars as pl
import pytest

from benchmarks import days
from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.fusion.simulator.faults import Fault, with_fault
from tests.harness import crashing
from tests.harness.cluster import Cluster
from tests.harness.fleets import PATIENT, Traffic, drives, gateway_messages
from tests.harness.stores import (
    alerts_of,
    assert_logbook_is_exact,
    assert_store_is_exact,
    logbook_of,
    reading_all_the_while,
)

QUICK = {"session_timeout_seconds": 1.5, **PATIENT}


@pytest.mark.parametrize("kills", [6, pytest.param(20, marks=pytest.mark.soak)])
def test_kills_at_random_moments_lose_and_double_nothing(cluster, kills):
    fleet, rng, commits = dict(drives(8, 600)), random.Random(0), 0
    for number, fault in enumerate(get_args(Fault), 1):
        drive, time_us = fleet[f"v{number}"], START_US + (30 + 10 * number) * 1_000_000
        samples = with_fault(drive.samples, fault, time_us, np.random.default_rng(number))
        fleet[f"v{number}"] = replace(drive, samples=samples)
    fleet["harsh"] = days.harsh_driver(0, count=3).drive
    with reading_all_the_while(cluster.store):
        with Traffic(cluster, fleet, seconds=300):
            for _ in range(kills):
                worker = cluster.start("--checkpoint-seconds", 0.2, **QUICK)
                if rng.random() < 0.8:
                    worker.wait_for("messages_total")
                    if rng.random() < 0.5:  # so that a busy machine commits too
                        worker.wait_for("commits_total", 3)
                time.sleep(rng.uniform(0, 1.5))
                commits += worker.metric("commits_total")
                worker.kill()
        cluster.drain(**PATIENT)

    assert commits > kills
    alerts = set(alerts_of(fleet).select("alert_id", "state").rows())
    published = [json.loads(record.value) for record in cluster.consume("alerts")]
    assert len(alerts) > 6
    assert alerts == {
        (a["alert_id"], a["state"]) for a in published if a["kind"] != "vehicle_silent"
    }
    assert_store_is_exact(cluster.store, fleet)
    assert_logbook_is_exact(cluster.store, fleet)
    for table in ("trips", "events"):
        keys = logbook_of(fleet, table).select("vehicle_id", pl.col("time").dt.epoch("us")).rows()
        rows = (json.loads(record.value) for record in cluster.consume(table))
        assert {(row["vehicle_id"], row["time_us"]) for row in rows} == set(keys) != set()


def test_a_crash_between_any_two_steps_of_a_commit_loses_and_doubles_nothing(broker, tmp_path):
    fleet, crashed_before = drives(2, 400), []
    messages = gateway_messages(fleet)
    with Cluster(broker, tmp_path, partitions=1) as cluster, reading_all_the_while(cluster.store):
        for step in itertools.count(1):
            cluster.send_messages(messages[:60])
            del messages[:60]
            command = [sys.executable, "-m", crashing.__name__, str(step)]
            worker = cluster.start("--checkpoint-seconds", 0.7, command=command, **QUICK)
            crashed_before.append(
                worker.finish(crashing.STATUS).log.read_text().split("before ")[-1].strip()
            )
            if crashed_before[-1] == "telling Kafka":
                break
        cluster.send_messages(messages)
        cluster.drain(**PATIENT)

    assert set(crashed_before) == {"put", "create", "names", "move", "delete", "telling Kafka"}
    assert_store_is_exact(cluster.store, fleet)
