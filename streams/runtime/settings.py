"""Settings: from flags, then `FLEETFUSE_*` variables, then a TOML file."""

import dataclasses
import difflib
import fnmatch
import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, SecretStr, TypeAdapter, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.text import decode_text

ENV_PREFIX = "FLEETFUSE_"
SECRETS = ("password", "token", "secret")  # how their names end
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$"
STORE_URL_ADVICE = (
    "write the store as s3://BUCKET/PREFIX, with %3F for ? and %23 for #; "
    "keys belong in the AWS_* variables, never in the URL"
)
STATIC_SESSION_SECONDS = 45.0  # Kafka's own default, and time enough for a worker to restart
_FILTER_FIELDS = {option.name: option for option in dataclasses.fields(FilterSettings)}
_FILTER_ADAPTER = TypeAdapter(FilterSettings)


def _setting(default: Any, unit: str, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, json_schema_extra={"unit": unit}, **limits)


class Settings(BaseSettings):
    """Build one with `load_settings`."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, extra="forbid", allow_inf_nan=False
    )

    bootstrap_servers: str = _setting("127.0.0.1:9092", "", "Kafka brokers: HOST:PORT, with commas")
    topic_prefix: str = _setting("fleet", "", "Start of every topic's name", pattern=NAME_PATTERN)
    group_id: str = _setting("fleetfuse", "", "The workers' consumer group", min_length=1)
    group_instance_id: str | None = _setting(
        None,
        "",
        "A name of this worker alone, under which it restarts with no rebalance",
        pattern=r"^[A-Za-z0-9._-]{1,249}$",
    )
    processes: int = _setting(1, "", "Workers that `run` starts, one for each core", ge=1, le=256)
    connect_seconds: float = _setting(10.0, "s", "How long to try to reach Kafka at start", ge=0)
    session_timeout_seconds: float = _setting(
        10.0,
        "s",
        "Silence after which Kafka gives a worker's partitions away; "
        f"with group_instance_id the default is {STATIC_SESSION_SECONDS:g}",
        ge=1,
    )
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = _setting(
        "PLAINTEXT", "", "How to connect to Kafka"
    )
    sasl_mechanism: Literal[
        "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"
    ] = _setting("PLAIN", "", "How to log in to Kafka")
    sasl_username: str | None = _setting(None, "", "The SASL user")
    sasl_password: SecretStr | None = _setting(None, "", "Its password; never from a flag")
    sasl_password_file: Path | None = _setting(None, "", "A file that holds the password")
    sasl_oauthbearer_token_endpoint_url: str | None = _setting(
        None, "", "Where the OIDC provider gives out tokens", pattern=r"^https?://[^/@]+(/\S*)?$"
    )
    sasl_oauthbearer_client_id: str | None = _setting(None, "", "The OIDC client")
    sasl_oauthbearer_client_secret: SecretStr | None = _setting(
        None, "", "Its secret; never from a flag"
    )
    sasl_oauthbearer_client_secret_file: Path | None = _setting(
        None, "", "A file that holds the secret"
    )
    sasl_oauthbearer_scope: str | None = _setting(None, "", "The scope to ask for")
    sasl_oauthbearer_audience: str | None = _setting(None, "", "The audience to ask for")
    sasl_oauthbearer_extensions: str | None = _setting(
        None, "", "For the broker: NAME=VALUE, with commas"
    )
    ssl_ca_file: Path | None = _setting(None, "", "PEM certificates to trust, if not the system's")
    ssl_cert_file: Path | None = _setting(None, "", "PEM certificate for mutual TLS")
    ssl_key_file: Path | None = _setting(None, "", "Its private key, if in a file of its own")
    ssl_key_password: SecretStr | None = _setting(None, "", "The key's password; never from a flag")

    store: str = _setting("fleetfuse-store", "", "A folder or an s3:// URL", min_length=1)
    checkpoint_seconds: float = _setting(15.0, "s", "Time between commits of a partition", gt=0)
    buffer_megabytes: float = _setting(
        256.0, "MB", "Output that one worker holds before it writes early", gt=0
    )
    idle_seconds: float = _setting(300.0, "s", "Silence after which a vehicle leaves memory", gt=0)
    accept_recreated_topics: bool = _setting(
        False, "", "Read a recreated topic from its start, and keep the vehicles' states"
    )
    accept_create_time: bool = _setting(
        False, "", "Run on input topics that keep the producers' time stamps"
    )
    max_vehicles: int = _setting(50_000, "", "Vehicles in one worker's memory", ge=1)
    max_waiting_samples: int = _setting(1_000_000, "", "Samples of one vehicle that wait", ge=1000)
    max_ahead_seconds: float = _setting(
        86_400.0, "s", "How far a stamp may be ahead of the broker's clock", ge=0, le=1e10
    )

    ingest_host: str = _setting(
        "127.0.0.1", "", "Address of ingest; any but loopback needs ingest_secret"
    )
    ingest_port: int = _setting(8090, "", "Its port; 0 takes a free one", ge=0, le=65_535)
    ingest_secret: SecretStr | None = _setting(
        None, "", "The vehicles' tokens are derived from it; never from a flag"
    )
    revocation_store: str | None = _setting(
        None, "", "A folder or an s3:// URL that lists the revoked tokens; the store if not set"
    )
    ingest_cert_file: Path | None = _setting(None, "", "PEM certificates, for ingest over HTTPS")
    ingest_key_file: Path | None = _setting(None, "", "The private key, if in a file of its own")
    ingest_rate: float = _setting(200.0, "1/s", "Requests of one vehicle, in the long run", gt=0)
    ingest_burst: int = _setting(20_000, "", "Requests of one vehicle above that rate", ge=1)
    ingest_request_seconds: float = _setting(30.0, "s", "Time for a request to arrive", gt=0)
    ingest_max_connections: int = _setting(10_000, "", "Open connections of one process", ge=1)
    ingest_buffer_megabytes: float = _setting(
        128.0, "MB", "Messages that ingest holds until Kafka has them", gt=0
    )
    sensorlogger_standardised: bool = _setting(
        False, "", "The iPhones have Sensor Logger's Standardise Units & Frames on"
    )
    mqtt_url: SecretStr | None = _setting(
        None, "", "The MQTT broker that ingest reads: mqtt://, mqtts://, ws:// or wss://HOST:PORT"
    )
    mqtt_username: str | None = _setting(None, "", "The MQTT user")
    mqtt_password: SecretStr | None = _setting(None, "", "Its password; never from a flag")
    mqtt_ca_file: Path | None = _setting(None, "", "PEM certificates to trust, if not the system's")
    mqtt_cert_file: Path | None = _setting(None, "", "PEM certificate for mutual TLS")
    mqtt_key_file: Path | None = _setting(None, "", "Its private key, if in a file of its own")
    mqtt_topic_prefix: str = _setting(
        "fleet", "", "Start of every MQTT topic", pattern=r"^[^+#$\x00][^+#\x00]*$"
    )
    mqtt_client_id: str | None = _setting(
        None, "", "This process's MQTT session; made from the host's name if not set"
    )

    forward_osmand_url: SecretStr | None = _setting(
        None, "", "Where `forward` sends positions by the OsmAnd protocol"
    )
    forward_webhook_url: SecretStr | None = _setting(None, "", "Or where it posts rows as JSON")
    forward_token: SecretStr | None = _setting(None, "", "Its bearer token; never from a flag")
    forward_ca_file: Path | None = _setting(
        None, "", "PEM certificates to trust, if not the system's"
    )
    forward_every_seconds: float = _setting(
        0.0, "s", "Least time between a vehicle's forwarded positions", ge=0, le=86_400
    )
    forward_connections: int = _setting(8, "", "Requests of `forward` at once", ge=1, le=256)
    forward_group_id: str | None = _setting(
        None, "", "Its consumer group; made from group_id and the URL if not set", min_length=1
    )

    metrics_host: str = _setting("127.0.0.1", "", "Address of /metrics, /healthz and /readyz")
    metrics_port: int = _setting(9464, "", "Their port; 0 takes a free one", ge=0, le=65_535)
    map_host: str = _setting("127.0.0.1", "", "Address of the map; any but loopback needs a token")
    map_port: int = _setting(8080, "", "Its port; 0 takes a free one", ge=0, le=65_535)
    map_token: SecretStr | None = _setting(None, "", "Opens the map and its API; never from a flag")
    tile_url: str | None = _setting(
        None, "", "Map tiles, with {z}, {x} and {y}; none if not set", pattern=r"^https?://.*\{z\}"
    )
    tile_attribution: str = _setting("© OpenStreetMap contributors", "", "Credit for the tiles")
    max_alert_series: int = _setting(
        200, "", "Open alerts that get a series naming their vehicle", ge=0
    )
    log_level: Literal["debug", "info", "warning", "error"] = _setting(
        "info", "", "Least level logged"
    )
    log_format: Literal["auto", "json", "text"] = _setting("auto", "", "auto is text on a terminal")

    _filter: FilterSettings = PrivateAttr(default_factory=FilterSettings)
    _groups: list[tuple[list[str], dict[str, Any]]] = PrivateAttr(default_factory=list)
    _vehicles: dict[str, dict[str, Any]] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _allow_time_to_restart(self) -> Self:
        if self.group_instance_id and "session_timeout_seconds" not in self.model_fields_set:
            self.session_timeout_seconds = STATIC_SESSION_SECONDS
        return self

    def topic(self, name: str) -> str:
        return f"{self.topic_prefix}.{name}"

    def filter_for(self, vehicle_id: str) -> FilterSettings:
        """The general settings, then those of each matching group in turn, then the vehicle's."""
        changes: dict[str, Any] = {}
        for patterns, values in self._groups:
            if any(fnmatch.fnmatchcase(vehicle_id, pattern) for pattern in patterns):
                changes |= values
        changes |= self._vehicles.get(vehicle_id, {})
        return dataclasses.replace(self._filter, **changes) if changes else self._filter

    def every_filter(self) -> list[FilterSettings]:
        """The general settings, and the same with the changes of each group and vehicle."""
        changes = [{}, *(values for _, values in self._groups), *self._vehicles.values()]
        return [dataclasses.replace(self._filter, **values) for values in changes]

    def filter_description(self) -> dict[str, Any]:
        """Everything that decides the solutions, as plain data."""
        groups = [{"match": patterns, **values} for patterns, values in self._groups]
        return {**dataclasses.asdict(self._filter), "groups": groups, "vehicles": self._vehicles}


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return json.dumps(list(value))
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


