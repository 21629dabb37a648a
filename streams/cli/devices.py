"""Commands for what a device itself wrote."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.cli.options import number, warner

if TYPE_CHECKING:
    from fleetfuse.schemas.logs.hints import Hints

commands = typer.Typer()

Logs = Annotated[list[Path], Argument(metavar="FILE...", help="Logs, or folders of them.")]
Columns = Annotated[
    list[str] | None, Option("--column", metavar="ROLE=HEADER", help="As accel_x=Ax.")
]
Units = Annotated[
    list[str] | None, Option("--unit", metavar="QUANTITY=UNIT", help="As gyro=deg/s or time=ms.")
]
Rate = Annotated[float | None, number("Hz, of a log that has no time.", 1e-3, 1e5)]
Vehicle = Annotated[str | None, Option(metavar="ID", help="The vehicle that it is of.")]
SettingsOut = Annotated[
    Path | None, Option("--out", metavar="FILE.toml", help="Settings to write, for --config.")
]


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = [text.partition("=") for text in given or ()]
    if wrong := [name for name, equals, _ in pairs if not equals]:
        raise InputError(f"{flag} {wrong[0]}: write it as NAME=VALUE")
    return {name.strip().lower(): value.strip() for name, _, value in pairs}


def _hints(columns: list[str] | None, units: list[str] | None, rate: float | None) -> "Hints":
    from fleetfuse.schemas.logs.hints import Hints

    return Hints(columns=_pairs("--column", columns), units=_pairs("--unit", units), rate=rate)


def _require_suffix(path: Path | None, *suffixes: str) -> None:
    if path and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: end its name with {' or '.join(suffixes)}")


@commands.command()
def convert(
    logs: Logs,
    out: Annotated[Path, Option(metavar="DIR", help="The folder of input to write.")],
    vehicle: Vehicle = None,
    columns: Columns = None,
    dropped: Annotated[
        list[str] | None, Option("--drop", metavar="HEADER", help="A column not to read.")
    ] = None,
    units: Units = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Of a log with relative time or without a date.")
    ] = None,
    time_scale: Annotated[
        Literal["utc", "gps"] | None, Option(help="Of the tables' times.")
    ] = None,
    time_zone: Annotated[
        str | None, Option(help="Of times without one, as Asia/Tokyo or +09:00.")
    ] = None,
    time_format: Annotated[str | None, Option(help="As '%d/%m/%Y %H:%M:%S%.f'.")] = None,
    rate: Rate = None,
    imu_shift: Annotated[float, number("Seconds to add to the IMU's stamps.", -4e9, 4e9)] = 0,
    base: Annotated[Path | None, Option(metavar="FILE", help="A base station's RINEX.")] = None,
    base_position: Annotated[
        tuple[float, float, float] | None, Option(metavar="X Y Z", help="Its place, in ECEF.")
    ] = None,
) -> None:
    """Turn NMEA, UBX, RINEX, CSV, GPX, ROS bags and other logs into a folder of input."""
    from dataclasses import replace

    from fleetfuse.schemas.logs.conversion import Conversion
    from fleetfuse.streams.local.inputs import solve_baselines
    from fleetfuse.streams.store.tracks import microseconds

    hints = replace(
        _hints(columns, units, rate),
        dropped=dropped or (),
        start_us=microseconds(start) if start else None,
        time_scale=time_scale,
        time_zone=time_zone,
        time_format=time_format,
        imu_shift=imu_shift,
        vehicle_id=vehicle,
        base=base,
        base_position=base_position,
    )
    tables = Conversion(hints, print, warner(), solve_baselines).run(logs, out)
    print(f"Wrote {', '.join(f'{name}.parquet' for name in tables)} to {out}")


@commands.command()
def noise(
    logs: Logs,
    out: SettingsOut = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="A .png, .svg or .pdf.")] = None,
    vehicle: Vehicle = None,
    columns: Columns = None,
    units: Units = None,
    rate: Rate = None,
) -> None:
    """Characterise an IMU's noise from hours at rest."""
    from fleetfuse.fusion.model.settings import FilterSettings
    from fleetfuse.streams.imu import noise
    from fleetfuse.streams.imu.recording import Recording, write_settings

    _require_suffix(out, ".toml")
    _require_suffix(plot, ".png", ".svg", ".pdf")
    warn = warner()
    axes = list(noise.analyse(Recording(logs, _hints(columns, units, rate), warn), warn))
    print(noise.summary(axes))
    if plot:
        noise.plot(axes, plot)
    if out:
        if not (values := noise.settings(axes)):
            raise InputError("settings need SI units, and the log is in counts; give --unit")
        try:
            FilterSettings(**values)  # type: ignore[arg-type]
        except ValueError as error:
            raise InputError(f"this is no IMU at rest, or its unit is wrong: {error}") from None
        write_settings(values, vehicle, out)


@commands.command()
def calibrate(
    logs: Logs,
    out: SettingsOut = None,
    gravity: Annotated[float, number("m/s², where it was recorded.", 9.7, 9.9)] = 9.80665,
    nonlinear: Annotated[bool, Option("--nonlinear", help="Fit a quadratic term too.")] = False,
    vehicle: Vehicle = None,
    columns: Columns = None,
    units: Units = None,
    rate: Rate = None,
) -> None:
    """Find an IMU's offsets, scales and skews from poses, labelled or not, or known rates."""
    from fleetfuse.streams.imu import calibration
    from fleetfuse.streams.imu.recording import Recording, write_settings

    _require_suffix(out, ".toml")
    recording = Recording(logs, _hints(columns, units, rate), warner())
    results = calibration.calibrate(recording, gravity, nonlinear)
    print(calibration.summary(results))
    if out:
        write_settings(calibration.settings(results), vehicle, out)
