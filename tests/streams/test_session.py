import asyncio
from types import SimpleNamespace

import pytest

from streams.kafka import session
from streams.probes import Pulse
from streams.settings import load_settings


async def readiness_while_the_worker_is_busy(end_offsets):
    """After many times the probe's patience."""
    worker = SimpleNamespace(context=SimpleNamespace(settings=load_settings()), lanes={})
    consumer, pulse = SimpleNamespace(end_offsets=end_offsets), Pulse()
    stay = session.Session(consumer, worker, None, session.BrokerClock(), pulse)
    stay._assigned, stay._next = True, {"topic": 7}
    async with stay._lock:
        probing = asyncio.create_task(stay._keep_probing())
        await asyncio.sleep(20 * session.PROBE_TIMEOUT_SECONDS)
        probing.cancel()
    return pulse.not_ready


async def answering(topics):
    return dict.fromkeys(topics, 7)


async def mute(_):
    await asyncio.Future()


@pytest.mark.parametrize(("kafka", "trouble"), [(answering, ""), (mute, "Kafka does not answer")])
def test_kafka_is_blamed_for_its_own_silence_only(monkeypatch, kafka, trouble):
    monkeypatch.setattr(session, "PROBE_TIMEOUT_SECONDS", 0.01)

    assert asyncio.run(readiness_while_the_worker_is_busy(kafka)) == trouble
