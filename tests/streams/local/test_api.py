"""What `docs/python.md` promises, and what the API says when it is misused."""

import dataclasses
import math
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fleetfuse as api
from fleetfuse import FilterSettings, InputError, Tracker
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.fusion.simulator.satellites import simulate_ranges
from fleetfuse.schemas.tables import INPUTS
from tests.harness.fleets import gateway_messages
from tests.harness.loopback import play_messages, start_worker
from tests.harness.stores import fused

TIGHT = FilterSettings(coupling="tight")
DRIVE = simulate_drive((9, 1), 40, imu_hz=50, tunnels=False, speed_hz=2)
DRIVE.samples["ranges"] = simulate_ranges(DRIVE.truth[::10])
FIX = {"time_us": START_US, "lat": 48.1, "lon": 11.5}
OPTIONS = dataclasses.fields(FilterSettings)
TUPLES = [option.name for option in OPTIONS if "tuple" in str(option.type)]


def portion(start, end, drive=DRIVE):
    tables = {s: pl.DataFrame(INPUTS[s].of_vehicle("v", each)) for s, each in drive.samples.items()}
    second = (pl.col("time").dt.epoch("us") - START_US) / 1e6
    return {s: table.filter(second.is_between(start, end, "left")) for s, table in tables.items()}


@pytest.mark.parametrize("settings", [TIGHT, FilterSettings()], ids=["tight", "loose"])
@pytest.mark.parametrize("step", [2, 25, 100])
def test_a_tracker_gives_the_rows_of_fuse_with_either_coupling(settings, step):
    tracker, rows = Tracker("v", settings), []
    for second in range(-step, 45, step):
        rows.append(tracker.feed(**portion(second, second + step)))
        tracker = Tracker.restore(tracker.save(), settings)
    live, expected = tracker.live(), fused({"v": DRIVE}, settings)

    assert_frame_equal(pl.concat([*rows, tracker.flush()]), expected, check_exact=True)
    assert live["lat"] == expected["lat"][-1]


def test_a_later_drive_in_one_portion_gives_its_rows():
    fixes = DRIVE.samples["gnss"]
    later = fixes.copy()
    later["time_us"] += 86_400_000_000
    tracker = Tracker("v")

    rows = [tracker.feed(gnss=pl.DataFrame(part)) for part in (fixes[:20], fixes[20:], later)]

    both = dataclasses.replace(DRIVE, samples={"gnss": np.concatenate([fixes, later])})
    assert_frame_equal(pl.concat([*rows, tracker.flush()]), fused({"v": both}), check_exact=True)


@pytest.mark.parametrize(
    ("settings", "given", "words"),
    [
        (TIGHT, "gnss", "feed ranges=, or set coupling='loose'"),
        (None, "ranges", "coupling='tight'"),
    ],
)
def test_positions_that_the_coupling_does_not_read_are_an_error(settings, given, words):
    with pytest.raises(InputError, match=words):
        Tracker("v", settings).feed(**{given: portion(0, 2)[given]})


@pytest.mark.parametrize(("settings", "words"), [(TIGHT, "ranges"), (None, "fix")])
def test_a_tracker_that_ends_with_no_rows_says_why(settings, words):
    tracker = Tracker("v", settings)
    tracker.feed(imu=portion(0, 5)["imu"])

    with pytest.warns(UserWarning, match=f"no usable {words}"):
        assert tracker.flush().is_empty()


def test_restoring_with_another_coupling_says_what_is_left_out():
    tracker = Tracker("v", TIGHT)
    tracker.feed(ranges=portion(0, 2)["ranges"])

    with pytest.warns(UserWarning, match="ranges samples are left out"):
        Tracker.restore(tracker.save())


def test_the_count_of_late_samples_is_saved():
    tracker = Tracker()
    for second in (*range(1, 30), 0):
        tracker.feed(gnss=FIX | {"time_us": START_US + second * 10**6})

    assert Tracker.restore(tracker.save()).late_samples == tracker.late_samples == 1


def test_a_tracker_takes_its_own_share_of_loaded_settings(tmp_path):
    (tmp_path / "fleet.toml").write_text("[vehicles.v]\ncoupling = 'tight'")
    tracker = Tracker("v", api.load_settings(tmp_path / "fleet.toml"))

    tracker.feed(ranges=portion(0, 5)["ranges"])

    assert tracker.live()["lat"] == pytest.approx(DRIVE.truth["lat"][40], abs=1e-3)


