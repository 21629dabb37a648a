"""A worker fed in process, so that the test sets the broker's clock."""

import time

from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.worker.loopback import Loopback

START_MS = START_US // 1000


def start_worker(store, partitions=1, **settings):
    """A worker behind a loopback broker. By default it commits whenever it has worked."""
    return Loopback(
        load_settings(store=store, **{"checkpoint_seconds": 1e-6} | settings), partitions
    )


def play_messages(broker, messages, partition=None, commit_every=50):
    """Append each message at its due time, and let the worker run after every few."""
    for number, message in enumerate(messages, 1):
        time_ms = START_MS + message.due_us // 1000
        broker.append(
            message.sensor,
            message.vehicle_id.encode(),
            message.value("protobuf"),
            time_ms,
            partition,
        )
        if number % commit_every == 0 or number == len(messages):
            broker.run_until(time_ms)


def idle_until(broker, until_seconds):
    """Move the broker's clock on with no new messages."""
    for _ in range(5):  # enough commits to evict a vehicle
        time.sleep(0.02)
        broker.worker._housekeeping_at = 0
        broker.run_until(START_MS + round(until_seconds * 1000))


def metric_value(broker, name, **labels):
    return broker.metrics.registry.get_sample_value(f"fleetfuse_{name}", labels)


def published_on(broker, topic):
    return [message for message in broker.published if message.topic == topic]


def retimed(messages, seconds):
    """The messages with new due times, which `seconds` gives from the index and message."""
    return [
        message._replace(due_us=round(seconds(n, message) * 1e6))
        for n, message in enumerate(messages)
    ]


def split_at(messages, seconds):
    """The messages that are due before this time, and the rest."""
    return [m for m in messages if m.due_us < seconds * 1e6], [
        m for m in messages if m.due_us >= seconds * 1e6
    ]
