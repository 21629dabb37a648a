"""A folder or an S3 prefix as a set of named objects, each of which appears whole or not at all."""

import math
import os
import random
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import obstore
from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
from obstore.store import LocalStore

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store import failures, s3
from fleetfuse.streams.store.ranged import RangedFile

Result = TypeVar("Result")
Content = Any  # anything with the buffer protocol

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 3.0  # s between tries
WATCH_SECONDS = 0.1  # between looks at the deadline, while S3 has not answered
EXIT_SECONDS = 2.5  # before the deadline at which S3 is given up, so that a process can end by it
BULK_BYTES = 2**18  # from which an upload may outlast `s3.SILENCE_SECONDS` on a slow line


class Store:
    """Every operation is tried again, with back-off, for `patience` seconds."""

    def __init__(self, location: str | Path, create: bool = False, patience: float = 5.0) -> None:
        self.location = str(location).rstrip("/") or "/"
        self.patience = patience
        self.deadline = math.inf  # on the monotonic clock; any thread may set it at any time
        self.on_error: Callable[[], None] = lambda: None
        self.folder: Path | None = None
        self._objects: Any
        self._bulk: Any
        if self.location.startswith("s3://"):
            self._objects, self._bulk = s3.connect(self.location)
        elif "://" in self.location:  # the rest of it may hold a secret
            scheme = re.split(r"[^\w+]", self.location)[0]
            raise InputError(f"the store must be a folder or an s3:// URL, not {scheme}://")
        else:
            self.folder = _open_folder(Path(location), create)
            self._objects = self._bulk = LocalStore(self.folder)

    def url(self, name: str) -> str:
        return f"{self.folder or self.location}/{name}"

    def get(self, name: str, span: tuple[int, int] | None = None) -> memoryview | None:
        """None if there is no such object. `span` is a start and a length."""
        return self._persist("read", name, lambda: self._get(name, span))

    def reader(self, name: str) -> Path | RangedFile:
        """The object for pyarrow. It raises `FileNotFoundError` once it is gone or changed."""
        if self.folder:
            return self.folder / name
        if (head := self._head(name)) is None:
            raise FileNotFoundError(name)

        def fetch(*span: Any) -> memoryview:
            part = self._persist("read", name, lambda: self._get(name, span, head["e_tag"]))
            if part is None:
                raise FileNotFoundError(name)
            return part

        return RangedFile(head["size"], fetch)

    def is_versioned(self, name: str) -> bool:
        """Whether S3 gives the object a version id, as buckets that keep old versions do."""
        return not self.folder and (self._head(name) or {}).get("version") is not None

    def names(self, folder: str) -> list[str]:
        return sorted(self.sizes(folder))

    def sizes(self, folder: str) -> dict[str, int]:
        """The size in bytes of each object below a folder."""
        found = self._persist("list", folder, lambda: obstore.list(self._objects, folder).collect())
        return {entry["path"]: entry["size"] for entry in found}

    def folders(self, folder: str) -> list[str]:
        """The folders directly below a folder."""
        found = self._persist(
            "list", folder, lambda: obstore.list_with_delimiter(self._objects, folder)
        )
        return sorted(found["common_prefixes"])

    def put(self, name: str, content: Content) -> None:
        def put() -> None:
            self._upload(name, content)
            self._sync(name)

        self._persist("write", name, put)

    def create(self, name: str, content: Content, durable: bool = True) -> bool:
        """Write unless the name is taken, and say whether it now holds this content."""

        def create() -> bool:
            try:
                self._upload(name, content, mode="create")
            except AlreadyExistsError:
                # obstore says the same of S3's 409, after which the name may still be free.
                if (found := self._get(name)) is None:
                    raise
                # It may be our own, from a try whose answer was lost.
                if found != memoryview(content):
                    return False
            if durable:
                self._sync(name)
            return True

        return self._persist("write", name, create)

    def move(self, source: str, target: str) -> None:
        """Does nothing if the source is gone, so it can be repeated."""

        def move() -> None:
            with failures.unless_missing():
                obstore.rename(self._bulk, source, target)
                self._sync(target)

        self._persist("publish", target, move)

    def delete(self, name: str) -> None:
        def delete() -> None:
            with failures.unless_missing():
                obstore.delete(self._objects, name)

        self._persist("delete", name, delete)

    def _get(
        self, name: str, span: tuple[int, ...] | None = None, e_tag: str | None = None
    ) -> memoryview | None:
        options: Any = {"range": (span[0], span[0] + span[1])} if span else {}
        options |= {"if_match": e_tag} if e_tag else {}
        with failures.unless_missing(), suppress(PreconditionError):
            if self.folder and span:  # obstore would hand it through a thread in small pieces
                with (self.folder / name).open("rb", buffering=0) as file:
                    return memoryview(os.pread(file.fileno(), span[1], span[0]))
            if self.folder and _is_missing(self.folder / name):
                return None  # obstore takes far longer to say so, once for each new vehicle
            return memoryview(obstore.get(self._objects, name, options=options).bytes())
        return None

    def _head(self, name: str) -> Any:
        def head() -> Any:
            with failures.unless_missing():
                return obstore.head(self._objects, name)

        return self._persist("read", name, head)

    def _upload(self, name: str, content: Content, mode: Any = None) -> None:
        data = content if isinstance(content, bytes) else memoryview(content).cast("B")
        objects = self._bulk if len(data) >= BULK_BYTES else self._objects
        obstore.put(objects, name, data, mode=mode, use_multipart=False)

    def _sync(self, name: str) -> None:
        """fsync a file and its parent folders, so that it survives a power cut."""
        if self.folder is None:
            return
        for part in (Path(name), *Path(name).parents):
            try:
                descriptor = os.open(self.folder / part, os.O_RDONLY)
            except FileNotFoundError:  # already moved on by the next owner
                continue
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def _persist(self, action: str, name: str, operation: Callable[[], Result]) -> Result:
        start, pause = time.monotonic(), FIRST_PAUSE
        while True:
            try:
                return operation() if self.folder else self._until_deadline(operation)
            except (BaseError, OSError) as error:
                failure = failures.of_disk(error) if self.folder else failures.of_s3(error)
            give_up = min(start + self.patience, self.deadline - EXIT_SECONDS)
            # A worker outlasts a refusal too: someone may be mending the policy or the keys.
            if time.monotonic() + pause > give_up or (failure.lasting and self.patience < math.inf):
                raise FleetfuseError(f"cannot {action} {self.url(name)}: {failure}")
            self.on_error()
            logs.warning("store_retry", reason=action, name=name, cause=failure.cause)
            time.sleep(pause * random.uniform(0.5, 1.0))
            pause = min(2 * pause, LONGEST_PAUSE)

    def _until_deadline(self, request: Callable[[], Result]) -> Result:
        """A request cannot be interrupted, so it runs in a thread that can be left behind.

        One that is left may still take effect, like any whose answer is lost.
        """
        answer: Future[Result] = Future()

        def send() -> None:
            try:
                answer.set_result(request())
            except BaseException as error:
                answer.set_exception(error)

        thread = threading.Thread(target=send, name="s3", daemon=True)
        while time.monotonic() < self.deadline - EXIT_SECONDS:
            if thread.ident is None:
                thread.start()
            if wait([answer], WATCH_SECONDS).done:
                return answer.result()
        raise TimeoutError


def _is_missing(path: Path) -> bool:
    """Any other trouble, as with permissions, is raised."""
    try:
        path.stat()
    except FileNotFoundError:
        return True
    return False


def _open_folder(folder: Path, create: bool) -> Path:
    if create:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {folder} as the store: {error.strerror}") from None
    elif not folder.is_dir():
        raise InputError(f"there is no store at {folder}; check --store")
    return folder.resolve()
