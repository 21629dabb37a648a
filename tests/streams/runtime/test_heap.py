import subprocess
import sys
from types import SimpleNamespace

import pytest

from fleetfuse.streams.runtime import heap


@pytest.fixture
def machine(monkeypatch):
    """A clock, and a C library that only takes notes."""
    fake = SimpleNamespace(now=0.0, gaps=0.4, trims=[], thresholds=[])
    libc = SimpleNamespace(
        malloc_trim=fake.trims.append, mallopt=lambda _, size: fake.thresholds.append(size)
    )
    monkeypatch.setattr(heap, "_libc", libc)
    monkeypatch.setattr(heap, "gap_share", lambda: fake.gaps)
    monkeypatch.setattr(heap, "time", SimpleNamespace(monotonic=lambda: fake.now))
    return fake


def work(machine, trimmer, lag, read, arriving):
    """For half a minute, with these numbers of messages in each of four turns a second."""
    for _ in range(120):
        machine.now, lag = machine.now + 0.25, lag + arriving - read
        trimmer.update(read, lag)
    return lag


def test_a_worker_trims_its_heap_while_it_gains_on_a_backlog_and_no_longer(machine):
    trimmer = heap.HeapTrimmer()

    lag = work(machine, trimmer, 120_000, read=2000, arriving=1000)
    assert (machine.thresholds, len(machine.trims)) == ([heap.LARGEST_WHILE_BEHIND], 21)

    work(machine, trimmer, lag, read=1000, arriving=1000)
    assert machine.thresholds == [heap.LARGEST_WHILE_BEHIND, heap.LARGEST_IN_HEAP]
    assert len(machine.trims) == 25


@pytest.mark.parametrize(
    ("read", "arriving", "gaps"),
    [
        pytest.param(1200, 1000, 0.4, id="near its limit"),
        pytest.param(0, 1000, 0.4, id="the store is down"),
        pytest.param(0, 0, 0.4, id="idle"),
        pytest.param(2000, 0, 0.1, id="few gaps"),
    ],
)
def test_no_cpu_is_spent_where_it_is_scarce_or_would_gain_nothing(machine, read, arriving, gaps):
    machine.gaps = gaps

    work(machine, heap.HeapTrimmer(), 1_000_000, read, arriving)

    assert machine.thresholds == machine.trims == []


@pytest.mark.skipif(not hasattr(heap._libc, "mallinfo2"), reason="needs glibc 2.33 or later")
def test_blocks_freed_between_others_count_as_gaps():
    script = (
        "from fleetfuse.streams.runtime.heap import gap_share;"
        "blocks = [bytes(20_000) for _ in range(10_000)];"
        "print(gap_share()); del blocks[::2]; print(gap_share())"
    )

    before, after = map(float, subprocess.check_output([sys.executable, "-c", script]).split())

    assert before < 0.05
    assert 0.4 < after < 0.55
