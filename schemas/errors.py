"""Errors whose message is for the user: it names the cause and, where there is one, the cure."""

from collections.abc import Callable

Warn = Callable[[str], None]  # takes such a message, where the work can go on


class FleetfuseError(Exception):
    """Something that the user can act on. The command line prints it and exits with status 1."""


class InputError(FleetfuseError, ValueError):
    """A file, setting or argument that cannot be used. Exit status 2."""


class Refusal(InputError):  # noqa: N818
    """A message that cannot be used."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason  # one of a few fixed words, fit for a metric's label
