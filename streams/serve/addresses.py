"""Which ports to listen on, and by which address a phone reaches this machine."""

import errno
import fcntl
import ipaddress
import socket
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from fleetfuse.schemas.errors import FleetfuseError, InputError

SIOCGIFADDR = 0x8915 if sys.platform == "linux" else 0xC0206921  # an interface's IPv4 address
BUSY = {errno.EADDRINUSE: "is taken", errno.EACCES: "needs more privileges"}
ROUTES = Path("/proc/net/route")
# How the names of containers', virtual machines' and VPNs' interfaces begin.
VIRTUAL = ("br-", "bridge", "cni", "docker", "podman", "tun", "utun", "veth", "virbr", "vm", "wg")


def usable_port(host: str, port: int, cure: str, spare: int = 0) -> int:
    """The port, or a free one for 0. If it is taken, the first free of the `spare` that follow.

    The system's own free ports will not do for long, since it also gives them to connections.
    """
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for candidate in range(port, min(port + spare + 1, 2**16)):
        try:
            with socket.socket(family) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind((host, candidate))
                return int(probe.getsockname()[1])
        except (OSError, TypeError) as error:
            if (why := BUSY.get(getattr(error, "errno", 0))) is None:
                raise InputError(
                    f"{host!r} is no address of this machine; give --host one, or 0.0.0.0 for all"
                ) from None
    raise FleetfuseError(f"port {port} of {host} {why}; {cure}")


def interface_addresses() -> dict[str, str]:
    """The IPv4 address of each interface that has one. Asks the kernel, and sends nothing."""
    found = {}
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            with suppress(OSError):
                answer = fcntl.ioctl(handle, SIOCGIFADDR, name.encode().ljust(64, b"\0"))
                found[name] = socket.inet_ntoa(answer[20:24])
    return found


def default_interfaces() -> set[str]:
    """Those with a default route, where the system tells."""
    with suppress(OSError):
        routes = map(str.split, ROUTES.read_text().splitlines())
        return {route[0] for route in routes if route[1:2] == ["00000000"]}
    return set()


def lan_addresses(addresses: dict[str, str], default: set[str]) -> list[str]:
    """Those that another device might reach, the likeliest first."""

    def rank(name: str) -> tuple[bool, ...]:
        address = ipaddress.ip_address(addresses[name])
        unlikely = address.is_link_local or name.startswith(VIRTUAL)
        return unlikely, name not in default, not address.is_private

    ranked = (addresses[name] for name in sorted(addresses, key=rank))
    return [address for address in ranked if not ipaddress.ip_address(address).is_loopback]


def of_this_machine() -> list[str]:
    return lan_addresses(interface_addresses(), default_interfaces())


def reachable(url: str, lan: list[str]) -> str:
    """A server's URL as a client needs it: with this machine's address in place of a wildcard."""
    parts = urlsplit(url)
    if parts.hostname == "0.0.0.0":
        parts = parts._replace(netloc=f"{lan[0] if lan else '127.0.0.1'}:{parts.port}")
    elif parts.hostname == "::":  # such a listener takes no IPv4
        parts = parts._replace(netloc=f"{socket.gethostname()}:{parts.port}")
    return parts.geturl().rstrip("/")
