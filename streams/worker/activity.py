"""What a worker notes about each vehicle beside its filter, and finding that by a message's key."""

import math

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import Memory, memory_at, record_at, viewer, words_at
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints
from fleetfuse.fusion.model.samples import SOLUTION, Sample, Samples
from fleetfuse.fusion.model.sensors import NEVER, SLOT
from fleetfuse.fusion.ordering.running import Parts, timeline_at
from fleetfuse.fusion.ordering.timeline import MIXER
from fleetfuse.schemas.screening import MOST_ID_BYTES
from fleetfuse.schemas.tables import VEHICLE_STATUSES
from fleetfuse.streams.worker.merge import index_at

NO_FIX, SILENT = map(VEHICLE_STATUSES.index, ("no_fix", "silent"))
PUBLISH_EVERY_US = 800_000  # of a vehicle's own time; under a second, to allow for jitter
IMU_LAG_US = 1_500_000  # an IMU further behind the fixes does not delay a position
FIX_BURST_US = 5_000_000  # this much of new fixes corrects a position, so it is republished


class Activity(Record):
    key: int  # the address of its id in UTF-8
    key_size: int
    owner: int  # its number in the partition's sink
    room: int  # at least this many more samples may wait
    last_message_us: int
    snapshot_us: int  # of the last state put in the history
    active: bool  # from a message until the vehicle is flushed for silence
    has_moved: bool  # it is listed as having samples that its position may lack
    # What the fast path may do for it; `VehicleEntry.refresh` sets them.
    takes_messages: bool
    runs_filter: bool
    has_alerts: bool
    has_lookahead: bool
    parts: Parts  # a copy of its vehicle's
    fix_slot: int
    published_us: int  # the newest stamp when its position was last published
    published_imu_us: int  # the newest IMU stamp at that time
    published_fix_us: int  # the newest fix's stamp at that time
    status: int  # in `VEHICLE_STATUSES`
    speed: float  # m/s, of the last published position
    sigma: float  # m


class Directory(Record):
    """A hash table of activities' addresses, and the list of those that have moved."""

    slots: int  # the address of the table, which is at most half full
    size: int  # a power of two
    seed: int  # secret, so that nobody can choose ids that collide
    moved: int  # the address of the list, which has room for all
    moved_count: int


activity_at, as_rows = record_at(Activity), viewer(SOLUTION)


@kernel
def first_slot(directory: Directory, key: Memory) -> int:
    total = directory.seed
    for byte in key:
        total = (total ^ byte ^ total >> 32) * MIXER
    return total >> 32 & directory.size - 1


@kernel
def find_slot(directory: Directory, key: Memory) -> int:
    """That of the vehicle with this key, or the empty one in which it would be."""
    slots, slot = words_at(directory.slots, directory.size), first_slot(directory, key)
    while slots[slot]:
        activity = activity_at(slots[slot])
        own, same = memory_at(activity.key, activity.key_size), activity.key_size == len(key)
        for index in range(len(key) if same else 0):
            same &= own[index] == key[index]
        if same:
            break
        slot = (slot + 1) & directory.size - 1
    return slot


@kernel
def find(directory: Directory, message: Sample) -> int:
    """The address of the activity that a row of a run's index is about, or zero."""
    if not 0 < message.key_size <= MOST_ID_BYTES:
        return 0
    slot = find_slot(directory, memory_at(message.key, message.key_size))
    return int(words_at(directory.slots, directory.size)[slot])


@entry
def enter(directory: Directory, addresses: Ints) -> None:
    for address in addresses:
        key = memory_at(activity_at(address).key, activity_at(address).key_size)
        words_at(directory.slots, directory.size)[find_slot(directory, key)] = address


@entry
def mark_strangers(directory: Directory, address: int, strangers: Samples) -> None:
    """For each row of the index at this address, whether its key is unknown."""
    index = index_at(address, len(strangers))
    for number in range(len(index)):
        strangers[number] = find(directory, index[number]) == 0


@entry
def count_statuses(directory: Directory, counts: Ints) -> None:
    for address in words_at(directory.slots, directory.size):
        if address:
            counts[activity_at(address).status] += 1


@kernel
def note_moved(directory: Directory, address: int) -> None:
    if not activity_at(address).has_moved:
        activity_at(address).has_moved = True
        directory.moved_count += 1
        words_at(directory.moved, directory.moved_count)[-1] = address


@kernel
def position_is_due(activity: Activity) -> bool:
    marks = timeline_at(activity.parts.timeline).watermarks
    newest_us, imu_us = marks.newest_us, marks.sensors[SLOT.imu].newest_us
    imu_is_new = imu_us - PUBLISH_EVERY_US >= activity.published_imu_us
    fix_is_new = newest_us - PUBLISH_EVERY_US >= activity.published_us
    imu_lags = newest_us - IMU_LAG_US > imu_us
    if imu_is_new or (fix_is_new and imu_lags) or activity.status == NO_FIX:
        return True
    fix_us = marks.sensors[activity.fix_slot].newest_us
    return fix_us - FIX_BURST_US >= activity.published_fix_us or activity.has_lookahead


@kernel
def summarise(activity: Activity) -> None:
    """Note the status, speed and sigma of its live row."""
    row = as_rows(timeline_at(activity.parts.timeline).live_row[:], 0, 1)[0]
    activity.status, activity.sigma = NO_FIX, 0.0
    if row.time_us != NEVER:
        activity.status, activity.sigma = row.status, row.horizontal_sigma
        activity.speed = math.hypot(row.vel_north * 1.0, row.vel_east * 1.0)


@kernel
def note_located(activity: Activity) -> None:
    """Its live row has been brought up to date."""
    marks = timeline_at(activity.parts.timeline).watermarks
    activity.published_us = marks.newest_us
    activity.published_imu_us = marks.sensors[SLOT.imu].newest_us
    activity.published_fix_us = marks.sensors[activity.fix_slot].newest_us
    summarise(activity)
