"""A backfill from request to manifest. Every finished task is noted, so a run resumes."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from typing import Any

from fleetfuse.fusion.vehicle.saving import stored_fields
from fleetfuse.fusion.vehicle.vehicle import CLOCK_REACH_US
from fleetfuse.schemas import stored_names
from fleetfuse.schemas.envelope import DamageError, seal, unseal
from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.tables import LOGBOOK, RESULTS
from fleetfuse.streams.backfill.executors import Runner, Task
from fleetfuse.streams.backfill.filtering import Job, filter_jobs
from fleetfuse.streams.backfill.plan import LIVE, Piece, Plan, Request, Window, make_plan
from fleetfuse.streams.backfill.sorting import TABLES, Segment, sort_chunk
from fleetfuse.streams.local.roads import digest_of
from fleetfuse.streams.local.warmup import warm_up, warm_up_carrier
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store import history, layout, manifests
from fleetfuse.streams.store.files import VanishedError
from fleetfuse.streams.store.manifests import Manifest
from fleetfuse.streams.store.objects import Store

TASK_BYTES = 32 * 2**20  # of samples for one task of filtering
# Sorted samples are packed, so only a release with the same tables can resume from them.
LAYOUTS = {name: list(table.fields) for name, table in (TABLES | LOGBOOK).items()}

Progress = Callable[[str, float], AbstractContextManager[Callable[[float], None]]]


def _quiet(label: str, total: float) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda _: None)


@dataclass
class Backfill:
    store: Store
    name: str
    request: Request
    settings: Settings
    run_tasks: Runner
    warn: Warn
    progress: Progress = _quiet

    def run(self) -> Manifest | None:
        """The finished manifest; None if late data was asked for and there is none."""
        described = {
            "request": stored_fields(self.request, stored_names.BACKFILL_REQUEST),
            "settings": self.settings.filter_description(),
            "maps": {
                "road map": [digest_of(s.roads) for s in self.settings.every_filter() if s.roads]
            },
        }
        asked = json.loads(json.dumps(described))
        if earlier := manifests.read(self.store, self.name):
            changed = [
                n
                for part, now in asked.items()
                for n, value in now.items()
                if earlier.get(part, {}).get(n, value) != value
            ]
            if changed:
                raise InputError(
                    f"the backfill {self.name!r} exists with another {', '.join(changed)}; "
                    "choose another --name"
                )
            if earlier["finished"]:
                return earlier
        resumable = earlier is not None and earlier["version"] == version("fleetfuse")
        try:
            return self._attempt(asked, self._saved_plan() if resumable else None)
        except VanishedError:  # a compaction has moved the input
            return self._attempt(asked, None)

    @property
    def _work(self) -> str:
        return manifests.work_folder(self.name)

    def _clear(self, *folders: str) -> None:
        for name in (name for folder in folders for name in self.store.names(folder)):
            self.store.delete(name)

    def _saved(self, name: str) -> Any:
        with suppress(DamageError):
            if sealed := self.store.get(f"{self._work}/{name}"):
                return unseal(sealed, name)
        return None

    def _saved_plan(self) -> Plan | None:
        if not (saved := self._saved("plan")) or self._saved("layouts") != LAYOUTS:
            return None
        chunks, windows, usual, snapshots, late_files = saved
        return Plan(
            [[Piece(*piece) for piece in chunk] for chunk in chunks],
            {name: [Window(*window) for window in each] for name, each in windows.items()},
            usual and Window(*usual),
            history.unpack(snapshots),
            late_files,
        )

    def _each_once(self, label: str, tasks: Sequence[Task]) -> list[Any]:
        results = [self._saved(f"{label}-{number}.done") for number in range(len(tasks))]
        left = [number for number, result in enumerate(results) if result is None]
        with self.progress(label.capitalize(), len(tasks)) as advance:
            advance(len(tasks) - len(left))
            for index, result in self.run_tasks([tasks[number] for number in left]):
                self.store.put(f"{self._work}/{label}-{left[index]}.done", seal(result))
                results[left[index]] = result
                advance(1)
        return results

    def _attempt(self, asked: dict[str, Any], plan: Plan | None) -> Manifest | None:
        fresh, plan = plan is None, plan or make_plan(self.store, self.request, self.settings)
        if self.request.late and not plan.windows:
            return None
        inputs = sorted({f"{p.location}/{p.name}" for chunk in plan.chunks for p in chunk})
        manifest = {"format": manifests.VERSION, "name": self.name, "version": version("fleetfuse")}
        manifest |= {"finished": None, **asked, "inputs": inputs, "late_files": plan.late_files}
        manifest["tables"] = list(RESULTS)
        if fresh:
            self._clear(self._work, manifests.folder(self.name))
            manifests.write(self.store, manifest)
            saved = plan._replace(snapshots=history.pack(plan.snapshots))  # type: ignore[arg-type]
            self.store.put(f"{self._work}/layouts", seal(LAYOUTS))
            self.store.put(f"{self._work}/plan", seal(saved))
        try:
            outcome = self._filter(plan, self._sort(plan))
        except InputError:  # nothing here is worth resuming, and the name is free again
            self._clear(self._work, manifests.folder(self.name))
            raise
        manifest |= {**outcome, "finished": datetime.now(UTC).isoformat(timespec="microseconds")}
        manifests.write(self.store, manifest)
        self._clear(self._work)
        return manifest

    def _sort(self, plan: Plan) -> dict[str, list[Segment]]:
        spans = {
            name: (min(w.start_us for w in each), max(w.end_us for w in each))
            for name, each in plan.windows.items()
        }
        usual, location = (
            plan.usual and (plan.usual.start_us, plan.usual.end_us),
            self.store.url(""),
        )
        tasks = [
            partial(sort_chunk, location, f"{self._work}/{number}", chunk, spans, usual)
            for number, chunk in enumerate(plan.chunks)
        ]
        segments = defaultdict(list)
        for result in self._each_once("sorting", tasks):
            for warning in result["warnings"]:
                self.warn(f"{warning}; left out")
            for segment in result["segments"]:
                segments[segment[0]].append(Segment(*segment))
        if unknown := [
            name for name in self.request.vehicles if name not in segments and not self.request.late
        ]:
            raise InputError(
                f"there are no samples of {', '.join(map(repr, unknown))} in the range"
            )
        return segments

    def _jobs(self, plan: Plan, segments: dict[str, list[Segment]]) -> Iterator[Job]:
        states = {(s.vehicle_id, s.time_us - CLOCK_REACH_US): s.state for s in plan.snapshots}
        for name in sorted(segments):
            for window in plan.windows.get(name) or filter(None, [plan.usual]):
                own = [
                    s
                    for s in segments[name]
                    if s.last_us >= window.start_us and s.first_us < window.end_us
                ]
                if any(segment.table != LIVE for segment in own):
                    own.sort(key=lambda segment: segment.first_us)
                    yield Job(
                        name,
                        window,
                        self.settings.filter_for(name),
                        states.get((name, window.start_us)),
                        own,
                    )

    def _filter(self, plan: Plan, segments: dict[str, list[Segment]]) -> dict[str, Any]:
        identity = layout.read_identity(self.store)
        buckets, size = identity.buckets if identity else 1, TASK_BYTES
        groups: list[list[Job]] = []
        for job in sorted(
            self._jobs(plan, segments), key=lambda job: layout.bucket_for(job.vehicle_id, buckets)
        ):
            if size >= TASK_BYTES:
                groups.append([])
                size = 0
            groups[-1].append(job)
            size += sum(segment.size for segment in job.segments)
        if groups:
            warm_up(self.request.smooth)
            warm_up_carrier({job.settings for jobs in groups for job in jobs})
        task = partial(filter_jobs, self.store.url(""), f"{manifests.folder(self.name)}/")
        tasks = [
            partial(task, f"part-{n:06d}", jobs, self.request.smooth, buckets)
            for n, jobs in enumerate(groups)
        ]
        results = self._each_once("filtering", tasks)
        for warning in (warning for result in results for warning in result["warnings"]):
            self.warn(warning)
        failures = {name: why for result in results for name, why in result["failures"].items()}
        covered = [
            list(span)
            for result in results
            for span in result["covered"]
            if span[0] not in failures
        ]
        if not (covered or failures or self.request.late):
            raise InputError(
                "there is nothing to backfill: no vehicle has samples and a fix in the range"
            )
        return {
            "rows": sum(result["rows"] for result in results),
            "failures": failures,
            "covered": covered,
        }
