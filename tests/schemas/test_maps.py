"""Which lines of a map are roads, and which way they run."""

import json

import pytest

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.maps import read_map
from fleetfuse.streams.local.roads import load_every_map
from fleetfuse.streams.runtime.settings import load_settings
from tests.harness.recorded import FORMATS, needs_formats

ROAD = {"highway": "primary"}


def write_map(folder, *properties, others=()):
    """A line to the north for each set of properties. Its longitude is its number."""
    features = [
        {"properties": each, "geometry": {"type": "LineString", "coordinates": [[n, 48], [n, 49]]}}
        for n, each in enumerate(properties)
    ]
    features = [{"type": "Feature"} | feature for feature in (*features, *others)]
    (folder / "m.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return folder / "m.json"


def ways(path):
    starts, ends, one_way = read_map(path)
    return [
        ("north" if end[1] > start[1] else "south") if only else "both"
        for start, end, only in zip(starts, ends, one_way, strict=True)
    ]


def denied(heading, **when):
    return {"access_type": "denied", "when": {"heading": heading, "mode": None, **when}}


@needs_formats
@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("roads-not-roads/a", ["both"]),
        ("roads-not-roads/b", ["south"]),
        ("roads-highway-list/a", ["both", "north"]),
        ("roads-highway-list/b", ["both"]),
    ],
)
def test_troublesome_maps(name, right):
    assert ways(FORMATS / "troubles" / f"{name}.geojson") == right


@pytest.mark.parametrize(
    "properties",
    [
        None,
        {"name": "Depot lane", "highway": None},
        {"HIGHWAY": " Residential"},
        {"highway": "living street"},
        {"highway": ["footway", "service"]},
        {"highway": "['residential', 'tertiary']"},
        {"highway": "primary;secondary"},
        {"highway": "primary", "railway": "tram"},
        {"highway": float("nan"), "railway": "no"},
        {"fclass": "track_grade2", "osm_id": "1"},
        {"fclass": 3},
        {"class": "A road", "type": "paved", "route": "42"},
        {"subtype": "road", "class": "unknown"},
        {"class": "service", "barrier": "gate"},
    ],
    ids=str,
)
def test_a_road_is_kept_however_it_is_tagged(tmp_path, properties):
    warnings = []

    assert len(read_map(write_map(tmp_path, properties), warnings.append).starts) == 1
    assert warnings == []


@pytest.mark.parametrize(
    ("properties", "cause"),
    [
        ({"Highway": "Footway"}, "highway=footway"),
        ({"highway": ["footway", "steps"]}, "highway=footway"),
        ({"highway": "service", "area": "yes"}, "area=yes"),
        ({"highway": None, "waterway": "river"}, "waterway=river"),
        ({"highway": "", "RAILWAY": "rail"}, "railway=rail"),
        ({"power": "line"}, "power=line"),
        ({"route": "ferry"}, "route=ferry"),
        ({"@id": "way/1", "sport": "running"}, "no highway tag"),
        ({"tags": {"highway": "path"}}, "highway=path"),
        ({"tags": '{"natural": "cliff"}'}, "natural=cliff"),
        ({"highway": None, "other_tags": '"gauge"=>"1435","railway"=>"rail"'}, "railway=rail"),
        ({"fclass": "cycleway"}, "fclass=cycleway"),
        ({"FCLASS": "stream"}, "fclass=stream"),
        ({"subtype": "road", "class": "steps"}, "class=steps"),
        ({"subtype": "rail", "class": "unknown"}, "subtype=rail"),
    ],
    ids=str,
)
def test_what_is_no_road_is_left_out_and_counted(tmp_path, properties, cause):
    warnings = []

    starts, _, _ = read_map(write_map(tmp_path, properties, ROAD, properties), warnings.append)

    assert starts[:, 0].tolist() == [1]
    assert warnings == [f"2 feature(s) are no roads, and are left out ({cause}: 2)"]


@pytest.mark.parametrize(
    ("properties", "way"),
    [
        ({"ONEWAY": "Yes"}, "north"),
        ({"oneway": 1.0}, "north"),
        ({"oneway": -1}, "south"),
        ({"oneway": "TF"}, "south"),
        ({"oneway": [True, True]}, "north"),
        ({"oneway": [False, True]}, "both"),
        ({"highway": "motorway", "oneway": None}, "north"),
        ({"highway": "motorway", "oneway": False}, "both"),
        ({"highway": "motorway", "oneway": "reversible"}, "both"),
        ({"highway": "primary", "other_tags": '"junction"=>"roundabout"'}, "north"),
        ({"fclass": "primary", "oneway": "F"}, "north"),
        ({"fclass": "primary", "oneway": "T"}, "south"),
        ({"fclass": "motorway", "oneway": "B"}, "both"),
        ({"access_restrictions": [denied("backward")]}, "north"),
        ({"access_restrictions": json.dumps([denied("forward", mode=["car"])])}, "south"),
        ({"access_restrictions": [denied("backward", mode=["bicycle"])]}, "both"),
        ({"access_restrictions": [denied("backward", during="Mo-Fr")]}, "both"),
        ({"access_restrictions": [denied("backward") | {"between": [0, 0.5]}]}, "both"),
    ],
    ids=str,
)
def test_each_kind_of_map_gives_the_direction(tmp_path, properties, way):
    assert ways(write_map(tmp_path, properties)) == [way]


def test_a_t_that_could_mean_true_is_two_way_with_a_warning(tmp_path):
    assert ways(write_map(tmp_path, {"oneway": "T"}, {"oneway": "B"})) == ["south", "both"]
    path, warnings = write_map(tmp_path, {"oneway": "T"}), []

    assert not read_map(path, warnings.append).one_way.any()
    assert "1 feature(s) are taken as two-way" in warnings[0]


def test_a_map_with_no_road_is_refused_with_what_it_has(tmp_path):
    others = [{"geometry": {"type": "Point", "coordinates": [1, 2]}}, {"geometry": None}]

    with pytest.raises(InputError, match=r"no line .*\(not a line: 2, waterway=river: 1\)"):
        read_map(write_map(tmp_path, {"waterway": "river"}, others=others))


def test_the_warning_comes_also_when_the_index_is_in_the_cache(tmp_path):
    path, warnings = write_map(tmp_path, ROAD, {"waterway": "river"}), []
    (copy := tmp_path / "copy.json").write_bytes(path.read_bytes())

    for each in (path, copy):
        load_every_map(load_settings(roads=str(each)), warnings.append)

    assert [text.endswith("(waterway=river: 1)") for text in warnings] == [True, True]
