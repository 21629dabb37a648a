"""Opening the port of a server."""

import ipaddress
import socket

from pydantic import SecretStr

from fleetfuse.schemas.errors import FleetfuseError

SHORTEST_SECRET = 16  # characters, so that a random one cannot be guessed


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def is_exposed(host: str, secret: SecretStr | None) -> bool:
    """Whether other machines could reach a server there that has no secret, or a short one."""
    length = len(secret.get_secret_value()) if secret else 0
    return not is_loopback(host) and length < SHORTEST_SECRET


def listen(what: str, host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise FleetfuseError(
            f"cannot serve {what} on {host}:{port}: {error.strerror}; choose another --port"
        ) from None


def authority(host: str, listener: socket.socket) -> str:
    """The host and the port, as a URL has them."""
    return f"{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
