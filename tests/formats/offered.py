"""All that this checkout offers to users, one fact to a line: `python -m tests.formats.offered`.

A release keeps its list as `offered-RELEASE.txt`. The facts are so worded that an addition, such as
one more flag or choice, adds lines and changes none.
"""

import asyncio
import dataclasses
import inspect
import json
import os
import tempfile
import typing
import urllib.error
import urllib.request
from pathlib import Path
from unittest import mock

import typer

import fleetfuse
from fleetfuse.fusion.health.causes import KINDS
from fleetfuse.fusion.jit.cache import user_cache
from fleetfuse.schemas import alerts, protobuf
from fleetfuse.schemas.tables import INPUTS, SOLUTIONS, STATUSES
from fleetfuse.streams.cli import app
from fleetfuse.streams.kafka.topics import CONFIGS
from fleetfuse.streams.runtime import probes
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.web import server
from fleetfuse.streams.web.fleet import Fleet


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def commands(command=None, name="fleetfuse"):
    command = command or typer.main.get_command(app)
    yield f"command {name}"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        if each in arguments:
            spellings = [f"argument {arguments.index(each) + 1}"]
        else:
            spellings = each.opts + each.secondary_opts
        for spelling in spellings:
            subject = f"command {name}: {spelling}"
            yield f"{subject} takes {'no' if getattr(each, 'is_flag', False) else 'a'} value"
            if each.multiple or each.nargs == -1:
                yield f"{subject} may be repeated"
            elif each.nargs > 1:
                yield f"{subject} has {each.nargs} parts"
            if not each.required:
                yield f"{subject} may be left out"
            for choice in _choices(each.type_descriptor.annotation):
                yield f"{subject} may be {choice}"
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{name} {word}")


def _setting_types():
    hints = typing.get_type_hints(fleetfuse.FilterSettings)
    types = {each.name: hints[each.name] for each in dataclasses.fields(fleetfuse.FilterSettings)}
    return types | {name: each.annotation for name, each in fleetfuse.Settings.model_fields.items()}


def settings():
    for name, annotation in _setting_types().items():
        yield f"setting {name}"
        yield from (f"setting {name} may be {choice}" for choice in _choices(annotation))


def variables():
    """A variable is offered if nonsense in it is refused or changes the settings."""
    usual = fleetfuse.load_settings()
    for name in ("config", *_setting_types()):
        variable = f"FLEETFUSE_{name.upper()}"
        with mock.patch.dict(os.environ, {variable: "non sense"}):
            try:
                is_read = fleetfuse.load_settings() != usual
            except fleetfuse.InputError:
                is_read = True
        if is_read:
            yield f"variable {variable}"
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, FLEETFUSE_CACHE_DIR=folder),
    ):
        is_read = user_cache("kafka").is_relative_to(folder)
    if is_read:
        yield "variable FLEETFUSE_CACHE_DIR"


def metrics():
    # A scrape does not show the labels of a metric that has no series yet.
    for collector in Metrics().registry._collector_to_names:
        for family in collector.collect():
            if family.name.startswith("fleetfuse_"):
                labels = getattr(collector, "_labelnames", getattr(family, "_labelnames", ()))
                yield f"metric {family.name} is a {family.type}"
                yield from (f"metric {family.name} has the label {label}" for label in labels)
                for sample in family.samples:
                    for label in labels:
                        yield f"metric {family.name}: {label} may be {sample.labels[label]}"


def _get(url):
    try:
        with urllib.request.urlopen(url, timeout=30) as answer:
            return answer.read()
    except urllib.error.HTTPError:
        return None


def _map_routes(address):
    yield from (f"map GET {page}" for page in ("/", "/openapi.json") if _get(address + page))
    for path, methods in json.loads(_get(f"{address}/openapi.json"))["paths"].items():
        for method, operation in methods.items():
            yield (route := f"map {method.upper()} {path}")
            for each in operation.get("parameters", ()):
                yield f"{route}: {each['name']} in the {each['in']}"
                if not each["required"]:
                    yield f"{route}: {each['name']} may be left out"


def routes():
    on_free_ports = fleetfuse.load_settings(map_port=0, metrics_port=0)

    async def of_the_map():
        async with server.serving(Fleet(), on_free_ports, None) as address:
            return await asyncio.to_thread(list, _map_routes(address.rstrip("/")))

    yield from asyncio.run(of_the_map())
    with probes.serving(on_free_ports, Metrics().registry, probes.WorkerHealth("")) as port:
        for path in ("/metrics", "/healthz", "/readyz"):
            if _get(f"http://127.0.0.1:{port}{path}"):
                yield f"worker GET {path}"


def data():
    yield from (f"topic {fleetfuse.load_settings().topic(name)}" for name in CONFIGS)
    yield from (f"alert {kind} is {severity}" for kind, severity in KINDS.items())
    yield from (f"status {status}" for status in STATUSES)
    schemas = {name: table.schema for name, table in INPUTS.items()}
    for name, schema in (
        schemas | {"solutions": SOLUTIONS.schema, "alerts": alerts.SCHEMA}
    ).items():
        yield from (f"table {name}: {column.name} is {column.type}" for column in schema)
    described = protobuf.describe()
    for message in described.message_type:
        name = f"{described.package}.{message.name}"
        for field in message.field:
            kind = f"{field.Label.Name(field.label)} {field.Type.Name(field.type)}"
            kind = kind.replace("LABEL_", "").replace("TYPE_", "").lower()
            yield f"protobuf {name}: {kind} {field.name} = {field.number}"


def _arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    for place, each in enumerate((p for p in parameters if p.name != "self"), 1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"python {name}: takes {each.kind.description} arguments"
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"python {name}: {each.name} may be given in place {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"python {name}: {each.name} may be given by name"
        if each.default is not each.empty:
            yield f"python {name}: {each.name} may be left out"


def _members(name, kind):
    for base in kind.__mro__:
        if base.__name__ in fleetfuse.__all__:
            for member in vars(base):
                if not member.startswith(("_", "model_")):  # the latter are pydantic's
                    yield f"python {name}.{member}"
                    if inspect.isroutine(method := getattr(kind, member)):
                        yield from _arguments(f"{name}.{member}", method)


def python():
    for name in fleetfuse.__all__:
        yield f"python {name}"
        value = getattr(fleetfuse, name)
        if not inspect.isclass(value):
            yield from _arguments(name, value)
        elif issubclass(value, Exception):
            bases = [base.__name__ for base in value.__mro__[1:-2]]
            yield from (f"python {name} is caught as {base}" for base in bases)
        else:
            yield from _members(name, value)
            if value is not fleetfuse.Settings:  # which `load_settings` builds
                yield from _arguments(name, value)
    attributes = vars(fleetfuse.Tracker())
    yield from (f"python Tracker.{name}" for name in attributes if not name.startswith("_"))


def offered():
    parts = commands, settings, variables, metrics, routes, data, python
    return list(dict.fromkeys(fact for part in parts for fact in part()))


def gone(earlier: Path):
    """The facts in a release's list that no longer hold."""
    now = set(offered())
    return [fact for fact in earlier.read_text().splitlines() if fact not in now]


if __name__ == "__main__":
    print(*offered(), sep="\n")
