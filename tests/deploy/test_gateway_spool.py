"""The gateway's spool, through restarts, damage and a disk that refuses."""

import errno
import os
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deploy.gateway import fleetfuse_gateway as gateway
from fleetfuse.fusion.ordering.timeline import REMEMBERED_MESSAGES
from tests.harness.vehicle_gateway import spooled

FRAMES = [b"%03d" % number * 200 for number in range(100)]


@pytest.fixture(autouse=True)
def syncs(monkeypatch):
    """The names of what was synced. These tests need no real sync, and would be slow with it."""
    synced = []
    gateway._warnings.clear()
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    return synced


def filled(folder, frames, cap_bytes=10**6):
    spool = gateway.Spool(str(folder), cap_bytes)
    for frame in frames:
        spool.append(frame)
        spool.save()
    return spool


def taken(spool, most=1000):
    frames = []
    while len(frames) < most and (frame := spool.oldest()):
        frames.append(frame)
        spool.remove(frame)
    return frames


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@given(st.lists(st.tuples(st.sampled_from(["add", "save", "send", "restart"]), st.integers(1, 40))))
def test_every_frame_comes_once_and_in_order(tmp_path_factory, steps):
    folder = tmp_path_factory.mktemp("spool")
    spool, added, sent = filled(folder, []), [], []
    for step, count in steps:
        if step == "add":
            for _ in range(count):
                added.append(b"%d" % len(added))
                spool.append(added[-1])
        elif step == "send":
            sent += taken(spool, count)
        else:
            assert spool.save()
        if step == "restart":
            spool.close()
            spool = filled(folder, [])
    assert sent + taken(spool) == added
    assert (spool.disk_bytes, os.listdir(folder)) == (0, [])
    spool.close()


def test_a_frame_that_is_acknowledged_at_once_is_never_written(tmp_path, syncs):
    spool = filled(tmp_path, [])
    spool.append(FRAMES[0])
    spool.save(60)
    assert (taken(spool), syncs) == (FRAMES[:1], [])


def test_a_saved_frame_is_synced_with_its_folder(tmp_path, syncs):
    filled(tmp_path, FRAMES[:2])
    file = next(tmp_path.iterdir()).stat().st_ino
    assert syncs == [file, tmp_path.stat().st_ino, file]


def test_a_frame_that_is_saved_while_it_is_sent_is_sent_once(tmp_path):
    spool = filled(tmp_path, [])
    spool.append(FRAMES[0])
    frame = spool.oldest()
    spool.append(FRAMES[1])
    spool.save(60)
    spool.remove(frame)
    assert spooled(tmp_path) == taken(spool) == FRAMES[1:2]


def test_a_power_cut_resends_no_more_than_a_worker_remembers(tmp_path, monkeypatch):
    """The disk is taken to keep nothing that happened after its folder's last sync."""
    live, kept = tmp_path / "live", tmp_path / "kept"
    spool, resent = filled(live, FRAMES), []

    def sync(_=None):
        shutil.rmtree(kept, ignore_errors=True)
        shutil.copytree(live, kept)

    sync()
    monkeypatch.setattr(os, "fsync", sync)
    for count in range(1, len(FRAMES)):
        taken(spool, 1)
        after_cut = spooled(kept)
        resent.append(len(after_cut) - len(FRAMES[count:]))
        assert after_cut == FRAMES[count - resent[-1] :]
    assert min(resent) == 0 < max(resent) < REMEMBERED_MESSAGES


@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda content: content[:-1], [4]),
        (lambda content: content[:-607], [4]),
        (lambda content: content + bytes(4096), []),
        (lambda content: content[:700] + b"?" + content[701:], [1]),
        (lambda content: content[:4] + b"\xff" * 4 + content[8:], [0]),
        (lambda content: b"", range(5)),
    ],
    ids=["torn frame", "torn header", "zeros", "flipped byte", "wrong length", "empty"],
)
def test_damage_costs_only_the_frames_that_it_touches(tmp_path, damage, lost, capfd):
    filled(tmp_path, FRAMES[:5]).close()
    [path] = tmp_path.iterdir()
    path.write_bytes(content := damage(path.read_bytes()))
    spool = filled(tmp_path, FRAMES[5:7])
    assert taken(spool) == [FRAMES[n] for n in range(7) if n not in lost]
    assert capfd.readouterr().err.count("torn or damaged") == bool(content)


def test_the_oldest_frames_go_at_the_cap(tmp_path, capfd):
    spool = filled(tmp_path, FRAMES[:1], 30_000)
    in_flight = spool.oldest()
    for frame in FRAMES[1:]:
        spool.append(frame)
        spool.save()
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 30_000
    kept = spooled(tmp_path)
    spool.remove(in_flight)
    assert taken(spool) == kept == FRAMES[-len(kept) :]
    assert len(kept) > 15
    assert spool.has_dropped
    assert "at its cap: dropping the oldest frames" in capfd.readouterr().err


def test_frames_wait_in_memory_while_the_disk_is_full(tmp_path, monkeypatch, capfd):
    spool = filled(tmp_path, FRAMES[:3])
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", failing(errno.ENOSPC))
        full.setattr(gateway, "MOST_UNSAVED_BYTES", 6000)
        for frame in FRAMES[3:20]:
            spool.append(frame)
            assert not spool.save()
        assert spooled(tmp_path) == FRAMES[:3]
    assert "No space left on device" in capfd.readouterr().err
    assert spool.save()
    assert spooled(tmp_path) == FRAMES[:3] + FRAMES[10:20]


def test_a_read_only_spool_is_still_sent(tmp_path, monkeypatch, capfd):
    filled(tmp_path, FRAMES[:40]).close()
    for name in ("fsync", "rename", "unlink"):
        monkeypatch.setattr(os, name, failing(errno.EROFS))
    assert taken(filled(tmp_path, FRAMES[40:50])) == FRAMES[:50]
    assert "a restart will send it again" in capfd.readouterr().err