def _entry(name: str, value: Any, unit: str, meaning: str) -> str:
    if isinstance(value, SecretStr):
        line = f"# {name} is set, and never shown"
    else:
        line = f"# {name} is not set" if value is None else f"{name} = {_toml(value)}"
    return f"# {meaning}{f' [{unit}]' if unit else ''}\n{line}\n"


def as_toml(settings: Settings) -> str:
    """Every setting with its unit and meaning, in a form that `--config` reads."""
    entries = []
    for name, field in Settings.model_fields.items():
        extra: Any = field.json_schema_extra
        entries.append(
            _entry(name, getattr(settings, name), extra["unit"], field.description or "")
        )
    entries.append("# The filter. What is not set is learned.\n")
    for name, option in _FILTER_FIELDS.items():
        value = getattr(settings._filter, name)
        entries.append(_entry(name, value, option.metadata["unit"], option.metadata["meaning"]))
    tables = [
        (f"groups.{n}", {"match": match, **v}) for n, (match, v) in enumerate(settings._groups, 1)
    ]
    tables += [(f"vehicles.{_toml(name)}", values) for name, values in settings._vehicles.items()]
    for title, values in tables:
        entries.append(
            "".join([f"[{title}]\n", *(f"{k} = {_toml(v)}\n" for k, v in values.items())])
        )
    return "\n".join(entries).rstrip()


