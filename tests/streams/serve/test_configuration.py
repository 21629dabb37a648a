"""Secrets, ports and the file of settings. No address but loopback is bound."""

import socket
import stat

import pytest

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.ingest.tokens import token_for
from fleetfuse.streams.runtime.settings import Settings, load_settings
from fleetfuse.streams.serve import addresses
from fleetfuse.streams.serve.configuration import (
    with_own_store,
    with_ports,
    with_secrets,
    write_config,
)
from fleetfuse.streams.serve.folder import DataFolder

OPEN = {"ingest_host": "0.0.0.0", "map_host": "0.0.0.0"}


@pytest.fixture
def folder(tmp_path):
    with (folder := DataFolder(tmp_path / "data")).locked():
        yield folder


def test_secrets_are_generated_only_for_other_machines_and_then_kept(folder):
    assert with_secrets(load_settings(), folder).ingest_secret is None
    assert not folder.ingest_secret.exists()

    first, second = (with_secrets(load_settings(**OPEN), folder) for _ in range(2))
    assert first.ingest_secret == second.ingest_secret != first.map_token == second.map_token
    assert with_secrets(load_settings(), folder).ingest_secret is None
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder.ingest_secret, folder.path)]
    assert modes == [0o600, 0o700]


def test_the_users_secret_is_used_unless_it_is_too_short(folder):
    settings = with_secrets(load_settings(ingest_secret="s" * 16, **OPEN), folder)

    assert settings.ingest_secret.get_secret_value() == "s" * 16
    assert not folder.ingest_secret.exists()
    with pytest.raises(InputError, match="FLEETFUSE_MAP_TOKEN is too short"):
        with_secrets(load_settings(map_token="short", **OPEN), folder)


def test_the_file_gives_other_commands_the_same_store_tokens_and_filters(folder, tmp_path):
    (tmp_path / "own.toml").write_text(
        'wheel_speed = false\nstore = "s3://production"\nbootstrap_servers = "production:9092"\n'
        '[groups.vans]\nmatch = "van-*"\nwait_seconds = 20\n[vehicles.bus]\nreorder_seconds = 2'
    )
    given = load_settings(tmp_path / "own.toml", **OPEN)
    settings = with_secrets(with_own_store(given, folder), folder)
    write_config(settings, folder)
    loaded = load_settings(folder.config)

    assert loaded.store == str(folder.store)
    assert "bootstrap_servers" not in loaded.model_fields_set
    assert token_for(loaded, "van-1") == token_for(settings, "van-1")
    assert loaded.filter_description() == given.filter_description()
    assert stat.S_IMODE(folder.config.stat().st_mode) == 0o600


def test_a_taken_default_port_moves_unless_the_vehicles_know_it(folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        usual = Settings.model_construct(set(), ingest_port=port, map_port=port)
        moved = with_ports(usual, folder)
        assert port not in (moved.ingest_port, moved.map_port)

        folder.write(folder.ingest_port, str(port))
        with pytest.raises(FleetfuseError, match=f"port {port} .* the vehicles send to that one"):
            with_ports(usual, folder)
        with pytest.raises(FleetfuseError, match="another --map-port"):
            with_ports(load_settings(ingest_port=0, map_port=port), folder)
    assert with_ports(load_settings(map_port=0), folder).ingest_port == port


@pytest.mark.parametrize(
    ("existing", "words"), [("data", "it is a file"), ("data/store/x", "did not make it")]
)
def test_anothers_files_are_left_alone(tmp_path, existing, words):
    (tmp_path / existing).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / existing).touch()

    with pytest.raises(InputError, match=words), DataFolder(tmp_path / "data").locked():
        pass


def test_a_phone_is_given_the_likeliest_address():
    own = {"lo": "127.0.0.1", "docker0": "172.17.0.1", "eth0": "169.254.3.4", "tun0": "10.8.0.2"}
    own |= {"eth1": "10.0.0.5", "wlan0": "192.168.1.23"}
    lan = addresses.lan_addresses(own, {"wlan0", "tun0"})

    assert lan[:2] == ["192.168.1.23", "10.0.0.5"]
    assert "127.0.0.1" not in lan
    assert addresses.reachable("https://0.0.0.0:8090/", lan) == "https://192.168.1.23:8090"
    assert addresses.reachable("http://10.0.0.5:8090", lan) == "http://10.0.0.5:8090"
    assert "127.0.0.1" in addresses.interface_addresses().values()
