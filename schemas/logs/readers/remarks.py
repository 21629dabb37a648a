"""What a reader tells the user about a file's content."""

from collections.abc import Iterator

import polars as pl

from fleetfuse.schemas.logs.columns.reading import NothingUsefulError
from fleetfuse.schemas.logs.sheet.sheets import Sheet

MOST_NAME_CHARACTERS = 120  # of a name from a file that is shown in a message


def printable(name: str) -> str:
    """A name from a file, as a terminal can show it."""
    return "".join(each if each.isprintable() else "?" for each in name[:MOST_NAME_CHARACTERS])


def useless(source: str, cause: str) -> Sheet:
    """Stands for a sound file that holds nothing of use, so that the other logs are still read."""

    def batches() -> Iterator[pl.DataFrame]:
        raise NothingUsefulError(f"{source}: {cause}")

    return Sheet(source, ["time", "lat", "lon"], batches)
