"""Certificates, of the HTTPS server and of the MQTT client."""

import asyncio
import contextlib
import ssl
from asyncio import sslproto
from pathlib import Path

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

READ_BYTES = 2**14  # of a connection's buffer; asyncio's own 256 kB would be most of the memory
RELOAD_SECONDS = 5.0  # between looks at the server's certificate


def _load(context: ssl.SSLContext, name: str, cert: Path | None, key: Path | None) -> None:
    if cert is None:
        raise InputError(f"{name}_key_file needs {name}_cert_file")
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        is_content = isinstance(error, ssl.SSLError)
        cause = "not a PEM certificate with its unencrypted key" if is_content else error.strerror
        files = " and ".join(str(path) for path in (cert, key) if path)
        raise InputError(f"{files}: {cause}; check {name}_cert_file and {name}_key_file") from None


def server_context(settings: Settings) -> ssl.SSLContext | None:
    if not (settings.ingest_cert_file or settings.ingest_key_file):
        return None
    sslproto.SSLProtocol.max_size = READ_BYTES
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    _load(context, "ingest", settings.ingest_cert_file, settings.ingest_key_file)
    return context


async def keep_renewed(context: ssl.SSLContext, settings: Settings) -> None:
    """New connections get the certificate that is now on disk."""
    files, used = (settings.ingest_cert_file, settings.ingest_key_file), None
    while True:
        await asyncio.sleep(RELOAD_SECONDS)
        with contextlib.suppress(OSError):
            if (current := [path.read_bytes() for path in files if path]) == used:
                continue
            try:
                server_context(settings)  # a failure half way would leave `context` with no key
                _load(context, "ingest", *files)
                used = current
            except InputError as error:  # as between the writes of a certificate and its key
                logs.warning("certificate_unreadable", detail=str(error))


def mqtt_context(settings: Settings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.mqtt_ca_file)
    except OSError as error:
        cause = "no PEM certificates" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{settings.mqtt_ca_file}: {cause}; check mqtt_ca_file") from None
    if settings.mqtt_cert_file or settings.mqtt_key_file:
        _load(context, "mqtt", settings.mqtt_cert_file, settings.mqtt_key_file)
    return context
