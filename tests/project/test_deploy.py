import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from fleetfuse.streams.cli import app
from fleetfuse.streams.runtime.settings import Settings, load_settings

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
MANIFESTS = sorted(DEPLOY.glob("kubernetes/*.yaml"))
TOOLS = Path(sys.executable).parent


def parse(arguments):
    """With the real command line, but without running the command."""
    command, arguments = typer.main.get_command(app), list(arguments)
    while hasattr(command, "commands"):
        command = command.commands[arguments.pop(0)]
    options = command.make_context("fleetfuse", arguments).params
    load_settings(**dict(change.split("=", 1) for change in options["changes"] or ()))


def found(document, key):
    if isinstance(document, dict):
        yield from [document[key]] if key in document else ()
        document = list(document.values())
    for part in document if isinstance(document, list) else ():
        yield from found(part, key)


def test_compose_is_valid():
    command = [TOOLS / "docker-compose", "--file", DEPLOY / "compose.yaml", "config", "--quiet"]

    subprocess.run(command, env=os.environ | {"FLEETFUSE_MAP_TOKEN": "x" * 16}, check=True)
    assert subprocess.run(command, check=False, capture_output=True).returncode


def test_the_manifests_are_valid():
    done = subprocess.run(
        [TOOLS / "kubernetes-validate", "--strict", *MANIFESTS],
        capture_output=True,
        text=True,
        check=True,
    )

    assert (done.stdout.count("INFO"), "WARN" in done.stdout) == (13, False)


def test_every_command_line_and_variable_in_them_is_one_that_fleetfuse_knows():
    lines = [*found(yaml.safe_load((DEPLOY / "compose.yaml").read_text()), "command")]
    lines += [
        args
        for path in MANIFESTS
        for args in found(list(yaml.safe_load_all(path.read_text())), "args")
    ]
    lines.append(
        json.loads(re.search(r"^CMD (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1])
    )
    text = "".join(path.read_text() for path in (*MANIFESTS, DEPLOY / "compose.yaml"))

    assert len(lines) == 12
    for line in lines:
        parse(line)
    assert {name.lower() for name in re.findall(r"FLEETFUSE_(\w+)", text)} <= set(
        Settings.model_fields
    )
    with pytest.raises(Exception, match="No such option"):
        parse(["run", "--nonsense"])
