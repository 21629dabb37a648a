"""A worker writes each trip and event once, whether a stop or a silence ends the trip."""

import json
from dataclasses import replace

import pytest

from fleetfuse.fusion.model.settings import FilterSettings
from tests.harness.driving import town, without
from tests.harness.fleets import errands, gateway_messages
from tests.harness.loopback import (
    idle_until,
    metric_value,
    play_messages,
    retimed,
    split_at,
    start_worker,
)
from tests.harness.stores import assert_logbook_is_exact, logbook_of, read

pytestmark = pytest.mark.slow
STOP = {"trip_stop_seconds": 60}
SETTINGS = FilterSettings(**STOP)
PARKED_AT = town().times[-1] - 4


def asleep(seconds):
    samples = errands().samples.items()
    gap = PARKED_AT + 3, PARKED_AT + 3 + seconds
    return {"v": replace(errands(), samples={s: without(each, *gap) for s, each in samples})}


@pytest.mark.parametrize("network", [{}, {"jitter": 1.5, "gnss_delay": 1, "duplicates": 0.1}])
def test_a_stop_ends_a_trip_which_is_stored_counted_and_published(tmp_path, network):
    fleet, broker = {"v": errands()}, start_worker(tmp_path, **STOP)
    play_messages(broker, gateway_messages(fleet, **network), commit_every=9)
    assert metric_value(broker, "trips_total") == 1
    broker.close()

    assert_logbook_is_exact(tmp_path, fleet, SETTINGS)
    assert metric_value(broker, "events_total", kind="harsh_braking") == 1
    first, event, _ = (json.loads(m.value) for m in broker.published if m.topic != "alerts")
    stored = read(tmp_path, "trips").row(0, named=True)
    assert first["end_time"] == stored["end_time"].isoformat().replace("+00:00", "Z")
    assert (first["distance"], event["kind"]) == (stored["distance"], "harsh_braking")


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("idle_seconds", [300, 15])
@pytest.mark.parametrize(("silence", "ended"), [(35, 0), (64, 1)])
def test_a_silence_ends_a_trip_once_it_has_lasted(tmp_path, silence, ended, idle_seconds, restart):
    options, fleet = {"idle_seconds": idle_seconds, **STOP}, asleep(silence)
    before, after = split_at(gateway_messages(fleet), PARKED_AT + 10)
    play_messages(broker := start_worker(tmp_path, **options), before)
    idle_until(broker, PARKED_AT + 30)
    assert bool(broker.worker.assigned[0].partition.vehicles.entries) == (idle_seconds == 300)
    if restart:
        broker.close(flush=False)
        broker = start_worker(tmp_path, **options)
    idle_until(broker, PARKED_AT + 2 + silence)
    assert read(tmp_path, "trips").height == ended

    play_messages(broker, after)
    broker.close()

    assert_logbook_is_exact(tmp_path, fleet, SETTINGS)


@pytest.mark.parametrize("idle_seconds", [300, 15])
def test_a_vehicle_that_was_only_out_of_reach_counts_no_metre_twice(tmp_path, idle_seconds):
    fleet, broker = {"v": errands()}, start_worker(tmp_path, idle_seconds=idle_seconds, **STOP)
    before, after = split_at(gateway_messages(fleet), 75)
    play_messages(broker, before)
    idle_until(broker, 120)
    idle_until(broker, 200)
    play_messages(broker, retimed(after, lambda _, m: m.due_us / 1e6 + 130))
    broker.close()

    trips, whole = read(tmp_path, "trips"), logbook_of(fleet, "trips", SETTINGS)
    assert (trips.height, trips["time"][1]) == (3, trips["end_time"][0])
    assert trips["distance"].sum() == pytest.approx(whole["distance"].sum())
    assert trips["time"][1] in read(tmp_path, "_state/late")["time"]
