"""The topics that fleetfuse needs, and whether a cluster has them."""

import asyncio
from dataclasses import dataclass
from typing import Any

from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import TopicAlreadyExistsError, for_code

from schemas.errors import FleetfuseError
from schemas.tables import INPUTS
from streams.kafka import connection
from streams.settings import Settings

DEFAULT_PARTITIONS = 8
TIMESTAMPS = "message.timestamp.type"
CONFIGS = {name: {TIMESTAMPS: "LogAppendTime"} for name in INPUTS} | {
    "positions": {"cleanup.policy": "compact", "segment.ms": "600000"},
    "alerts": {},
    "rejected": {},
}


@dataclass
class Survey:
    partitions: dict[str, int]  # of each topic that exists, by its name without the prefix
    problems: list[str]


async def _partitions(admin: Any, settings: Settings) -> dict[str, int]:
    # Asking for all topics, because asking for one by name may create it.
    described = {
        topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()
    }
    return {
        name: described[settings.topic(name)]
        for name in CONFIGS
        if settings.topic(name) in described
    }


async def survey(admin: Any, settings: Settings) -> Survey:
    partitions, problems = await _partitions(admin, settings), []
    if missing := [settings.topic(name) for name in CONFIGS if name not in partitions]:
        problems.append(
            f"there is no topic {', '.join(missing)}; create it with `fleetfuse topics`"
        )
    inputs = {settings.topic(name): count for name, count in partitions.items() if name in INPUTS}
    if len(set(inputs.values())) > 1:
        counts = ", ".join(f"{topic} has {count}" for topic, count in inputs.items())
        problems.append(
            f"the input topics need the same number of partitions, but {counts}; "
            "add partitions to the smaller ones"
        )
    resources = [
        ConfigResource(ConfigResourceType.TOPIC, topic, {TIMESTAMPS: None}) for topic in inputs
    ]
    for response in await admin.describe_configs(resources) if resources else ():
        for _, _, _, topic, entries in response.resources:  # none where we may not look
            if any(entry[1] != "LogAppendTime" for entry in entries):
                problems.append(
                    f"{topic} keeps the gateways' time stamps, but lateness is judged by the "
                    f"broker's; set {TIMESTAMPS}=LogAppendTime on it"
                )
    return Survey(partitions, problems)


async def check(settings: Settings) -> dict[str, int]:
    """The number of partitions of each topic. Raises unless all are as they should be."""
    async with connection.admin(settings) as admin:
        found = await survey(admin, settings)
    if found.problems:
        raise FleetfuseError("; also, ".join(found.problems))
    return found.partitions


async def create(
    settings: Settings, partitions: int | None = None, replicas: int | None = None
) -> None:
    """Create the topics that are missing, and change none."""
    async with connection.admin(settings) as admin:
        existing = await _partitions(admin, settings)
        counts = [count for name, count in existing.items() if name in INPUTS]
        partitions = partitions or max(counts, default=DEFAULT_PARTITIONS)
        replicas = replicas or min(len((await admin.describe_cluster())["brokers"]), 3)
        new = [
            NewTopic(settings.topic(name), partitions, replicas, topic_configs=config)
            for name, config in CONFIGS.items()
            if name not in existing
        ]
        for topic, code, message in (await admin.create_topics(new)).topic_errors if new else ():
            if code not in (0, TopicAlreadyExistsError.errno):
                raise FleetfuseError(f"cannot create {topic}: {message or for_code(code).__name__}")
        for _ in range(100):  # brokers hear of a new topic a moment after the controller
            if len(await _partitions(admin, settings)) == len(CONFIGS):
                return
            await asyncio.sleep(0.1)
