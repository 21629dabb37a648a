"""From the user's settings to those of the parts, and to a file for other commands."""

import json

from pydantic import SecretStr

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.listening import SHORTEST_SECRET, is_loopback
from fleetfuse.streams.runtime.settings import ENV_PREFIX, Settings, as_toml
from fleetfuse.streams.serve.addresses import usable_port
from fleetfuse.streams.serve.folder import DataFolder

SPARE_PORTS = 100  # after a default one that is taken
HEADER = """\
# Each start of `fleetfuse serve` writes this anew, so changes here are lost.
# Give it as --config to other commands, such as token, export, report and vehicle.
"""


def _ingest_port(settings: Settings, folder: DataFolder) -> int:
    """Phones know the port of the last run, so only a first run may move to a free one."""
    host, kept = settings.ingest_host, folder.read(folder.ingest_port)
    if "ingest_port" in settings.model_fields_set:
        return usable_port(host, settings.ingest_port, "choose another --port")
    if kept.isdecimal() and int(kept) < 2**16:
        cure = "the vehicles send to that one, so free it, or choose another --port and tell them"
        return usable_port(host, int(kept), cure)
    return usable_port(host, settings.ingest_port, "choose another --port", SPARE_PORTS)


def with_ports(settings: Settings, folder: DataFolder) -> Settings:
    """Checks them now, rather than after the filter is compiled and Kafka has started."""
    ingest_port, map_port = _ingest_port(settings, folder), settings.map_port
    spare = 0 if "map_port" in settings.model_fields_set else SPARE_PORTS
    if map_port:
        map_port = usable_port(settings.map_host, map_port, "choose another --map-port", spare)
    if map_port == ingest_port and not spare:
        raise InputError(f"ingest has port {ingest_port}; choose another --map-port")
    if "metrics_port" in settings.model_fields_set:
        usable_port(settings.metrics_host, settings.metrics_port, "choose another --metrics-port")
    ports = {"ingest_port": ingest_port, "map_port": 0 if map_port == ingest_port else map_port}
    return settings.model_copy(update=ports)


def with_secrets(settings: Settings, folder: DataFolder) -> Settings:
    """A server that is open to other machines has the user's secret, or else the folder's."""
    changes = {}
    for name, host, file in (
        ("ingest_secret", settings.ingest_host, folder.ingest_secret),
        ("map_token", settings.map_host, folder.map_token),
    ):
        if is_loopback(host):
            continue
        given: SecretStr | None = getattr(settings, name)
        changes[name] = secret = given or SecretStr(folder.secret(file))
        if len(secret.get_secret_value()) < SHORTEST_SECRET:
            raise InputError(
                f"{ENV_PREFIX + name.upper() if given else file} is too short to guard {host}; "
                f"give it {SHORTEST_SECRET} or more random characters, or remove it to get some"
            )
    return settings.model_copy(update=changes)


def with_own_store(settings: Settings, folder: DataFolder) -> Settings:
    """The environment may describe a cluster, whose checkpoints this worker must not take."""
    if "store" in settings.model_fields_set and settings.store != str(folder.store):
        logs.warning("setting_ignored", name="store", detail=f"serve uses {folder.store}")
    if "bootstrap_servers" in settings.model_fields_set:
        logs.warning("setting_ignored", name="bootstrap_servers", detail="serve has its own Kafka")
    own = settings.model_copy(update={"store": str(folder.store)})
    own.model_fields_set.difference_update({"bootstrap_servers", "security_protocol"})
    return own


def write_config(settings: Settings, folder: DataFolder) -> None:
    """Leaves out the defaults, since some commands do more when a setting is given.

    A secret that the user gave stays where the user keeps it.
    """
    unset = Settings.model_fields.keys() - settings.model_fields_set
    lines = [
        line
        for line in as_toml(settings).split("\n")
        if line and not line.startswith("#") and line.partition(" = ")[0] not in unset
    ]
    generated = folder.read(folder.ingest_secret)
    if generated and settings.ingest_secret in (None, SecretStr(generated)):
        lines.insert(0, f"ingest_secret = {json.dumps(generated, ensure_ascii=False)}")
    folder.write(folder.config, "\n".join([HEADER, *lines]))
