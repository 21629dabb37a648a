"""A folder or an S3 prefix as a set of named objects, each of which appears whole or not at all."""

import io
import math
import os
import random
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import obstore
from obstore.exceptions import (
    AlreadyExistsError,
    BaseError,
    PermissionDeniedError,
    UnauthenticatedError,
)
from obstore.store import LocalStore, S3Store

from schemas.errors import FleetfuseError, InputError
from streams import logs

Result = TypeVar("Result")
Content = Any  # anything with the buffer protocol

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 3.0  # s between tries


class Store:
    """Every operation is tried again, with back-off, for `patience` seconds."""

    def __init__(self, location: str | Path, create: bool = False, patience: float = 5.0) -> None:
        self.location = str(location).rstrip("/") or "/"
        self.patience = patience
        self.deadline = math.inf  # on the monotonic clock; no more tries after it
        self.on_error: Callable[[], None] = lambda: None
        self.folder: Path | None = None
        self._objects: Any
        if self.location.startswith("s3://"):
            self._objects = _open_s3(self.location)
        elif "://" in self.location:
            raise InputError(f"the store must be a folder or an s3:// URL, not {self.location}")
        else:
            self.folder = _open_folder(Path(location), create)
            self._objects = LocalStore(self.folder)

    def url(self, name: str) -> str:
        return f"{self.folder or self.location}/{name}"

    def get(self, name: str, span: tuple[int, int] | None = None) -> memoryview | None:
        """None if there is no such object. `span` is a start and a length."""
        options: Any = {"range": (span[0], span[0] + span[1])} if span else {}

        def get() -> memoryview | None:
            try:
                if self.folder and span:  # obstore would hand it through a thread in small pieces
                    with (self.folder / name).open("rb", buffering=0) as file:
                        return memoryview(os.pread(file.fileno(), span[1], span[0]))
                return memoryview(obstore.get(self._objects, name, options=options).bytes())
            except FileNotFoundError:
                return None

        return self._persist("read", name, get)

    def reader(self, name: str) -> Any:
        """A path or a file that pyarrow can read parts of."""
        return (
            self.folder / name if self.folder else _Reader(obstore.open_reader(self._objects, name))
        )

    def polars_options(self) -> dict[str, str] | None:
        return {"aws_allow_http": "true"} if _is_plain_http() and not self.folder else None

    def names(self, folder: str) -> list[str]:
        return sorted(self.sizes(folder))

    def sizes(self, folder: str) -> dict[str, int]:
        """Of everything below a folder."""
        found = self._persist("list", folder, lambda: obstore.list(self._objects, folder).collect())
        return {entry["path"]: entry["size"] for entry in found}

    def folders(self, folder: str) -> list[str]:
        """Those directly below a folder."""
        found = self._persist(
            "list", folder, lambda: obstore.list_with_delimiter(self._objects, folder)
        )
        return sorted(found["common_prefixes"])

    def put(self, name: str, content: Content) -> None:
        def put() -> None:
            obstore.put(self._objects, name, _bytes(content), use_multipart=False)
            self._sync(name)

        self._persist("write", name, put)

    def create(self, name: str, content: Content, durable: bool = True) -> bool:
        """Write unless the name is taken, and say whether it now holds this content."""

        def create() -> bool:
            try:
                obstore.put(self._objects, name, _bytes(content), mode="create")
            except AlreadyExistsError:
                # It may be our own, from a try whose answer was lost.
                if self.get(name) != memoryview(content):
                    return False
            if durable:
                self._sync(name)
            return True

        return self._persist("write", name, create)

    def move(self, source: str, target: str) -> None:
        """Does nothing if the source is gone, so it can be repeated."""

        def move() -> None:
            try:
                obstore.rename(self._objects, source, target)
            except FileNotFoundError:
                return
            self._sync(target)

        self._persist("publish", target, move)

    def delete(self, name: str) -> None:
        def delete() -> None:
            try:
                obstore.delete(self._objects, name)
            except FileNotFoundError:
                return

        self._persist("delete", name, delete)

    def _sync(self, name: str) -> None:
        """Put a file, and the folder entries that lead to it, beyond the reach of a power cut."""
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
                return operation()
            except (BaseError, OSError) as error:
                cause = str(error).split("\n\nDebug source")[0].splitlines()[0]
                refused = isinstance(error, PermissionDeniedError | UnauthenticatedError)
                give_up = min(start + self.patience, self.deadline)
                if time.monotonic() + pause > give_up or (refused and self.patience < math.inf):
                    raise FleetfuseError(f"cannot {action} {self.url(name)}: {cause}") from None
                self.on_error()
                logs.warning("store_retry", reason=action, name=name, cause=cause)
            time.sleep(pause * random.uniform(0.5, 1.0))
            pause = min(2 * pause, LONGEST_PAUSE)


class _Reader(io.RawIOBase):
    def __init__(self, source: Any) -> None:
        self._source = source

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return int(self._source.seek(offset, whence))

    def read(self, size: int = -1) -> bytes:
        return bytes(self._source.read(None if size < 0 else size))


def _is_plain_http() -> bool:
    endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT") or ""
    return endpoint.startswith("http://")


def _bytes(content: Content) -> Any:
    return content if isinstance(content, bytes) else memoryview(content).cast("B")


def _open_folder(folder: Path, create: bool) -> Path:
    if create:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {folder} as the store: {error.strerror}") from None
    elif not folder.is_dir():
        raise InputError(f"there is no store at {folder}; check --store")
    return folder.resolve()


def _open_s3(url: str) -> S3Store:
    """Region, endpoint and keys come from the usual AWS_* variables."""
    try:
        return S3Store.from_url(
            url,
            client_options={"allow_http": _is_plain_http(), "timeout": "120s"},
            retry_config={"max_retries": 1, "retry_timeout": timedelta(seconds=10)},
        )
    except (BaseError, ValueError) as error:
        raise InputError(f"cannot use {url} as the store: {str(error).splitlines()[0]}") from None
