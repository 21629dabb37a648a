"""The names under which a worker stores things. Users' stores hold them, so none may change.

Each mapping gives, for a stored key, the attribute that holds its value. After renaming an
attribute, change the right side only. The filter's own names are in `fusion/vehicle/saving.py`.
"""

from collections.abc import Callable, Mapping

# A partition's checkpoint.
OFFSETS = "offsets"
BROKER_TIME_US = "now_us"
VEHICLES = "vehicles"
SPILLS = "spills"
OPEN_TRIPS = "open_trips"  # of evicted vehicles, by their ids
# Unconfirmed messages, and their topics. An older worker fails on a topic that is new to it.
OUTBOXES = {"outbox": ("alerts", "rejected"), "logbook_outbox": ("trips", "events")}

# A group of vehicles, in a checkpoint or an evicted vehicle's file. Each has one item per vehicle.
ENTRIES = "residents"
VEHICLE_BUFFERS = "surroundings"  # queues, watermarks and open alerts
FILTER_STATES = "states"

# An evicted vehicle: its file's name, and the key of the generation whose lease comes next.
EVICTED_FILE = "parked"
NEXT_GENERATION = "generation"

ENTRY = {
    "vehicle_id": "vehicle_id",
    "generation": "generation",
    "checkpoints": "checkpoints",
    "reset": "reset",
    "status": "status",
    "receiver": "receiver",
}
ACTIVITY = {"heard_us": "last_message_us", "snapshot_us": "snapshot_us", "speed": "speed"}
OUTBOX_MESSAGE = {"topic": "topic", "key": "key", "value": "value", "headers": "headers"}

# The parser of a vehicle's NMEA or UBX. `receivers/stored.py` has the names of release 0a1a826.
RECEIVER = {
    "patience": "most_undated",
    "tail": "tail",
    "navigation": "navigation",
    "window": "window",
    "calendar": "calendar",
    "datum": "datum",
    "sensors": "sensors",
    "solved_us": "solved_us",
}
UBX_NAVIGATION = {
    "leap_us": "leap_us",
    "leap_is_stated": "leap_is_stated",
    "waiting": "waiting",
    "whole": "whole",
    "status": "status",
}
EPOCH_WINDOW = {
    "always_waits": "always_waits",
    "epochs": "epochs",
    "current": "current",
    "first_us": "first_us",
    "newest_us": "newest_us",
    "closed_us": "closed_us",
    "lag_us": "lag_us",
    "lagged_us": "lagged_us",
    "has_sentences": "has_sentences",
    "has_begun": "has_begun",
    "leading_kinds": "leading_kinds",
    "ahead": "ahead",
}
EPOCH = {
    "time_us": "time_us",
    "resolution_us": "resolution_us",
    "midnight_us": "midnight_us",
    "addresses": "addresses",
    "verdicts": "verdicts",
    "rank": "rank",
    "values": "values",
    "leading": "leading",
    "messages": "messages",
}
CALENDAR = {"undated": "undated", "doubtful_us": "doubtful_us", "dated_us": "dated_us"}
DATUM = {
    "is_mended_later": "is_mended_later",
    "separation": "separation",
    "first_separation": "first_separation",
    "is_sea_level": "is_sea_level",
    "last_us": "last_us",
}
SENSOR_CLOCK = {
    "tag_ms": "tag_ms",
    "is_fresh": "is_fresh",
    "origin_us": "origin_us",
    "untimed": "untimed",
}
ESF_SENSORS = {
    "imu_clock": "imu_clock",
    "speed_clock": "speed_clock",
    "partial": "partial",
    "has_raw": "has_raw",
    "last_raw": "last_raw",
}

# A file of history snapshots has one list under each of these keys, and `FILTER_STATES`.
HISTORY_IDS, HISTORY_TIMES_US, HISTORY_SETTINGS = "ids", "times_us", "settings"

# store.json
STORE_IDENTITY = {
    "group_id": "group_id",
    "topic_prefix": "topic_prefix",
    "buckets": "buckets",
    "version": "version",
}

# The request in a backfill's manifest.
BACKFILL_REQUEST = {
    "from_us": "from_us",
    "to_us": "to_us",
    "vehicles": "vehicles",
    "inputs": "inputs",
    "smooth": "smooth",
    "late": "late",
    "warm_up_seconds": "warm_up_seconds",
}

# What a worker tells its group's leader, which may run another release.
SUBSCRIPTION = {"held": "held", "partitions": "partitions", "requests": "requests"}


def key_of(names: Mapping[str, str]) -> Callable[[str], str]:
    """For msgspec's `rename`. A struct with a field that has no stored key fails on import."""
    return {attribute: key for key, attribute in names.items()}.__getitem__
