"""TLS and SASL settings as aiokafka's arguments. Files are read anew at each call."""

import functools
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.text import decode_text
from fleetfuse.streams.kafka import tokens
from fleetfuse.streams.kafka.errors import CredentialsError
from fleetfuse.streams.runtime.settings import ENV_PREFIX, Settings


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
        cause = error.reason or "unreadable"
        raise CredentialsError(f"cannot load {file} ({cause}): {hint}") from None
    except OSError as error:
        raise CredentialsError(f"cannot read {file} or its key: {error.strerror}") from None
    return context


def _secret(name: str, value: SecretStr | None, file: Path | None) -> str:
    secret = value.get_secret_value() if value else ""
    if file:
        try:
            secret = decode_text(file.read_bytes(), str(file)).rstrip("\n")
        except OSError as error:
            raise CredentialsError(f"cannot read {name}_file {file}: {error.strerror}") from None
    if not secret:
        lack = f"{file} is empty" if file else f"set {ENV_PREFIX}{name.upper()} or {name}_file"
        raise CredentialsError(f"SASL needs {name}: {lack}")
    return secret


def _required(settings: Settings, name: str) -> str:
    if not (value := getattr(settings, name)):
        raise InputError(f"SASL {settings.sasl_mechanism} needs the setting {name}")
    return str(value)


def _client_credentials(settings: Settings) -> tokens.ClientCredentials:
    return tokens.ClientCredentials(
        _required(settings, "sasl_oauthbearer_token_endpoint_url"),
        _required(settings, "sasl_oauthbearer_client_id"),
        _secret(
            "sasl_oauthbearer_client_secret",
            settings.sasl_oauthbearer_client_secret,
            settings.sasl_oauthbearer_client_secret_file,
        ),
        settings.sasl_oauthbearer_scope,
        settings.sasl_oauthbearer_audience,
        settings.ssl_ca_file,
    )


@functools.lru_cache(maxsize=8)
def _token_cache(issue: Callable[[], tokens.Token], extensions: str | None) -> tokens.TokenCache:
    """One token cache for all the clients of a process that log in alike."""
    return tokens.TokenCache(issue, tokens.parse_extensions(extensions))


def _sasl(settings: Settings) -> dict[str, Any]:
    if settings.sasl_mechanism == "AWS_MSK_IAM":
        cache = _token_cache(tokens.MskIam(settings.bootstrap_servers), None)
    elif settings.sasl_mechanism == "OAUTHBEARER":
        cache = _token_cache(_client_credentials(settings), settings.sasl_oauthbearer_extensions)
    else:
        return {
            "sasl_mechanism": settings.sasl_mechanism,
            "sasl_plain_username": _required(settings, "sasl_username"),
            "sasl_plain_password": _secret(
                "sasl_password", settings.sasl_password, settings.sasl_password_file
            ),
        }
    return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": cache}


def login(settings: Settings) -> dict[str, Any]:
    """What a connection needs besides the broker's address."""
    arguments: dict[str, Any] = {"security_protocol": settings.security_protocol}
    if "SSL" in settings.security_protocol:
        arguments["ssl_context"] = _tls(settings)
    if "SASL" in settings.security_protocol:
        arguments |= _sasl(settings)
    return arguments


def file_contents(settings: Settings) -> list[bytes | None]:
    """The contents of the files that `login` reads, to tell when one has been replaced."""

    def read(file: Path | None) -> bytes | None:
        try:
            return file.read_bytes() if file else None
        except OSError:
            return None

    tls = (settings.ssl_ca_file, settings.ssl_cert_file, settings.ssl_key_file)
    sasl = (settings.sasl_password_file, settings.sasl_oauthbearer_client_secret_file)
    return [read(file) for file in (*tls, *sasl)]
