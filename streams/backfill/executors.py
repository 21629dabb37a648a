"""Where a backfill's tasks run: in this process, on all local cores, or on a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any

from fleetfuse.schemas.errors import FleetfuseError

Task = Callable[[], Any]
Runner = Callable[[Sequence[Task]], Iterator[tuple[int, Any]]]  # each task's number and result


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_turn(tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
    return enumerate(task() for task in tasks)


def _end_with_parent() -> None:
    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _processes(count: int) -> Iterator[Runner]:
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _end_with_parent)

    def run(tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        if len(tasks) < 2:
            yield from _in_turn(tasks)
            return
        numbers = {pool.submit(task): number for number, task in enumerate(tasks)}
        for future in as_completed(numbers):
            yield numbers[future], future.result()

    try:
        yield run
    except BrokenExecutor:
        raise FleetfuseError("a process of the backfill died; run it again to resume") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _call(task: Task) -> Any:
    return task()


@contextmanager
def _dask(address: str) -> Iterator[Runner]:
    try:
        import distributed
    except ImportError:
        raise FleetfuseError(
            "--scheduler needs Dask; in the checkout, run pip install '.[dask]'"
        ) from None
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FleetfuseError(f"cannot reach the Dask scheduler at {address}: {error}") from None

    def run(tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        futures = client.map(_call, tasks, pure=False)
        numbers = {future.key: number for number, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield numbers[future.key], future.result()

    try:
        with client:
            yield run
    except (distributed.KilledWorker, distributed.CancelledError) as error:
        raise FleetfuseError(f"Dask gave up on a task ({error}); run it again to resume") from None


@contextmanager
def runner(scheduler: str | None, processes: int | None) -> Iterator[Runner]:
    count = processes or local_cores()
    if not scheduler and count == 1:
        yield _in_turn
        return
    with _dask(scheduler) if scheduler else _processes(count) as run:
        yield run