def _normal(values: Mapping[str, Any], known: set[str], source: str) -> dict[str, Any]:
    normal = {}
    for key, value in values.items():
        name = key.strip().lower().replace("-", "_")
        if name not in known:
            close = difflib.get_close_matches(name, sorted(known), 1)
            hint = f"did you mean {close[0]}?" if close else "`fleetfuse config` lists them"
            raise InputError(f"{source}: there is no setting {key!r} here; {hint}")
        normal[name] = value
    return normal


def _explain(error: ValidationError, sources: Mapping[str, str], default: str) -> InputError:
    first = error.errors()[0]
    if not first["loc"]:
        message = first["msg"].removeprefix("Value error, ")
        return InputError(f"{sources.get(message.split()[0], default)}: {message}")
    name = str(first["loc"][0])
    given = (
        "" if name.endswith(SECRETS) or "@" in str(first["input"]) else f" is {first['input']!r}"
    )
    return InputError(f"{sources.get(name, default)}: {name}{given}: {first['msg']}")


def _filter_settings(
    values: Mapping[str, Any], sources: Mapping[str, str], default: str
) -> FilterSettings:
    lists = {
        name: value.strip("[]() ").split(",")
        for name, value in values.items()
        if isinstance(value, str) and "tuple" in str(_FILTER_FIELDS[name].type)
    }
    try:
        return _FILTER_ADAPTER.validate_python({**values, **lists})
    except ValidationError as error:
        raise _explain(error, sources, default) from None


