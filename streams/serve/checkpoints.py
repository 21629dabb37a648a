"""Keeping Kafka's place in the checkpoints through runs without Kafka.

A run in process counts its own messages into the checkpoints' offsets, where they mean nothing to
Kafka. So Kafka's offsets are set aside before the first such run, and put back before the next run
on Kafka. That one reads just what Kafka acknowledged and no worker committed. The file exists for
as long as the checkpoints may hold other offsets, so either step can be repeated after a crash.
"""

import json

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store.commit_log import RETAINED, CommitLog
from fleetfuse.streams.store.objects import Store

PARTITIONS = 1  # of each topic: there is one worker, and more partitions only make more files
SET_ASIDE = "_state/kafka-offsets.json"


def newest_contents(store: Store) -> dict[int, Saved]:
    """The newest checkpoint of each partition that has committed."""
    newest = {number: CommitLog(store, number).newest()[1] for number in range(PARTITIONS)}
    return {number: saved["content"] for number, saved in newest.items() if saved["content"]}


def set_offsets_aside(store: Store) -> None:
    if store.get(SET_ASIDE) is None:
        offsets = {n: saved[stored_names.OFFSETS] for n, saved in newest_contents(store).items()}
        store.put(SET_ASIDE, json.dumps(offsets).encode())


def put_offsets_back(store: Store) -> None:
    if (text := store.get(SET_ASIDE)) is None:
        return
    try:
        offsets = {int(number): own for number, own in json.loads(bytes(text)).items()}
    except (ValueError, AttributeError):
        raise FleetfuseError(
            f"{store.url(SET_ASIDE)} is damaged; write {{}} into it to read Kafka from its start"
        ) from None
    for number in range(PARTITIONS):
        commit_log = CommitLog(store, number)
        if content := commit_log.claim(lambda *_: None):
            for _ in range(RETAINED):  # a worker that meets damage steps back to an older one
                commit_log.commit(content | {stored_names.OFFSETS: offsets.get(number, {})}, (), [])
    store.delete(SET_ASIDE)
    logs.info("back_on_kafka", detail="the last run was in process")
