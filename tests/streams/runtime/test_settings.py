import dataclasses
import re

import pytest

from fleetfuse import FilterSettings, InputError, Settings, load_settings
from fleetfuse.streams.runtime.settings import as_toml

FILE = """
checkpoint_seconds = 5
group_id = "from-file"
topic_prefix = "from-file"
standstill = false

[groups.vans]
match = ["van-*", "bus-?"]
lever_arm = [1, 0, -2]
speed_scale = 1.02

[vehicles."van-é7"]
speed_scale = 0.98
"""


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "fleet.toml"
    path.write_text(FILE, encoding="utf-8")
    return path


def test_flags_beat_variables_and_variables_beat_the_file(file, monkeypatch):
    monkeypatch.setenv("FLEETFUSE_GROUP_ID", "from-variable")
    monkeypatch.setenv("FLEETFUSE_TOPIC_PREFIX", "from-variable")
    monkeypatch.setenv("FLEETFUSE_MOUNTING", "0, 10, 90")

    settings = load_settings(file, topic_prefix="from-flag", store=None)

    assert (settings.checkpoint_seconds, settings.group_id) == (5, "from-variable")
    assert (settings.topic_prefix, settings.store) == ("from-flag", "fleetfuse-store")
    assert settings.filter_for("any").mounting == (0, 10, 90)


def test_a_vehicle_beats_its_group_and_both_keep_the_general_settings(file):
    settings = load_settings(file)

    assert settings.filter_for("car-1") == FilterSettings(standstill=False)
    assert settings.filter_for("bus-1").speed_scale == 1.02
    assert settings.filter_for("van-é7") == FilterSettings(
        standstill=False, lever_arm=(1, 0, -2), speed_scale=0.98
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_file_saved_on_another_system_reads_the_same(file, encoding, line_end):
    clean = as_toml(load_settings(file))
    file.write_bytes(FILE.replace("\n", line_end).encode(encoding))

    assert as_toml(load_settings(file)) == clean


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("checkpoint_second = 1", "did you mean checkpoint_seconds"),
        ("checkpoint_seconds = -1", "checkpoint_seconds is -1"),
        ("checkpoint_seconds = nan", "checkpoint_seconds is nan"),
        ("lever_arm = [1, 2]", "lever_arm is [1, 2]"),
        ("speed_scale = 3.6", "give a value from 0.7 to 1.3"),
        ("body_velocity = 'on'", "'classical'"),
        ("[groups.a]\nspeed_scale = 1", "say which vehicles"),
        ("[vehicles.a]\nstore = 'x'", "[vehicles.a]: there is no setting 'store' here"),
        ("vehicles = 3", "[vehicles."),
        ("store = ", "not valid TOML"),
    ],
)
def test_a_bad_setting_is_named_with_its_file(file, text, words):
    file.write_text(text)

    with pytest.raises(InputError, match=f"{re.escape(str(file))}.*{re.escape(words)}"):
        load_settings(file)


def test_the_listing_has_every_setting_but_no_secret_and_reads_back(file, monkeypatch):
    monkeypatch.setenv("FLEETFUSE_SASL_PASSWORD", "hunter2")
    listing = as_toml(load_settings(file))
    file.write_text(listing, encoding="utf-8")

    names = [
        *Settings.model_fields,
        *(option.name for option in dataclasses.fields(FilterSettings)),
    ]
    assert all(re.search(rf"^(# )?{name} ", listing, re.MULTILINE) for name in names)
    assert "hunter2" not in listing + repr(load_settings(file))
    assert as_toml(load_settings(file)) == listing


@pytest.mark.parametrize("url", ["s3://KEY:hush@bucket/fleet", "s3://bucket/fleet?token=hush"])
def test_a_store_url_with_keys_is_refused_before_anything_can_print_it(url):
    with pytest.raises(InputError, match="never in the URL") as caught:
        load_settings(store=url)
    assert "hush" not in str(caught.value)
