"""The command that compares IMU grades and architectures in simulation."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.cli.options import check_page_name, warner

MOST_RUNS = 50  # all runs are in memory at once

commands = typer.Typer()


@commands.command()
def study(
    drive: Annotated[
        str | None, Argument(help="A folder of input, to drive a route of its shape.")
    ] = None,
    out: Annotated[Path, Option(metavar="FILE.html", help="The page to write.")] = Path(
        "study.html"
    ),
    grade: Annotated[
        list[str] | None,
        Option(metavar="NAME,...", help="Of IMU, as consumer,tactical. All if not given."),
    ] = None,
    architecture: Annotated[
        list[str] | None,
        Option(metavar="NAME,...", help="As loose,tight,deep. All if not given."),
    ] = None,
    runs: Annotated[int, Option(min=1, max=MOST_RUNS, help="With other noise in each.")] = 8,
    seed: Annotated[int, Option(min=0, help="Of the route, the buildings and the noise.")] = 1,
    vehicle: Annotated[
        str | None, Option(metavar="ID", help="Needed if the drive has several.")
    ] = None,
) -> None:
    """Simulate what a better receiver or IMU would give, and write one page about it."""
    from fleetfuse.schemas.parquet import whole_or_nothing
    from fleetfuse.streams.study import answer, page, plan, run

    check_page_name(out)
    if vehicle is not None and drive is None:
        raise InputError("--vehicle picks from a recorded drive; give that drive's folder too")
    chosen = plan.chosen_grades(grade or ()), plan.chosen_architectures(architecture or ())
    route, name = (None, None) if drive is None else plan.recorded_route(drive, vehicle, warner())
    with whole_or_nothing(out) as draft:
        result = run.run_study(plan.Plan(seed, runs, *chosen, route, name))
        draft.write_text(page.render(result), encoding="utf-8")
    print("Everything here is simulated.", answer.baseline(result), sep="\n")
    for findings in answer.answer(result).values():
        print(*(f"{finding.subject}: {finding.text}" for finding in findings), sep="\n")
    print(f"Wrote {out}")
