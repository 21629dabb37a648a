import pytest

from tests.formats.archives import unpacked


@pytest.fixture
def released(tmp_path, monkeypatch):
    """What release 0a1a826 stored, with the settings that it ran on."""
    monkeypatch.setenv("FLEETFUSE_CONFIG", str(tmp_path / "fleet.toml"))
    return unpacked("release-0a1a826.tar.xz", tmp_path)
