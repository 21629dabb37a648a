"""Compile the filter and fetch Kafka once, so that pytest's workers do not each do it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.streams.kafka.broker import NoBrokerError, kafka_command
from fleetfuse.streams.local.warmup import warm_up_carrier
from fleetfuse.streams.service.run import compile_all

if __name__ == "__main__":
    with ThreadPoolExecutor(1) as pool:
        fetching = pool.submit(kafka_command)
        compile_all()
        compile_all(smoother=True)
        warm_up_carrier([FilterSettings(coupling="carrier")])
        with suppress(NoBrokerError):  # the tests that need Kafka report it
            fetching.result()
