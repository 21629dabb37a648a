"""Where things are in a store, and whose store it is."""

import functools
import hashlib
import json
import re
from dataclasses import dataclass
from datetime import date, timedelta

from aiokafka.partitioner import murmur2

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.schemas.tables import RESULTS
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.store.probe import require_put_if_absent

VERSION = 1
DAY_US = 86_400_000_000

IDENTITY = "_state/store.json"
PARTITIONS = "_state/partitions"
MAINTENANCE = -1  # the number under which `compact` and `forget` keep their commit log
HISTORY = "_state/history"
WAITING = "_state/waiting"
LATE = "_state/late"
RESETS = "_state/resets"
# Every folder in which a commit publishes files named by `commit_name`.
COMMITTED_FOLDERS = (*RESULTS, "raw", HISTORY, WAITING, LATE)

_COMMIT_NAME = re.compile(r"/p(\d+)-(\d{12})(?:-early)?\.[a-z]+$")
_DAY = re.compile(r"date=(\d{4}-\d\d-\d\d)")
_BUCKET = re.compile(r"/bucket-(\d+)/")


def partition_folder(partition: int) -> str:
    return "_state/maintenance" if partition == MAINTENANCE else f"{PARTITIONS}/{partition:05d}"


def commit_name(partition: int, sequence: int, early: bool = False) -> str:
    """Files that were staged `early` are published beside the commit's others."""
    return f"p{partition:05d}-{sequence:012d}" + "-early" * early


def commit_of(name: str) -> tuple[int, int] | None:
    """The partition and sequence number of the commit that published a file."""
    match = _COMMIT_NAME.search(name)
    return (int(match[1]), int(match[2])) if match else None


def vehicle_key(vehicle_id: str) -> str:
    """Stands for a vehicle in a path, of which its id must never be part."""
    return hashlib.sha256(vehicle_id.encode()).hexdigest()[:32]


def vehicle_folder(vehicle_id: str) -> str:
    key = vehicle_key(vehicle_id)
    return f"_state/vehicles/{key[:2]}/{key}"


@functools.lru_cache(maxsize=2**16)
def _hash(vehicle_id: str) -> int:
    return int(murmur2(vehicle_id.encode()) & 0x7FFFFFFF)


def bucket_for(vehicle_id: str, buckets: int) -> int:
    """Kafka's own hash, so that one partition's vehicles usually share one bucket."""
    return _hash(vehicle_id) % buckets


def data_folder(root: str, day: int, bucket: int) -> str:
    return f"{root}/date={date(1970, 1, 1) + timedelta(day)}/bucket-{bucket:04d}"


def day_of(name: str) -> int | None:
    match = _DAY.search(name)
    return (date.fromisoformat(match[1]) - date(1970, 1, 1)).days if match else None


def bucket_of(name: str) -> int | None:
    match = _BUCKET.search(name)
    return int(match[1]) if match else None


@dataclass(frozen=True)
class Identity:
    """Fixed when a worker first uses a store."""

    group_id: str
    topic_prefix: str
    buckets: int
    version: int = VERSION


def read_identity(store: Store) -> Identity | None:
    content = store.get(IDENTITY)
    if content is None:
        return None
    try:
        fields = json.loads(bytes(content))
        if fields["version"] > VERSION:
            raise FleetfuseError(f"{store.location} was written by a newer fleetfuse; upgrade")
        return Identity(
            **{stored_names.STORE_IDENTITY[key]: value for key, value in fields.items()}
        )
    except (ValueError, TypeError, KeyError):
        raise FleetfuseError(
            f"{store.url(IDENTITY)} is damaged; restore it from a backup"
        ) from None


def require_identity(store: Store) -> Identity:
    identity = read_identity(store)
    if identity is None:
        raise InputError(f"no worker has written to {store.location}; check --store")
    return identity


def enter(store: Store, wanted: Identity) -> Identity:
    """Write store.json if the store is new. A store of another group or prefix is refused."""
    require_put_if_absent(store)
    fields = {key: getattr(wanted, name) for key, name in stored_names.STORE_IDENTITY.items()}
    store.create(IDENTITY, json.dumps(fields, indent=1).encode())
    identity = require_identity(store)
    for name in ("group_id", "topic_prefix"):
        if (theirs := getattr(identity, name)) != getattr(wanted, name):
            raise InputError(
                f"{store.location} belongs to the workers with {name} {theirs!r}, and sharing it "
                f"would mix up their checkpoints; use that {name}, or another --store"
            )
    return identity
