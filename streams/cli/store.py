"""Commands that work on a store."""

import json
from typing import Annotated

import typer
from typer import Argument

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.cli.options import Changes, Config, Servers, StoreOption, settings_from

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
    from fleetfuse.streams.store import vehicles
    from fleetfuse.streams.store.objects import Store

    known = vehicles.show(Store(settings_from(config, changes, store=store).store), vehicle_id)
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in known.items())
    print("{", ",\n".join(lines), "}", sep="\n")


@vehicle.command()
def reset(
    vehicle_id: VehicleId, store: StoreOption = None, config: Config = None, changes: Changes = None
) -> None:
    """Drop a vehicle's calibration, after its tracker was swapped. Workers may be running."""
    from fleetfuse.streams.store import vehicles
    from fleetfuse.streams.store.objects import Store

    vehicles.reset(Store(settings_from(config, changes, store=store).store), vehicle_id)
    print(
        f"{vehicle_id!r} will align afresh: within seconds if it is sending, else when it next does"
    )


@vehicle.command()
def forget(
    vehicle_id: VehicleId,
    store: StoreOption = None,
    bootstrap_servers: Servers = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Erase a vehicle from the store and from fleet.positions. Stop its gateway first."""
    import asyncio

    from fleetfuse.streams.kafka import erasure as kafka
    from fleetfuse.streams.store import erasure
    from fleetfuse.streams.store.objects import Store

    settings = settings_from(config, changes, store=store, bootstrap_servers=bootstrap_servers)
    opened = Store(settings.store, patience=60)
    rows, had_state = erasure.forget(opened, vehicle_id)
    found, versioned = rows or had_state, erasure.keeps_old_versions(opened)
    if versioned:
        print(f"Removed {rows} row(s) and any state of {vehicle_id!r} from the current objects.")
    elif found:
        print(f"Erased {rows} row(s) and the state of {vehicle_id!r}.")
    else:
        print("The store has nothing of it.")
    if "bootstrap_servers" in settings.model_fields_set:
        kept = asyncio.run(kafka.forget(settings, vehicle_id))
        print("Its position is withdrawn, and goes for good when Kafka next compacts that topic.")
        print("Kafka's retention still holds its messages:")
        print(*(f"  {topic} for {time}" for topic, time in kept.items()), sep="\n")
    else:
        print("Kafka was not touched: it holds the messages until its retention ends, and the")
        print("last position until you run this again with --bootstrap-servers.")
    if versioned:
        raise FleetfuseError(
            f"{vehicle_id!r} is not erased yet: the bucket is versioned, so its samples, "
            f"solutions, alerts and filter states remain in noncurrent versions under "
            f"{opened.url('')}; delete those, or give the bucket a lifecycle rule with "
            "NoncurrentVersionExpiration and wait for it"
        )
    if not found and "bootstrap_servers" not in settings.model_fields_set:
        raise InputError(f"{settings.store} has no vehicle {vehicle_id!r}")
