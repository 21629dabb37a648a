import asyncio
import time
from types import SimpleNamespace

import pytest

from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.probes import WorkerHealth
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.service import run, session
from fleetfuse.streams.worker.worker import Worker
from tests.harness.fleets import drives
from tests.harness.stores import assert_store_is_exact


async def readiness_while_the_worker_is_busy(probe):
    """After many times the probe's patience."""
    context = SimpleNamespace(settings=load_settings(), metrics=Metrics())
    worker, health = SimpleNamespace(context=context, assigned={}), WorkerHealth()
    consumer = SimpleNamespace(_client=SimpleNamespace(force_metadata_update=answering))
    assignor = SimpleNamespace(is_outdated=lambda: False)
    subscription = SimpleNamespace(is_incomplete=lambda: False)
    member = session.Session(consumer, assignor, subscription, worker, None, None, health)
    member._progress = SimpleNamespace(probe=probe, is_empty=lambda: False)
    async with member._lock:
        probing = asyncio.create_task(member._keep_probing())
        await asyncio.sleep(20 * session.PROBE_TIMEOUT_SECONDS)
        assert probing.cancel()
    return health.not_ready


async def answering():
    return True


async def mute():
    await asyncio.Future()


@pytest.mark.parametrize(("kafka", "trouble"), [(answering, ""), (mute, "Kafka does not answer")])
def test_kafka_is_blamed_for_its_own_silence_only(monkeypatch, kafka, trouble):
    monkeypatch.setattr(session, "PROBE_TIMEOUT_SECONDS", 0.01)

    assert asyncio.run(readiness_while_the_worker_is_busy(kafka)) == trouble


def test_a_turn_of_work_that_outlasts_until_idle_is_not_taken_for_idleness(cluster, monkeypatch):
    fleet, slow_turns = drives(2, 20), [1.0, 1.0]
    cluster.send(fleet)

    def work(worker, seconds, usual=Worker.work):
        if slow_turns and any(len(owned.merge) for owned in worker.assigned.values()):
            time.sleep(slow_turns.pop())
            return True
        return usual(worker, seconds)

    monkeypatch.setattr(Worker, "work", work)
    changes = {"store": str(cluster.store), "metrics_port": 0}
    asyncio.run(run.serve(cluster.settings.model_copy(update=changes), asyncio.Event(), 0.3))

    assert not slow_turns
    assert_store_is_exact(cluster.store, fleet)
