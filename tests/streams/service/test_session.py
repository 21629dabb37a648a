import asyncio
from types import SimpleNamespace

import pytest

from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.probes import WorkerHealth
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.service import session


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
