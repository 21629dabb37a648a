"""Commands that work on a store."""

import json
from typing import Annotated

import typer
from typer import Argument

from streams.cli.options import Changes, Config, StoreOption, settings_from

commands = typer.Typer()
vehicle = typer.Typer(
    help="Look at one vehicle, or change what is kept of it.", no_args_is_help=True
)
commands.add_typer(vehicle, name="vehicle")

VehicleId = Annotated[str, Argument(metavar="ID", help="The vehicle's id.")]


@vehicle.command()
def show(
    vehicle_id: VehicleId, store: StoreOption = None, config: Config = None, changes: Changes = None
) -> None:
    """Print what the last commit knows of a vehicle, as JSON."""
    from streams import vehicles
    from streams.store.objects import Store

    known = vehicles.show(Store(settings_from(config, changes, store=store).store), vehicle_id)
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in known.items())
    print("{", ",\n".join(lines), "}", sep="\n")


@vehicle.command()
def reset(
    vehicle_id: VehicleId, store: StoreOption = None, config: Config = None, changes: Changes = None
) -> None:
    """Drop a vehicle's calibration, after its tracker was swapped. Workers may be running."""
    from streams import vehicles
    from streams.store.objects import Store

    vehicles.reset(Store(settings_from(config, changes, store=store).store), vehicle_id)
    print(
        f"{vehicle_id!r} will align afresh: within seconds if it is sending, else when it next does"
    )
