"""Exports follow their formats' conventions, and read back as they were."""

import sys
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fleetfuse.schemas import exports, geoid
from tests.harness.devices import convert

START = datetime(2025, 3, 4, 10, tzinfo=UTC)
MUNICH_SEPARATION = 45.5  # m, in EGM96 at 48.14° N, 11.58° E
ODD_IDS = ["=1+1", '<b>&"\x01', '<b>&"\x02', "007", "NA", "配送車", "a\r\nb", "%41", "#1"]


def solutions(*ids, apart=0):
    """Each vehicle drives, pauses and sends one more row, `apart` seconds after the one before."""
    rows = [
        (name, START + timedelta(seconds=n * apart + s), 48.14 + s * 9e-6, 11.58, 560.25 + n)
        for n, name in enumerate(ids)
        for s in (*(tenths / 10 for tenths in range(20)), 300)
    ]
    return pl.DataFrame(rows, ["vehicle_id", "time", "lat", "lon", "height"], orient="row")


def exported(rows, folder, form):
    exports.export(rows.lazy(), folder / f"track.{form}", form)
    return folder / f"track.{form}"


def assert_reads_back(rows, path):
    tables, warnings = convert(path.parent / "out", path)
    read = tables["gnss"].select(rows.columns).sort("vehicle_id", "time")
    assert_frame_equal(read, rows.sort("vehicle_id", "time"), rel_tol=1e-7, check_dtypes=False)
    assert "sea level" not in warnings


@pytest.mark.parametrize("form", ["gpx", "kml"])
@pytest.mark.parametrize(
    "rows", [solutions("van"), solutions("a", "b", apart=3600), solutions(*ODD_IDS)]
)
def test_an_export_reads_back_to_the_same_vehicles_and_heights(tmp_path, form, rows):
    assert_reads_back(rows, exported(rows, tmp_path, form))


@pytest.mark.parametrize("form", ["gpx", "kml"])
def test_the_spaces_and_apostrophes_of_an_id_are_written_and_read(tmp_path, form):
    rows = solutions("a", " a\t", "'=1")
    assert_reads_back(rows, exported(rows, tmp_path, form))


def test_the_apostrophe_that_guards_a_spreadsheet_comes_off_again(tmp_path):
    ids = sorted([*ODD_IDS, "'a", "'=1+1", "''-1", " @a", "\tb"])
    written = pl.read_csv(exported(solutions(*ids), tmp_path, "csv"), infer_schema=False)

    assert not written["vehicle_id"].str.contains(r"^\s*[=+\-@]").any()
    assert exports.unguarded(written["vehicle_id"].unique(maintain_order=True)).to_list() == ids


def test_gpx_has_heights_above_sea_level_and_the_separation(tmp_path):
    point = ElementTree.parse(exported(solutions("van"), tmp_path, "gpx")).find(".//{*}trkpt")

    assert [child.tag.rpartition("}")[2] for child in point] == ["ele", "time", "geoidheight"]
    assert float(point[2].text) == pytest.approx(MUNICH_SEPARATION, abs=0.5)
    assert float(point[0].text) + float(point[2].text) == pytest.approx(560.25)


def test_kml_has_named_lines_with_a_span_and_altitudes_above_sea_level(tmp_path):
    mark = ElementTree.parse(exported(solutions("van"), tmp_path, "kml")).find(".//{*}Placemark")
    places = mark.findtext("{*}LineString/{*}coordinates").split()

    assert mark.findtext("{*}name") == "van"
    assert mark.findtext("{*}TimeSpan/{*}end") == "2025-03-04T10:00:01.900Z"
    assert len(places) == 20
    assert float(places[0].split(",")[2]) == pytest.approx(560.25 - MUNICH_SEPARATION, abs=0.5)


def test_a_long_line_is_cut_and_loses_no_point(tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "MOST_KML_POINTS", 8)
    path = exported(solutions("van"), tmp_path, "kml")

    assert path.read_text().count("<LineString>") == 3
    assert_reads_back(solutions("van"), path)


@pytest.mark.parametrize(
    ("lat", "lon", "metres"),
    [(38.628, -90.221, -31.6), (-14.621, -54.979, -3.0), (0, -1e-15, 17.2), (-90, 180, -29.5)],
)
def test_the_separation_is_that_of_egm96_all_round_the_earth(lat, lon, metres):
    assert geoid.model()(lat, lon) == pytest.approx(metres, abs=0.3)


@pytest.mark.parametrize("form", ["gpx", "kml"])
def test_without_a_geoid_no_altitude_is_claimed_and_heights_read_back(tmp_path, monkeypatch, form):
    assert exports.lack_of_altitudes(form) is None
    monkeypatch.setitem(sys.modules, "pyrtklib5", None)
    path = exported(solutions("van"), tmp_path, form)

    assert "<ele>" not in path.read_text()
    assert ",560.25" not in path.read_text()
    assert "pyrtklib5" in exports.lack_of_altitudes(form)
    assert_reads_back(solutions("van"), path)
