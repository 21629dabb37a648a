"""Each name that release 0a1a826 stored is still read, even one that no short drive depends on.

A name that is no longer read falls back to its default without a word. So the stored values are
moved off their defaults, loaded and saved again, and all must come back under the same names.
A receiver's state is migrated, so its values must come back in their new places.
"""

import numpy as np

import fleetfuse
from tests.formats.archives import decoded, encoded
from tests.harness.loopback import start_worker


def marked(content, name=""):
    if isinstance(content, list):
        return [marked(part, name) for part in content]
    if not isinstance(content, dict):
        if name.endswith("_us") and isinstance(content, int):
            return content + 1
        return {"reset": "done", "generation": 7}.get(name, content)
    if content.keys() == {"type", "shape", "values"}:  # a field of the filter's state
        values = np.frombuffer(content["values"], content["type"])
        return content | {"values": np.where(values, values, 1).astype(values.dtype).tobytes()}
    return {key: marked(part, key) for key, part in content.items()}


def lost(old, new, path=""):
    """The paths in `old` that `new` lacks, or has with another value."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(key, part, new.get(key, ...)) for key, part in old.items()]
    elif isinstance(old, list) and isinstance(new, list) and len(old) <= len(new):
        pairs = zip(range(len(old)), old, new, strict=False)
    else:
        return [] if old == new else [path]
    return [found for key, *parts in pairs for found in lost(*parts, f"{path}/{key}")]


def migrated(receiver):
    """Its open epoch has a new form, and tests/schemas shows that a stream goes on from it."""
    old = {name: value for name, value in receiver.items() if name not in ("epoch", "closed_us")}
    clock = {"tag_ms": "tag_ms", "origin_us": "tag_origin_us", "untimed": "untimed"}
    sensors = {name: old.pop(name) for name in ("partial", "has_raw")}
    sensors["imu_clock"] = {name: old.pop(old_name) for name, old_name in clock.items()}
    calendar = {name: old.pop(name) for name in ("undated", "doubtful_us", "dated_us")}
    return old | {"sensors": sensors, "calendar": calendar}


def newest_checkpoint(store):
    return max(store.glob("_state/partitions/*/checkpoints/*"))


def test_a_tracker_keeps_every_stored_value(released):
    old = marked(decoded((released / "tracker").read_bytes()))
    settings = fleetfuse.FilterSettings(lever_arm=(0, 0, -1))

    assert lost(old, decoded(fleetfuse.Tracker.restore(encoded(old), settings).save())) == []


def test_a_worker_keeps_every_value_of_its_vehicles(released):
    file = newest_checkpoint(released / "store")
    checkpoint = decoded(file.read_bytes())
    old = checkpoint["content"] = marked(checkpoint["content"])
    file.write_bytes(encoded(checkpoint))

    broker = start_worker(released / "store", checkpoint_seconds=60)
    broker.append("speed", None, b"", old["now_us"] // 1000)  # refused, which needs a commit
    broker.run_until(old["now_us"] // 1000)
    broker.close(flush=False)

    new = decoded(newest_checkpoint(released / "store").read_bytes())["content"]
    for entry in old["vehicles"]["residents"]:
        entry["checkpoints"] += 1
        entry["receiver"] = entry["receiver"] and migrated(entry["receiver"])
    for vehicle in old["vehicles"]["surroundings"]:
        del vehicle["recent"]  # whose rows may be reordered; a resend tests them
    assert new["offsets"]["speed"]["next"] == old["offsets"].pop("speed")["next"] + 1
    assert new["spills"].keys() == old.pop("spills").keys()
    del old["outbox"]  # which has been sent
    assert lost(old, new) == []
