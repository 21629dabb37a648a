"""The command that runs everything."""

import typer

commands = typer.Typer()
