"""Finding a broker that answers, and saying why when none does.

aiokafka tries its bootstrap servers one after another, 40 s each, and then reports only that it
could not connect. So they are first tried here, all at once.
"""

import asyncio
import ssl
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aiokafka.conn import create_conn
from aiokafka.errors import KafkaError, SaslAuthenticationFailed, UnsupportedSaslMechanismError
from aiokafka.protocol.metadata import MetadataRequest

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.kafka.errors import ConnectError, UnreachableError
from fleetfuse.streams.kafka.tokens import NoTokenError
from fleetfuse.streams.runtime.settings import Settings

ANSWER_SECONDS = 8.0  # for a broker to take a connection, a login and a first request


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Broker(NamedTuple):
    address: Address
    node_id: int


def servers(settings: Settings) -> list[Address]:
    found = []
    for server in settings.bootstrap_servers.split(","):
        host, _, port = server.strip().rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 65_536) or "/" in host:
            raise InputError(f"bootstrap_servers has {server!r}; write it as HOST:PORT")
        found.append(Address(host.strip("[]"), int(port)))
    return found


def _refused_login(settings: Settings) -> ConnectError:
    mechanism = settings.sasl_mechanism
    if mechanism == "AWS_MSK_IAM":
        return ConnectError("Kafka refused the AWS_MSK_IAM login; check the IAM policy and region")
    if mechanism == "OAUTHBEARER":
        return ConnectError(
            f"Kafka refused the OAUTHBEARER token of {settings.sasl_oauthbearer_client_id!r}; "
            "check sasl_mechanism, and the issuer, audience and extensions that the broker expects"
        )
    return ConnectError(
        f"Kafka refused the {mechanism} login of {settings.sasl_username!r}; "
        "check sasl_username, the password and sasl_mechanism"
    )


def _diagnose(error: Exception, address: Address, settings: Settings) -> FleetfuseError:
    if isinstance(error, NoTokenError):
        return error.cause
    if isinstance(error, SaslAuthenticationFailed | UnsupportedSaslMechanismError):
        return _refused_login(settings)
    if isinstance(error, ssl.SSLCertVerificationError):
        return ConnectError(
            f"the certificate of {address} is not trusted: {error.verify_message}; "
            "check ssl_ca_file"
        )
    if isinstance(error, KafkaError | ssl.SSLError | ConnectionResetError):
        is_tls = "SSL" in settings.security_protocol
        also = ", and whether it wants another ssl_cert_file" if is_tls else ""
        return UnreachableError(
            f"{address} answers, but not as Kafka over {settings.security_protocol}; "
            f"check the port and security_protocol{also}"
        )
    cause = "connection refused" if isinstance(error, ConnectionError) else None
    cause = cause or getattr(error, "strerror", None) or "no answer"
    if address in servers(settings):
        return UnreachableError(
            f"cannot reach Kafka at {settings.bootstrap_servers}: {cause}; "
            "check --bootstrap-servers, or start one with `fleetfuse broker`"
        )
    return UnreachableError(
        f"cannot reach {address}: {cause}. Kafka at {settings.bootstrap_servers} gives that as its "
        "address; correct the broker's advertised.listeners"
    )


async def _ask(address: Address, settings: Settings, login: Mapping[str, Any]) -> list[Broker]:
    """The cluster's brokers, by the addresses that they advertise."""
    # aiokafka takes the refusal of a token for success. The broker then gives no proper answer.
    connection, has_token = None, "sasl_oauth_token_provider" in login
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            connection = await create_conn(*address, **login)
            metadata = await connection.send(MetadataRequest([]))
    except (KafkaError, OSError, UnicodeError) as error:
        if connection and has_token and isinstance(error, KafkaError):
            raise _refused_login(settings) from None
        raise _diagnose(error, address, settings) from None
    finally:
        if connection:
            connection.close()
    if not metadata.brokers:
        starting = UnreachableError(f"Kafka at {address} is still starting; try again")
        raise _refused_login(settings) if has_token else starting
    return [Broker(Address(host, port), node_id) for node_id, host, port, *_ in metadata.brokers]


async def _first_to_answer(
    addresses: Sequence[Address], settings: Settings, login: Mapping[str, Any]
) -> tuple[Address, list[Broker]]:
    async def ask(address: Address) -> tuple[Address, list[Broker]]:
        return address, await _ask(address, settings, login)

    asking, failures = [asyncio.create_task(ask(address)) for address in addresses], []
    try:
        for answer in asyncio.as_completed(asking):
            try:
                return await answer
            except FleetfuseError as failure:
                failures.append(failure)
    finally:
        for task in asking:
            task.cancel()
        await asyncio.gather(*asking, return_exceptions=True)
    # A refused login says more than another server's silence.
    raise min(failures, key=lambda failure: isinstance(failure, UnreachableError))


async def find_broker(settings: Settings, login: Mapping[str, Any]) -> Broker:
    """A broker that answers at the address that it advertises."""
    address, brokers = await _first_to_answer(servers(settings), settings, login)
    advertised = {broker.address: broker for broker in brokers}
    if address not in advertised:
        address, _ = await _first_to_answer(list(advertised), settings, login)
    return advertised[address]
