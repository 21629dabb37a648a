"""The manifest of a backfill: what was asked, what was read, and what it covers."""

import json
import re
from typing import Any

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.runtime.settings import NAME_PATTERN
from fleetfuse.streams.store.objects import Store

Manifest = dict[str, Any]

VERSION = 1


def folder(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(f"{name!r} cannot name a backfill; use letters, digits, '.', '_' and '-'")
    return f"backfills/{name}"


def work_folder(name: str) -> str:
    """Where an unfinished backfill keeps its plan and its sorted input."""
    return f"_state/{folder(name)}"


def read(store: Store, name: str) -> Manifest | None:
    path = f"{folder(name)}/manifest.json"
    if (content := store.get(path)) is None:
        return None
    try:
        manifest: Manifest = json.loads(bytes(content))
        newer = manifest["format"] > VERSION
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{store.url(path)} is damaged; restore it, or remove that backfill"
        ) from None
    if newer:
        raise FleetfuseError(f"{store.url(path)} was written by a newer fleetfuse; upgrade")
    return manifest


def tables_of(manifest: Manifest) -> list[str]:
    """Those that the backfill gives. Release 0a1a826 did not say."""
    tables: list[str] = manifest.get("tables", ["solutions", "alerts"])
    return tables


def write(store: Store, manifest: Manifest) -> None:
    store.put(f"{folder(manifest['name'])}/manifest.json", json.dumps(manifest, indent=1).encode())


def every(store: Store) -> list[Manifest]:
    names = (path.rpartition("/")[2] for path in store.folders("backfills"))
    return [
        manifest
        for name in names
        if re.fullmatch(NAME_PATTERN, name) and (manifest := read(store, name))
    ]


def finished(store: Store) -> list[Manifest]:
    """Newest first."""
    done = [manifest for manifest in every(store) if manifest["finished"]]
    return sorted(done, key=lambda manifest: manifest["finished"], reverse=True)
