"""Commands that need no broker."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.cli.options import (
    Changes,
    Config,
    Coupling,
    MessageFormat,
    Roads,
    Servers,
    number,
    progress,
    settings_from,
    warner,
)

commands = typer.Typer()


@commands.command()
def demo(
    seconds: Annotated[float, number("Seconds of driving.", 1)] = 240,
    store: Annotated[str, Option(metavar="DIR", help="Where to write.")] = "demo-store",
    vehicles: Annotated[int, Option(min=1, max=200, help="Size of the fleet.")] = 6,
    pace: Annotated[float, number("Times real time.", 0.1)] = 6,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Drive a simulated fleet through the whole pipeline."""
    from fleetfuse.streams.cli.demo import run_demo

    run_demo(
        settings_from(config, changes, store=store, log_level="warning"), vehicles, seconds, pace
    )


@commands.command()
def fuse(
    inputs: Annotated[list[Path], Argument(metavar="INPUT...", help="Folders of input, or logs.")],
    out: Annotated[
        Path, Option(metavar="FILE", help="The solutions: .csv, .geojson, .gpx, .kml, or Parquet.")
    ],
    alerts: Annotated[
        Path | None, Option(metavar="FILE", help="The alerts: .csv, or Parquet.")
    ] = None,
    trips: Annotated[Path | None, Option(metavar="FILE", help="The trips, likewise.")] = None,
    events: Annotated[Path | None, Option(metavar="FILE", help="Harsh driving, likewise.")] = None,
    smooth: Annotated[bool, Option("--smooth", help="Use later fixes too.")] = False,
    roads: Roads = None,
    coupling: Coupling = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Fuse recorded drives, with no broker."""
    from fleetfuse.schemas import exports
    from fleetfuse.streams.local.fuse import fuse_inputs, open_inputs, write_fused
    from fleetfuse.streams.local.warmup import warm_up, warm_up_carrier

    settings, warn = settings_from(config, changes, roads=roads, coupling=coupling), warner()
    given = {"alerts": alerts, "trips": trips, "events": events, "out": out}
    paths = {flag: path for flag, path in given.items() if path}
    for flag, path in paths.items():
        if flag != "out" and exports.format_or_parquet(path) in exports.LINE_FORMATS:
            raise InputError(f"{path}: {flag} are no track; end --{flag} with .csv or .parquet")
    opened = open_inputs(inputs, warn, settings)
    for path in paths.values():
        if opened.includes(path):
            raise InputError(f"{path} is one of the inputs; write somewhere else")
    for (flag, path), (other, same) in itertools.combinations(reversed(paths.items()), 2):
        if path.resolve() == same.resolve():
            raise InputError(f"--{flag} and --{other} name the same file")
    paths["solutions"] = paths.pop("out")
    form = exports.format_or_parquet(out)
    if lack := exports.lack_of_altitudes(form):
        warn(lack)
    warm_up(smooth)
    warm_up_carrier(settings.every_filter())
    with progress("Fusing", sum(opened.rows.values())) as advance:

        def fused() -> Iterator[Any]:
            for vehicle in fuse_inputs(opened, settings, warn, smooth):
                yield vehicle
                advance(opened.rows[vehicle.vehicle_id])

        counts = write_fused(fused(), paths)
    where = out if out.suffix.lower() == f".{form}" else f"{out}, as Parquet"
    others = (f"{counts[name]} {name[:-1]}(s)" for name in given if name in {"alerts", *paths})
    print(
        f"Wrote {counts['solutions']} solutions of {len(opened.rows)} vehicle(s) to {where}; "
        + ", ".join(others)
    )


@commands.command()
def simulate(
    vehicles: Annotated[int, Option(min=1, max=1_000_000, help="Size of the fleet.")] = 10,
    seconds: Annotated[float, number("Seconds of driving.", 1)] = 300,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same fleet.")] = 0,
    out: Annotated[Path | None, Option(metavar="DIR", help="A folder of input to write.")] = None,
    bootstrap_servers: Servers = None,
    real_time: Annotated[
        bool, Option("--real-time", help="Stamp and send it as it happens.")
    ] = False,
    form: MessageFormat = "protobuf",
    fault: Annotated[
        str | None, Option(metavar="NAME", help="Befalls the first vehicle halfway, as gyro-step.")
    ] = None,
    drives: Annotated[
        int | None,
        Option(min=1, help="Distinct drives; up to 1,000 vehicles have one each if not given."),
    ] = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Make a synthetic fleet: as files with their truth, or straight into Kafka."""
    import asyncio

    from fleetfuse.streams.simulation import fleet

    settings = settings_from(config, changes, bootstrap_servers=bootstrap_servers)
    to_kafka = bool(bootstrap_servers) or (
        not out and "bootstrap_servers" in settings.model_fields_set
    )
    if to_kafka == bool(out):
        raise InputError("give either --out or --bootstrap-servers")
    if out and form != "protobuf":
        raise InputError("--format is that of messages; it has no meaning with --out")
    if out and drives:
        raise InputError("--drives is for Kafka; with --out each vehicle has a drive of its own")
    if out:
        simulated = fleet.simulate_fleet(vehicles, seconds, seed, fault)
        with progress("Simulating", vehicles) as advance:
            fleet.write_fleet(simulated, out, lambda: advance(1))
        print(f"Wrote {vehicles} vehicle(s) and their truth to {out}")
        return
    drives = fleet.count_drives(vehicles, seconds, real_time, bool(fault), drives)
    simulated, late = fleet.simulate_fleet(drives, seconds, seed, fault), fleet.Lateness(warner())
    with progress("Sending", vehicles * seconds) as advance:
        how = real_time, advance, form, late.note
        if drives < vehicles:
            shared = (drive for _, drive in simulated)
            count = asyncio.run(
                fleet.send_shared(settings, shared, vehicles, seed, bool(fault), *how)
            )
        else:
            count = asyncio.run(fleet.send_fleet(settings, simulated, seconds, seed, *how))
    sharing = f" on {drives} distinct drive(s)" if drives < vehicles else ""
    delay = f", at most {late.worst_seconds:.1f} s behind real time" if real_time else ""
    print(f"Sent {count} messages of {vehicles} vehicle(s){sharing}{delay}")


@commands.command("config")
def show_config(config: Config = None, changes: Changes = None) -> None:
    """Print every setting with its value, unit and meaning, as TOML."""
    from fleetfuse.streams.runtime.settings import as_toml

    print(as_toml(settings_from(config, changes)))
