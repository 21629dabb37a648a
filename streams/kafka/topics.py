"""The topics that fleetfuse needs, and whether a cluster has them."""

import asyncio
import itertools
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from aiokafka import errors as kafka
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.tables import FRAMES, INPUT_TOPICS
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.errors import ACL_HINT
from fleetfuse.streams.runtime.settings import Settings

DEFAULT_PARTITIONS = 8  # of each topic, and so the most workers that can share the fleet
TIMESTAMPS = "message.timestamp.type"
CONFIGS = {name: {TIMESTAMPS: "LogAppendTime"} for name in INPUT_TOPICS} | {
    "positions": {"cleanup.policy": "compact", "segment.ms": "600000"},
    "alerts": {},
    "trips": {},
    "events": {},
    "rejected": {},
}
# Topics that the cluster of an earlier release lacks, and what must wait until they are created.
OPTIONAL = {
    FRAMES: "gateways cannot send frames",
    "carrier": "gateways cannot send carrier phase",
    "attitude": "gateways cannot send attitude",
    "trips": "trips go to the store alone",
    "events": "harsh driving goes to the store alone",
}
# What follows when a provider does not allow one of them.
WITHOUT = {
    TIMESTAMPS: "workers need accept_create_time=true, and the gateways right clocks",
    "cleanup.policy": "the map loses a parked vehicle when retention deletes its position",
    "segment.ms": "the topic is compacted later, so the map takes longer to start",
}
REFUSED_CONFIG = (kafka.PolicyViolationError.errno, kafka.InvalidConfigurationError.errno)
DENIED = (kafka.TopicAuthorizationFailedError.errno, kafka.ClusterAuthorizationFailedError.errno)


@dataclass
class Survey:
    partitions: dict[str, int]  # of each topic that exists, by its name without the prefix
    problems: list[str]
    notes: list[str]  # what should be mended, but stops no worker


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


async def config_values(admin: Any, topics: Iterable[str], name: str) -> dict[str, str]:
    """One setting of each topic. Those whose settings this user may not see are left out."""
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic, {name: None}) for topic in topics]
    return {
        topic: value
        for response in (await admin.describe_configs(resources) if resources else ())
        for *_, topic, entries in response.resources
        for found, value, *_ in entries
        if found == name and value is not None
    }


def absence(settings: Settings, names: Sequence[str]) -> str:
    """What to tell the user about missing topics."""
    effects = "".join(f", so {OPTIONAL[name]}" for name in names if name in OPTIONAL)
    return (
        f"there is no topic {', '.join(map(settings.topic, names))} that this user may see"
        f"{effects}; create it with `fleetfuse topics`, or check the ACLs"
    )


async def survey(admin: Any, settings: Settings, needed: Container[str] = ()) -> Survey:
    """`needed` has the optional topics that the caller cannot do without."""
    partitions, problems, notes = await _partitions(admin, settings), [], []
    missing = [name for name in CONFIGS if name not in partitions]
    if vital := [name for name in missing if name in needed or name not in OPTIONAL]:
        problems.append(absence(settings, vital))
    notes += [absence(settings, [name]) for name in missing if name not in vital]
    counts = {name: partitions[name] for name in INPUT_TOPICS if name in partitions}
    inputs, most = list(map(settings.topic, counts)), max(counts.values(), default=0)
    if smaller := {name for name, count in counts.items() if count < most}:
        each = ", ".join(f"{settings.topic(name)} has {count}" for name, count in counts.items())
        (notes if smaller <= OPTIONAL.keys() else problems).append(
            f"the input topics need the same number of partitions, but {each}; "
            "add partitions to the smaller ones"
        )
    stamps = await config_values(admin, inputs, TIMESTAMPS)
    unstamped = [topic for topic, kind in stamps.items() if kind != "LogAppendTime"]
    if unstamped and not settings.accept_create_time:
        problems.append(
            f"{', '.join(unstamped)} keep(s) the gateways' time stamps, but lateness is judged by "
            f"the broker's; set {TIMESTAMPS}=LogAppendTime there or, if that is not allowed, "
            "run with accept_create_time=true"
        )
    return Survey(partitions, problems, notes)


async def checked(settings: Settings, needed: Container[str] = ()) -> Survey:
    """Raises unless the topics are fit to run on."""
    async with connection.admin(settings) as admin:
        found = await survey(admin, settings, needed)
    if found.problems:
        raise FleetfuseError("; also, ".join(found.problems))
    return found


async def check(settings: Settings, needed: Container[str] = ()) -> dict[str, int]:
    """The number of partitions of each topic that exists. Raises as `checked` does."""
    return (await checked(settings, needed)).partitions


async def _create_one(
    admin: Any, topic: str, partitions: int, replicas: int, wanted: dict[str, str]
) -> list[str]:
    """With as many of the wanted settings as the cluster allows. Gives the others' names."""
    refusals = []
    for count in range(len(wanted), -1, -1):
        for names in itertools.combinations(wanted, count):
            new = NewTopic(topic, partitions, replicas, topic_configs={n: wanted[n] for n in names})
            ((_, code, message),) = (await admin.create_topics([new])).topic_errors
            if code in (0, kafka.TopicAlreadyExistsError.errno):
                return [name for name in wanted if name not in names]
            refusals.append(message or kafka.for_code(code).__name__)
            if code not in REFUSED_CONFIG:
                hint = f"; {ACL_HINT}" if code in DENIED else ""
                raise FleetfuseError(f"cannot create {topic}: {refusals[-1].rstrip('.')}{hint}")
    raise FleetfuseError(f"cannot create {topic}: {refusals[-1]}")


async def create(
    settings: Settings, partitions: int | None = None, replicas: int | None = None
) -> dict[str, list[str]]:
    """Create the topics that are missing, and change none.

    Gives, for each setting that the cluster did not allow, the topics that go without it.
    """
    async with connection.admin(settings) as admin:
        existing = await _partitions(admin, settings)
        counts = [count for name, count in existing.items() if name in INPUT_TOPICS]
        partitions = partitions or max(counts, default=DEFAULT_PARTITIONS)
        replicas = replicas or min(len((await admin.describe_cluster())["brokers"]), 3)
        skipped: dict[str, list[str]] = {}
        for name, wanted in CONFIGS.items():
            if name not in existing:
                topic = settings.topic(name)
                for setting in await _create_one(admin, topic, partitions, replicas, wanted):
                    skipped.setdefault(setting, []).append(topic)
        for _ in range(100):  # brokers learn of a new topic a moment after the controller
            if len(await _partitions(admin, settings)) == len(CONFIGS):
                break
            await asyncio.sleep(0.1)
    return skipped