def test_empty_columns_are_no_samples():
    assert Tracker().feed(gnss={"time_us": [], "lat": [], "lon": []}).is_empty()


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda: Tracker(TIGHT), "vehicle_id is a FilterSettings"),
        (lambda: Tracker("v", {"coupling": "tight"}), "settings is a dict"),
        (lambda: Tracker().feed(gnss=FIX, arrival=math.nan), "arrival is nan"),
        (lambda: Tracker().feed(gnss=FIX, arrival=START_US), "give seconds"),
        (lambda: Tracker().feed(gnss=FIX, arrival=datetime(2025, 1, 1)), "give seconds"),
        (lambda: Tracker().feed(gnss=FIX | {"vehicle_id": ["a", "b"]}), "of 2 vehicles"),
        (lambda: Tracker().feed(gnss=FIX | {"lat": object()}), "column lat is Object"),
        (lambda: Tracker.restore("tracker.bin"), "saved is a str"),
        (api.fuse, "give each folder or log"),
        (lambda: api.fuse(["a", "b"]), "give each folder or log"),
        (lambda: api.fuse("a", settings=TIGHT), "make it with load_settings"),
    ],
)
def test_a_misuse_is_an_input_error_that_names_it(misuse, words):
    with pytest.raises(InputError, match=words):
        misuse()


@pytest.mark.parametrize("name", TUPLES)
def test_a_list_or_an_array_stands_for_a_tuple(name):
    values = (1.0, 0.0, 0.5) * (3 if "matrix" in name else 1)
    rows = np.reshape(values, (-1, 3)).squeeze()

    for given in (list(values), np.array(values, "f4"), rows, rows.tolist(), pl.Series(values)):
        settings = FilterSettings(**{name: given})
        assert settings == FilterSettings(**{name: values})
        assert Tracker.restore(Tracker("v", settings).save(), settings).live() is None


@pytest.mark.parametrize("name", TUPLES)
def test_a_tuple_of_another_length_or_with_a_bad_element_is_refused(name):
    right = [0.5] * (9 if "matrix" in name else 3)
    wrong = [(), 0.5, right[1:], [*right, 0.5], {0.1, 0.2, 0.3}, [right], [0.5] * (12 - len(right))]
    wrong += [[bad, *right[1:]] for bad in (math.nan, 1e9, "0.5", None, True, [0.5])]

    for value in wrong:
        with pytest.raises(ValueError, match=f"^{name} is .*; give"):
            FilterSettings(**{name: value})


@pytest.mark.parametrize("option", OPTIONS, ids=lambda option: option.name)
def test_every_setting_refuses_a_value_of_the_wrong_kind(option):
    wrong = [math.nan, math.inf, -1e9, b"x", {}, [1], np.ones(2), 1j]
    wrong += [] if option.name == "roads" else ["no"]
    wrong += [] if option.type is bool else [True]
    wrong += [] if option.default is None else [None]
    wrong += [100.5] if option.type is int else []

    for value in wrong:
        with pytest.raises(ValueError, match=f"^{option.name} is .*; (give|choose)"):
            FilterSettings(**{option.name: value})


def test_numpy_s_numbers_and_paths_become_plain_ones():
    settings = FilterSettings(
        output_period_ms=np.float64(200),
        speed_scale=np.float32(1),
        robust=np.False_,
        roads=Path("roads.json"),
    )

    values = settings.output_period_ms, settings.speed_scale, settings.robust, settings.roads
    assert repr(values) == "(200, 1.0, False, 'roads.json')"


def test_load_settings_takes_its_file_by_name_or_by_place(tmp_path):
    (file := tmp_path / "fleet.toml").write_text("group_id = 'ours'")

    assert api.load_settings(file=file).group_id == api.load_settings(str(file)).group_id == "ours"


def test_best_track_takes_its_arguments_by_place(tmp_path):
    play_messages(
        broker := start_worker(tmp_path),
        gateway_messages({"v": DRIVE, "w": DRIVE}),
        commit_every=1000,
    )
    broker.close()

    rows = api.best_track(tmp_path, ["v"], "2025-01-01T10:00:10Z", "2025-01-01T10:00:20Z")

    assert rows.collect()["vehicle_id"].to_list() == ["v"] * 100