def _overrides(values: Any, source: str) -> dict[str, Any]:
    if not isinstance(values, dict):
        raise InputError(f"{source}: expected a table of settings")
    values = _normal(values, set(_FILTER_FIELDS), source)
    checked = _filter_settings(values, {}, source)
    return {name: getattr(checked, name) for name in values}


def _group(values: Any, source: str) -> tuple[list[str], dict[str, Any]]:
    patterns = values.pop("match", None) if isinstance(values, dict) else None
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not isinstance(patterns, list) or not all(isinstance(item, str) for item in patterns):
        raise InputError(f'{source}: say which vehicles it is for, as in match = ["van-*"]')
    return patterns, _overrides(values, source)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_text(path.read_bytes(), str(path)))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def load_settings(config: Path | str | None = None, /, **flags: Any) -> Settings:
    """Settings from keywords, then the environment, then a TOML file. `None` is no value.

    The file comes first, or as `file=`.
    """
    config = config or flags.pop("file", None) or os.environ.get(f"{ENV_PREFIX}CONFIG")
    known = {*Settings.model_fields, *_FILTER_FIELDS}
    file = (
        _normal(_read_toml(Path(config)), known | {"groups", "vehicles"}, str(config))
        if config
        else {}
    )
    groups, vehicles = file.pop("groups", {}), file.pop("vehicles", {})
    if not (isinstance(groups, dict) and isinstance(vehicles, dict)):
        raise InputError(f'{config}: write them as [groups.NAME] and [vehicles."ID"]')
    variables = {name: ENV_PREFIX + name.upper() for name in known}
    environment = {name: os.environ[key] for name, key in variables.items() if os.environ.get(key)}
    flags = _normal({k: v for k, v in flags.items() if v is not None}, known, "command line")

    values: dict[str, Any] = file | environment | flags
    sources = dict.fromkeys(file, str(config)) | {name: variables[name] for name in environment}
    sources |= dict.fromkeys(flags, "command line")
    for name in ("store", "revocation_store"):
        if isinstance(values.get(name), Path):
            values[name] = str(values[name])
        if re.match(r"[\w+]+://([^/]*[:@]|.*[?#])", str(values.get(name, ""))):  # never repeat it
            raise InputError(STORE_URL_ADVICE)
    try:
        settings = Settings(**{k: v for k, v in values.items() if k not in _FILTER_FIELDS})
    except ValidationError as error:
        raise _explain(error, sources, "settings") from None
    general = {name: value for name, value in values.items() if name in _FILTER_FIELDS}
    settings._filter = _filter_settings(general, sources, "settings")
    settings._groups = [
        _group(group, f"{config}, [groups.{name}]") for name, group in groups.items()
    ]
    settings._vehicles = {
        name: _overrides(vehicle, f"{config}, [vehicles.{name}]")
        for name, vehicle in vehicles.items()
    }
    return settings
