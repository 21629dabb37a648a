"""Where a running worker's CPU time goes."""

import re
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import psutil

# The first pattern that a stack has decides its stage. py-spy sees only the Python that calls
# compiled code, so all that one compiled call does is one stage.
STAGES = {
    "Usual messages: decoding, ordering and the settled filter": r"take_usual \(",
    "Other messages, which Python handles": r"take_next \(",
    "Live positions: running the filter ahead": r"publish_positions \(",
    "Live positions: encoding and sending": r"publisher\.py|producer/",
    "Indexing the fetched batches": r"(runs|batches)\.py",
    "Kafka's client and the event loop": r"base_events\.py",
    "Parquet": r"files \([^)]*sink\.py",
    "Checkpoints, and writing to the store": r"snapshot\.py|commit_log\.py",
    "Scheduling, housekeeping and metrics": r"",
}
WITHOUT_PYTHON = "Checkpoints, and writing to the store"  # the store's library has its own threads


def _thread_seconds(process: psutil.Process) -> Counter[int]:
    return Counter({t.id: t.user_time + t.system_time for t in process.threads()})  # type: ignore[dict-item]


def shares(process: psutil.Process, seconds: int) -> dict[str, float]:
    """Each thread's CPU time, divided among the stages as py-spy's samples of it are."""
    before, samples = _thread_seconds(process), defaultdict[int, Counter[str]](Counter)
    with tempfile.NamedTemporaryFile("r") as file:
        command = [Path(sys.executable).with_name("py-spy"), "record", f"--pid={process.pid}"]
        command += ["--threads", "--nonblocking", "--format=raw", f"--duration={seconds}"]
        subprocess.run([*command, f"--output={file.name}"], check=True, capture_output=True)
        for line in file:
            if found := re.match(r"thread \((\d+)\)[^;]*;(.*) (\d+)$", line):
                stage = next(name for name, words in STAGES.items() if re.search(words, found[2]))
                samples[int(found[1])][stage] += int(found[3])
    spent, threads = dict.fromkeys(STAGES, 0.0), _thread_seconds(process) - before
    for thread, cpu in threads.items():
        counts = samples[thread] or Counter([WITHOUT_PYTHON])
        for stage, count in counts.items():
            spent[stage] += cpu * count / counts.total() / threads.total()
    return spent
