"""The QR codes, as a terminal would paint them, and where tokens are shown."""

import io
import re
import sys
from dataclasses import replace
from urllib.parse import quote

import pytest
import segno

from fleetfuse.streams.ingest.tokens import token_for
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.serve import addresses, instructions, qr
from fleetfuse.streams.serve.configuration import with_secrets
from fleetfuse.streams.serve.folder import DataFolder

TOKEN = "0123456789abc" * 4
SERVER = "http://192.168.1.23:8090"
PUSH_URL = f"{SERVER}/v1/sensorlogger?id=van%207&token={TOKEN}"
INVITATION = instructions.Invitation(SERVER, "http://192.168.1.23:8080", "van 7", TOKEN, "m4p", [])


def painted(text, is_dark_theme):
    """Rows of square modules, 1 where dark. A character is two high, and one or a half wide."""
    rows = []
    for line in text.splitlines():
        ink, paper, upper, lower = not is_dark_theme, is_dark_theme, [], []
        for codes, character in re.findall(r"\x1b\[([\d;]*)m|(.)", line):
            for layer, colour in re.findall(r"([34])8;5;(16|231)", codes):
                ink, paper = (colour == "16", paper) if layer == "3" else (ink, colour == "16")
            if character:
                upper.append(int(ink if character in "▀█" else paper))
                lower.append(int(ink if character in "▄█" else paper))
        rows += [upper[::2]] if text.isascii() else [upper, lower]
    return rows


@pytest.mark.parametrize("is_dark_theme", [True, False])
@pytest.mark.parametrize("unicode", [True, False])
def test_a_code_is_dark_on_light_with_its_quiet_zone_on_any_terminal(unicode, is_dark_theme):
    drawn = qr.draw(PUSH_URL, 120, unicode)
    wanted = list(map(list, segno.make_qr(PUSH_URL, error="L").matrix_iter(border=4)))

    assert painted(drawn, is_dark_theme)[: len(wanted)] == wanted
    assert drawn.isascii() != unicode


def test_a_code_is_never_wider_than_the_terminal():
    assert len(painted(qr.draw(PUSH_URL, 45, True), True)[0]) == 45
    assert qr.draw(PUSH_URL, 45, False) is None


def test_on_all_interfaces_a_phone_gets_the_networks_address_and_its_token(monkeypatch, tmp_path):
    monkeypatch.setattr(addresses, "of_this_machine", lambda: ["192.168.1.23", "10.0.0.5"])
    given = load_settings(ingest_host="0.0.0.0", map_host="0.0.0.0", store=tmp_path)
    settings = with_secrets(given, folder := DataFolder(tmp_path))
    urls = "http://0.0.0.0:8090", "http://0.0.0.0:8080/"

    assert instructions.invitation_for("van 7", settings, *urls) == replace(
        INVITATION,
        vehicle_token=token_for(settings, "van 7"),
        map_token=folder.read(folder.map_token),
        other_addresses=["10.0.0.5"],
    )


def shown(monkeypatch, tmp_path, is_terminal, encoding):
    out = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(out, "isatty", lambda: is_terminal)
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setenv("COLUMNS", "120")
    instructions.show(INVITATION, DataFolder(tmp_path))
    return out.buffer.getvalue().decode(encoding)


def test_a_terminal_without_unicode_gets_the_tokens_and_both_codes(monkeypatch, tmp_path):
    text = shown(monkeypatch, tmp_path, True, "ascii")
    link = f"org.traccar.client://?url={quote(f'{SERVER}/v1/osmand?token={TOKEN}', '')}&id=van%207"

    assert PUSH_URL in text
    assert "http://192.168.1.23:8080/?token=m4p" in text
    assert qr.draw(PUSH_URL, 120, False) in text
    assert qr.draw(link, 120, False) in text


def test_a_pipe_gets_no_token_and_no_code_of_one(monkeypatch, tmp_path):
    text = shown(monkeypatch, tmp_path, False, "utf-8")

    assert not [secret for secret in (TOKEN, "m4p", "\x1b") if secret in text]
    assert f"cat {tmp_path / 'phone.txt'}" in text
    assert PUSH_URL in (tmp_path / "phone.txt").read_text()
