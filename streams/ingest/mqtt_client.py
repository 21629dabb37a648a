"""An MQTT client set up from the settings: address, login, TLS and the name of its session."""

import contextlib
import hashlib
import itertools
import os
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.ingest import tls
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
SECURE = ("mqtts", "wss")
MOST_UNACKNOWLEDGED = 512  # messages; the broker keeps the rest
SESSION_SECONDS = 7 * 86_400  # that the broker keeps messages for a process that is away
KEEPALIVE_SECONDS = 30
LONGEST_PAUSE_SECONDS = 5  # between attempts to connect


def address_of(settings: Settings) -> SplitResult:
    """Its errors do not repeat the URL, which may hold a password."""
    with contextlib.suppress(ValueError):
        url = urlsplit(settings.mqtt_url.get_secret_value() if settings.mqtt_url else "")
        has_path = url.path.strip("/") and not url.scheme.startswith("ws")
        if url.scheme in PORTS and url.hostname and url.port != 0 and not has_path:
            url.hostname.encode("idna")
            return url
    raise InputError(
        "write the MQTT broker as mqtt://HOST:PORT, or with mqtts://, ws:// or wss://; "
        "the topics' start is the setting mqtt_topic_prefix"
    )


@contextlib.contextmanager
def session_name(settings: Settings) -> Iterator[str]:
    """The first name on this machine that no running process has.

    A broker gives a shared subscription's messages also to sessions that are away. So a process
    must take over the session of the one that it replaces, and two must never have the same.
    """
    if settings.mqtt_client_id:
        yield settings.mqtt_client_id
        return
    try:
        import fcntl
    except ImportError:
        raise InputError("on this system, set mqtt_client_id to a name of this process") from None
    url = address_of(settings)
    purpose = (url.hostname, url.port, settings.group_id, settings.mqtt_topic_prefix, os.getuid())
    digest = hashlib.sha256(repr(purpose).encode()).hexdigest()[:8]
    for number in itertools.count():
        name = f"fleetfuse-{socket.gethostname()}-{digest}-{number}"
        try:
            path = Path(tempfile.gettempdir(), f"{name}.lock")
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        except OSError as error:
            detail = f"cannot lock a temporary file: {error.strerror}; set mqtt_client_id"
            raise InputError(detail) from None
        with open(descriptor, "rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield name
            return


def new_client(settings: Settings, name: str) -> Client:
    """It connects once its loop is started, and acknowledges nothing by itself."""
    url = address_of(settings)
    client = Client(
        CallbackAPIVersion.VERSION2,
        name,
        protocol=MQTTProtocolVersion.MQTTv5,
        transport="websockets" if url.scheme.startswith("ws") else "tcp",
        manual_ack=True,
    )
    client.ws_set_options(url.path or "/mqtt")
    if url.scheme in SECURE:
        client.tls_set_context(tls.mqtt_context(settings))
    elif settings.mqtt_ca_file or settings.mqtt_cert_file:
        raise InputError("MQTT's certificates are set, but its URL has no TLS; use mqtts://")
    password = settings.mqtt_password and settings.mqtt_password.get_secret_value()
    if url.password:
        detail = "a flag shows in the list of processes; prefer FLEETFUSE_MQTT_PASSWORD"
        logs.warning("mqtt_password_in_url", detail=detail)
    if user := unquote(url.username or "") or settings.mqtt_username:
        client.username_pw_set(user, unquote(url.password or "") or password or None)
    elif password:
        raise InputError("mqtt_password needs mqtt_username")
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = SESSION_SECONDS
    properties.ReceiveMaximum = MOST_UNACKNOWLEDGED
    client.reconnect_delay_set(1, LONGEST_PAUSE_SECONDS)
    client.connect_async(
        url.hostname or "",
        url.port or PORTS[url.scheme],
        KEEPALIVE_SECONDS,
        clean_start=False,
        properties=properties,
    )
    return client
