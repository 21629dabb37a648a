"""A part that ends takes the others with it, and a job that fails does not."""

import asyncio
import contextlib
import logging

import pytest

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.serve import jobs, parts
from fleetfuse.streams.serve.configuration import with_own_store, write_config
from fleetfuse.streams.serve.folder import DataFolder
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.objects import Store


async def test_a_part_that_dies_stops_the_others_in_order_and_is_named():
    stop, finish, ended = asyncio.Event(), asyncio.Event(), []

    async def last(name, until):
        try:
            await until.wait()
        finally:
            ended.append(name)

    async def die():
        raise OSError("no space")

    with pytest.raises(FleetfuseError, match=r"the map stopped: OSError\('no space'\)"):
        async with (
            parts.running("the worker", last("worker", finish), stop, finish.set),
            parts.running("the map", die(), stop),
            parts.running("ingest", last("ingest", asyncio.Event()), stop),
        ):
            await stop.wait()
    assert ended == ["ingest", "worker"]


async def test_a_part_that_misses_its_cancellation_is_cancelled_again(monkeypatch):
    monkeypatch.setattr(parts, "CANCEL_SECONDS", 0.01)

    async def deaf_once():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(60)
        await asyncio.sleep(5)

    async with parts.running("ingest", deaf_once(), asyncio.Event()) as task:
        await asyncio.sleep(0)
    assert task.cancelled()


@pytest.mark.soak
async def test_the_jobs_run_on_the_folders_store_and_go_on_after_a_failure(
    tmp_path, monkeypatch, caplog
):
    folder = DataFolder(tmp_path)
    write_config(with_own_store(load_settings(), folder), folder)
    store = Store(folder.store, create=True)
    layout.enter(store, layout.Identity("fleetfuse", "fleet", 1))
    store.put(expired := "solutions/date=2020-01-01/bucket-0000/merged-1.parquet", b"")
    monkeypatch.setenv("FLEETFUSE_STORE", str(tmp_path / "another"))

    with caplog.at_level(logging.INFO, "fleetfuse"):
        await jobs.run_each([["backfill"], *jobs.hourly(keep_days=30)], folder.config)

    assert [(record.msg, record.fields["job"]) for record in caplog.records] == [
        ("job_failed", "backfill"),
        ("job_done", "backfill"),
        ("job_done", "compact"),
    ]
    assert "give the backfill a --name" in caplog.records[0].fields["detail"]
    assert store.get(expired) is None
