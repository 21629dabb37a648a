"""Commands that let vehicles in."""

import typer

commands = typer.Typer()
