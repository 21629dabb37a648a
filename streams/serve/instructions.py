"""What to open in a browser, and what to type into a phone."""

import locale
import shlex
import shutil
import sys
from dataclasses import dataclass, replace
from typing import TextIO
from urllib.parse import quote, urlencode, urlsplit

from fleetfuse.streams.ingest.tokens import token_for
from fleetfuse.streams.runtime.listening import is_loopback
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.serve import addresses, qr
from fleetfuse.streams.serve.folder import DataFolder

TRACCAR_LINK = "org.traccar.client://"  # its scanner drops the query of a plain http:// code
UNKNOWN_COLUMNS = 400  # for a file or a pipe: room for any code, whose reader can widen the window


@dataclass(frozen=True)
class Invitation:
    """The servers as a phone reaches them. A token is empty where none is asked."""

    ingest_url: str
    map_url: str
    vehicle_id: str
    vehicle_token: str
    map_token: str
    other_addresses: list[str]


def invitation_for(
    vehicle_id: str, settings: Settings, ingest_url: str, map_url: str
) -> Invitation:
    is_everywhere = "0.0.0.0" in (settings.ingest_host, settings.map_host)
    lan = addresses.of_this_machine() if is_everywhere else []
    return Invitation(
        addresses.reachable(ingest_url, lan),
        addresses.reachable(map_url, lan),
        vehicle_id,
        token_for(settings, vehicle_id) if settings.ingest_secret else "",
        settings.map_token.get_secret_value() if settings.map_token else "",
        lan[1:] if settings.ingest_host == "0.0.0.0" else [],
    )


def _with_query(url: str, /, **values: str) -> str:
    query = urlencode({name: value for name, value in values.items() if value}, quote_via=quote)
    return f"{url}?{query}" if query else url


def _cat(folder: DataFolder) -> str:
    return f"cat {shlex.quote(str(folder.instructions))}"


def _text(invitation: Invitation, folder: DataFolder, columns: int, unicode: bool) -> list[str]:
    """With no `columns`, it has no QR codes."""
    cat = _cat(folder)

    def code(text: str, caption: str) -> list[str]:
        drawn = qr.draw(text, columns, unicode) or f"  (Widen the terminal, and run: {cat})"
        return [f"  {caption}", drawn] if columns else []

    base, vehicle_id, token = invitation.ingest_url, invitation.vehicle_id, invitation.vehicle_token
    push_url = _with_query(f"{base}/v1/sensorlogger", id=vehicle_id, token=token)
    server_url = _with_query(f"{base}/v1/osmand", token=token)
    lines = [
        "Sensor Logger: turn on Accelerometer, Gravity, Gyroscope and Location. In its settings,",
        "enable HTTP Push, and start recording.",
        f"  Push URL:           {push_url}",
        *code(push_url, "To copy that, scan this with the phone's camera:"),
        "",
        "Traccar Client, for positions only: in its settings, set",
        f"  Device identifier:  {vehicle_id}",
        f"  Server URL:         {server_url}",
        *code(_with_query(TRACCAR_LINK, url=server_url, id=vehicle_id), "or scan this from there:"),
        "",
    ]
    if is_loopback(urlsplit(base).hostname or ""):
        lines += ["Only this machine reaches that address. A phone needs --host 0.0.0.0."]
    if others := invitation.other_addresses:
        lines += [f"If the phone cannot reach that address, try {' or '.join(others)}."]
    if token:
        config = shlex.quote(str(folder.config))
        lines += [f"For another vehicle's token: fleetfuse token ID --config {config}"]
    return [
        *lines,
        f"The map is at {_with_query(f'{invitation.map_url}/', token=invitation.map_token)}",
    ]


def _shows_unicode(out: TextIO) -> bool:
    """Python may write UTF-8 although the locale says that the terminal cannot show it."""
    return all("utf" in name.lower() for name in (out.encoding or "", locale.getencoding()))


def show(invitation: Invitation, folder: DataFolder) -> None:
    """Print them, and keep them in the folder. Only a terminal gets tokens: a pipe may be a log."""
    out = sys.stdout
    unicode = _shows_unicode(out)
    whole = _text(invitation, folder, UNKNOWN_COLUMNS, unicode)
    folder.write(folder.instructions, "\n".join(whole))
    if out.isatty():
        lines = _text(invitation, folder, shutil.get_terminal_size().columns, unicode)
    elif invitation.vehicle_token or invitation.map_token:
        blanked = replace(
            invitation,
            vehicle_token=invitation.vehicle_token and "TOKEN",
            map_token=invitation.map_token and "MAP_TOKEN",
        )
        lines = _text(blanked, folder, 0, unicode)
        lines += [f"To see the tokens and QR codes: {_cat(folder)}"]
    else:
        lines = whole
    print(*lines, sep="\n", flush=True)
