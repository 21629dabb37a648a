"""Reaching a cluster, and saying why when it cannot be reached."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeVar

from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn
from aiokafka.errors import (
    KafkaConnectionError,
    KafkaError,
    SaslAuthenticationFailed,
    UnsupportedSaslMechanismError,
)

from schemas.errors import FleetfuseError, InputError
from schemas.text import decode_text
from streams.settings import Settings

Client = TypeVar("Client")

TRY_SECONDS = 8.0
BATCH_BYTES = 2**19


class UnreachableError(FleetfuseError):
    """No broker answered. Unlike a refused login, this may pass."""


def servers(settings: Settings) -> list[tuple[str, int]]:
    found = []
    for server in settings.bootstrap_servers.split(","):
        host, _, port = server.strip().rpartition(":")
        if not (host and port.isdigit() and 0 < int(port) < 65_536) or "/" in host:
            raise InputError(f"bootstrap_servers has {server!r}; write it as HOST:PORT")
        found.append((host.strip("[]"), int(port)))
    return found


def _tls(settings: Settings) -> ssl.SSLContext:
    file = settings.ssl_ca_file
    try:
        context = ssl.create_default_context(cafile=file)
        if file := settings.ssl_cert_file:
            password = (
                settings.ssl_key_password.get_secret_value() if settings.ssl_key_password else ""
            )
            context.load_cert_chain(file, settings.ssl_key_file, password)
    except ssl.SSLError as error:
        hint = "it must be PEM, and a key must match its certificate and ssl_key_password"
        raise InputError(f"cannot load {file} ({error.reason or 'unreadable'}): {hint}") from None
    except OSError as error:
        raise InputError(f"cannot read {file} or its key: {error.strerror}") from None
    return context


def _password(settings: Settings) -> str:
    if file := settings.sasl_password_file:
        try:
            return decode_text(file.read_bytes(), str(file)).rstrip("\n")
        except OSError as error:
            raise InputError(f"cannot read sasl_password_file {file}: {error.strerror}") from None
    return settings.sasl_password.get_secret_value() if settings.sasl_password else ""


def options(settings: Settings) -> dict[str, Any]:
    """The arguments that all of aiokafka's clients share."""
    shared: dict[str, Any] = {
        "bootstrap_servers": [
            f"[{h}]:{p}" if ":" in h else f"{h}:{p}" for h, p in servers(settings)
        ],
        "client_id": "fleetfuse",
        "security_protocol": settings.security_protocol,
        "metadata_max_age_ms": 15_000,  # so that new partitions are seen soon
    }
    if "SSL" in settings.security_protocol:
        shared["ssl_context"] = _tls(settings)
    if "SASL" in settings.security_protocol:
        password = _password(settings)
        if not (settings.sasl_username and password):
            raise InputError(
                "SASL needs sasl_username, and FLEETFUSE_SASL_PASSWORD or sasl_password_file"
            )
        shared["sasl_mechanism"] = settings.sasl_mechanism
        shared["sasl_plain_username"], shared["sasl_plain_password"] = (
            settings.sasl_username,
            password,
        )
    return shared


async def _diagnose(settings: Settings) -> FleetfuseError:
    """A client says only that it could not connect, so try the first broker by hand."""
    (host, port), shared = servers(settings)[0], options(settings)
    login = {name: value for name, value in shared.items() if name.startswith(("s", "client"))}
    try:
        (await asyncio.wait_for(create_conn(host, port, **login), TRY_SECONDS)).close()
    except (SaslAuthenticationFailed, UnsupportedSaslMechanismError):
        return FleetfuseError(
            f"Kafka refused the {settings.sasl_mechanism} login of {settings.sasl_username!r}; "
            "check sasl_username, the password and sasl_mechanism"
        )
    except ssl.SSLCertVerificationError as error:
        return FleetfuseError(
            f"the certificate of {host}:{port} is not trusted: {error.verify_message}; "
            "check ssl_ca_file"
        )
    except (KafkaError, ssl.SSLError, ConnectionResetError):
        pass
    except OSError as error:
        cause = "connection refused" if isinstance(error, ConnectionError) else error.strerror
        return UnreachableError(
            f"cannot reach Kafka at {settings.bootstrap_servers}: {cause or 'no answer'}; "
            "check --bootstrap-servers, or start one with `fleetfuse broker`"
        )
    also = ", and whether it wants another ssl_cert_file" if "ssl_context" in shared else ""
    return UnreachableError(
        f"{host}:{port} answers, but not as Kafka over {settings.security_protocol}; "
        f"check the port and security_protocol{also}"
    )


async def _close(client: Any) -> None:
    with contextlib.suppress(KafkaError, TimeoutError):
        closing = client.stop() if hasattr(client, "stop") else client.close()
        await asyncio.wait_for(closing, TRY_SECONDS)


async def _start(settings: Settings, make: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + settings.connect_seconds
    logger = logging.getLogger("aiokafka")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # a failure is reported once, below
    try:
        while True:
            client = make()
            try:
                await asyncio.wait_for(client.start(), TRY_SECONDS)
            except (KafkaConnectionError, OSError):
                await _close(client)
                error = await _diagnose(settings)
                if time.monotonic() > deadline or not isinstance(error, UnreachableError):
                    raise error from None
                await asyncio.sleep(0.5)
            else:
                return client
    finally:
        logger.setLevel(level)


@contextlib.asynccontextmanager
async def connected(
    settings: Settings, kind: Callable[..., Client], **more: Any
) -> AsyncIterator[Client]:
    client = await _start(settings, lambda: kind(**options(settings), **more))
    try:
        yield client
    finally:
        await _close(client)


def admin(settings: Settings) -> contextlib.AbstractAsyncContextManager[Any]:
    return connected(settings, AIOKafkaAdminClient)


def producer(settings: Settings, **more: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    return connected(
        settings, AIOKafkaProducer, acks="all", linger_ms=5, max_batch_size=BATCH_BYTES, **more
    )
