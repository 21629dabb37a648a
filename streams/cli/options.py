"""The options that commands share, and how they show progress."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import BadParameter, Option

from fleetfuse.schemas.errors import InputError

if TYPE_CHECKING:
    from fleetfuse.streams.runtime.settings import Settings

MOST_WARNINGS = 20  # printed by one command, so that they do not bury its result


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise BadParameter("give a number")
    return value


def number(meaning: str, low: float = 0.0, high: float | None = None) -> Any:
    return Option(min=low, max=high, callback=finite, help=meaning)


Config = Annotated[Path | None, Option(metavar="FILE.toml", help="A file of settings.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Any setting; `fleetfuse config` lists them."),
]
Servers = Annotated[str | None, Option(metavar="HOST:PORT", help="The Kafka brokers.")]
Roads = Annotated[str | None, Option(metavar="FILE", help="A map: GeoJSON or .osm.pbf.")]
Coupling = Annotated[
    Literal["loose", "tight", "carrier"] | None,
    Option(help="Fuse the fixes, the satellites' ranges, or their carrier phase."),
]
MessageFormat = Annotated[
    Literal["protobuf", "json", "frames"],
    Option("--format", help="Of the messages. A frame has all sensors, packed small."),
]
StoreOption = Annotated[str | None, Option(metavar="DIR", help="A folder or an s3:// URL.")]


def check_page_name(out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: end the name of a page with .html")


def settings_from(config: Path | None, changes: list[str] | None, **flags: Any) -> "Settings":
    from fleetfuse.streams.runtime import logs
    from fleetfuse.streams.runtime.settings import SECRETS, load_settings

    values = {}
    for change in changes or ():
        name, equals, value = change.partition("=")
        if name.strip().lower().endswith(SECRETS):
            raise InputError(
                f"a flag shows in the list of processes; set FLEETFUSE_{name.upper()} instead"
            )
        if not equals:
            raise InputError(f"--set {change}: write it as NAME=VALUE")
        values[name.strip()] = value.strip()
    settings = load_settings(config, **values | {k: v for k, v in flags.items() if v is not None})
    logs.configure(settings.log_level, settings.log_format)
    return settings


def warner() -> Callable[[str], None]:
    count = 0

    def warn(text: str) -> None:
        nonlocal count
        count += 1
        if count <= MOST_WARNINGS + 1:
            print(f"warning: {text if count <= MOST_WARNINGS else 'and more'}", file=sys.stderr)

    return warn


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and elsewhere a line every ten seconds."""
    import time

    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task, said = bar.add_task(label, total=total), time.monotonic()

        def advance(amount: float) -> None:
            nonlocal said
            bar.advance(task, amount)
            if not console.is_terminal and time.monotonic() - said > 10:
                said = time.monotonic()
                print(f"{label}: {bar.tasks[0].percentage:.0f} %", file=sys.stderr)

        yield advance
