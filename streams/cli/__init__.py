"""The `fleetfuse` command. Commands import as they run, so that `--help` is quick."""

import atexit
import gc
import io
import sys

import typer

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.cli import (
    devices,
    files,
    history,
    ingest,
    kafka,
    serve,
    store,
    study,
    viewing,
)

app = typer.Typer(
    help="GNSS and IMU fusion for whole fleets: Kafka in, Parquet and Prometheus out.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (files, devices, history, kafka, ingest, serve, store, viewing, study):
    app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("fleetfuse"))
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, help="Print the version."
    ),
) -> None:
    pass


def main() -> None:
    # Looking for cycles among numba's objects, as it loads and at exit, would take a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack ° and √
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="fleetfuse")
    except FleetfuseError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
