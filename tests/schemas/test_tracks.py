"""GPX and KML, as other programs write them."""

import gzip
import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.readers import long_lists, markup, points, tracks
from fleetfuse.schemas.logs.sheet import sheets
from tests.harness.devices import convert
from tests.harness.recorded import FORMATS, needs_formats

START = datetime(2025, 3, 4, 10, tzinfo=UTC)
STEP = 9e-5  # degrees of latitude in a second, which is 10 m/s


def drive(first=0, count=12, lon=11.0, step=1):
    """Times and places on a road to the north."""
    seconds = range(first, first + count * step, step)
    return [(f"{START + timedelta(seconds=s):%FT%TZ}", 48 + s * STEP, lon) for s in seconds]


def trk(name, fixes, inner="<ele>500.5</ele>"):
    listed = "".join(
        f'<trkpt lat="{lat:.6f}" lon="{lon}">{inner}<time>{time}</time></trkpt>\n'
        for time, lat, lon in fixes
    )
    return f"<trk>{f'<name>{name}</name>' * bool(name)}<trkseg>\n{listed}</trkseg></trk>\n"


def gpx(*parts, encoding="UTF-8", creator="a logger"):
    head = f'<?xml version="1.0" encoding="{encoding}"?>\n<gpx version="1.1" creator="{creator}">'
    return f"{head}\n{''.join(parts)}</gpx>\n"


def gx_track(fixes, mode="", altitude=500.5, more=""):
    times = "".join(f"<when>{time}</when>\n" for time, _, _ in fixes)
    places = "".join(f"<gx:coord>{x} {y:.6f} {altitude}</gx:coord>\n" for _, y, x in fixes)
    mode = f"<altitudeMode>{mode}</altitudeMode>" * bool(mode)
    return f"<gx:Track>{mode}{times}{places}{more}</gx:Track>"


def placemark(name, inner):
    return f"<Placemark><name>{name}</name>{inner}</Placemark>\n"


def stamped(name, fix, data=""):
    time, lat, lon = fix
    point = f"<Point><coordinates>{lon}, {lat:.6f}, 500.5</coordinates></Point>"
    return placemark(name, f"<TimeStamp><when>{time}</when></TimeStamp>{data}{point}")


def kml(*parts):
    return (
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{"".join(parts)}</Document></kml>'
    )


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "log.xml").write_bytes(content.encode() if type(content) is str else content)
        return tmp_path / "log.xml"

    return save


@pytest.fixture
def fixes_of(save, tmp_path):
    return lambda content: convert(tmp_path / "out", save(content))[0]["gnss"]


def vehicles(fixes):
    ids = fixes.get_column("vehicle_id", default=pl.Series([None] * fixes.height))
    return dict(ids.value_counts().rows())


@needs_formats
@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("fleet-merged/c.gpx", {"van-1": 12, "van-2": 12}),
        ("gpx-multibyte/a.gpx", {None: 12}),
        ("unclear-messages/a.kml", {None: 1}),
    ],
)
def test_troublesome_tracks(tmp_path, name, right):
    assert vehicles(convert(tmp_path, FORMATS / "troubles" / name)[0]["gnss"]) == right


@pytest.mark.parametrize(
    ("parts", "right"),
    [
        ([("a", drive()), ("b", drive(lon=12))], {"a": 12, "b": 12}),
        ([("a", drive()), ("b", drive(10))], {"a": 12, "b": 12}),
        ([("a", drive(step=2)), ("b", drive(1, step=2))], {"a": 12, "b": 12}),
        ([("a", drive(count=1)), ("b", drive(count=1, lon=11.001))], {"a": 1, "b": 1}),
        ([("", drive()), ("", drive(lon=12))], {"track 1": 12, "track 2": 12}),
        ([("a", drive()), ("a", drive(lon=12))], {"a": 12, "a (2)": 12}),
        (
            [("a", drive()), ("a", drive(lon=12)), ("a (2)", drive(count=5, lon=13))],
            {"a": 12, "a (3)": 12, "a (2)": 5},
        ),
        ([("a", drive()), ("b", drive(lon=12)), ("a", drive(60))], {"a": 24, "b": 12}),
        ([("a", drive()), ("b", drive(900, lon=11.1)), ("a", drive(1800))], {"a": 24, "b": 12}),
        ([("a", drive()), ("b", drive(15, lon=12))], {"a": 12, "b": 12}),
        ([("ACTIVE LOG 001", drive()), ("ACTIVE LOG 002", drive(600))], {None: 24}),
        ([("later", drive(600)), ("earlier", drive()), ("empty", [])], {None: 24}),
        ([("out", drive()), ("back", drive(20)), ("out", drive(40))], {None: 36}),
        ([("a", drive()), ("b", drive(11))], {None: 24}),
    ],
)
@pytest.mark.parametrize("form", ["gpx", "kml"])
def test_tracks_are_one_vehicle_only_if_they_follow_each_other(fixes_of, form, parts, right):
    text = gpx(*(trk(*part) for part in parts))
    if form == "kml":
        text = kml(*(placemark(name, gx_track(fixes)) for name, fixes in parts))

    assert vehicles(fixes_of(text)) == right


def test_an_overlap_is_found_across_zones_and_batches(fixes_of, monkeypatch):
    monkeypatch.setattr(sheets, "BATCH_ROWS", 5)
    abroad = trk("b", drive(lon=11.001)).replace("T10", "T12").replace("Z<", "+02:00<")

    assert vehicles(fixes_of(gpx(trk("a", drive()), abroad))) == {"a": 12, "b": 12}


@pytest.mark.parametrize(
    ("declared", "saved", "name"),
    [
        ("Shift_JIS", "cp932", "配送車①"),
        ("GB2312", "gbk", "货车"),
        ("Big5", "big5", "貨車"),
        ("EUC-KR", "euc-kr", "트럭"),
        ("ISO-2022-JP", "iso2022_jp", "配送車"),
        ("windows-1251", "cp1251", "Фургон"),
        ("ISO-8859-1", "latin-1", "Müller"),
        ("ISO-8859-1", "utf-8", "Müller"),
        ("UTF-16", "utf-8", "Müller"),
        ("UTF-8", "utf-8-sig", "Müller"),
        ("UTF-8", "utf-16", "Müller"),
        ("UTF-8", "utf-16-be", "Müller"),
        ("UTF-8", "utf-32", "Müller"),
    ],
)
def test_names_survive_any_encoding(fixes_of, declared, saved, name):
    text = gpx(trk(name, drive()), trk("b", drive(lon=12)), encoding=declared)

    assert vehicles(fixes_of(text.encode(saved))) == {name: 12, "b": 12}


@pytest.mark.parametrize(
    "change",
    [
        lambda text: f"\r\n  {text}\x1a",
        lambda text: text.replace("\n", "\r") + "\0" * 500,
        lambda text: text.encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("<time>", "<time>\n ").replace("500.5", "<![CDATA[500.5]]>"),
        lambda text: text.replace("<gpx", '<!DOCTYPE gpx [<!ENTITY h "500.5">]><gpx').replace(
            ">500.5", ">&h;"
        ),
        lambda text: text.replace("<gpx", "<!-- <kml> --><export><gpx") + "</export>",
        lambda text: text.replace("<t", "<g:t").replace("</t", "</g:t"),
    ],
)
def test_the_same_track_saved_another_way_gives_the_same_fixes(fixes_of, change):
    text = gpx(trk("Müller", drive()))

    assert_frame_equal(fixes_of(change(text)), fixes_of(text))


@pytest.mark.parametrize(
    "inner",
    [
        "<course>0</course><speed>10</speed>",
        "<extensions><x:Point><x:speed>10</x:speed><x:course>0</x:course></x:Point></extensions>",
        "<extensions><speed>36</speed><bearing>0</bearing></extensions>",
    ],
)
def test_speed_and_course_give_the_velocity(fixes_of, inner):
    fixes = fixes_of(gpx(trk("a", drive(count=60), inner)))

    assert fixes.select("vel_north", "vel_east").unique().rows() == [pytest.approx((10, 0))]


def test_an_elevation_is_above_sea_level(save, tmp_path):
    inner = "<ele>500.5</ele><geoidheight>47</geoidheight>"
    tables, warnings = convert(tmp_path / "a", save(gpx(trk("a", drive(), inner))))
    assert (set(tables["gnss"]["height"]), warnings) == ({547.5}, "")

    tables, warnings = convert(tmp_path / "b", save(gpx(trk("a", drive()))))
    assert set(tables["gnss"]["height"]) == {500.5}
    assert "sea level" in warnings


def test_the_gpx_of_the_first_release_keeps_its_ids_and_heights(save, tmp_path):
    text = gpx(trk("a", drive()), trk("b", drive(600)), creator="fleetfuse")

    tables, warnings = convert(tmp_path, save(text))

    assert vehicles(tables["gnss"]) == {"a": 12, "b": 12}
    assert (set(tables["gnss"]["height"]), warnings) == ({500.5}, "")


def test_what_gpx_leaves_out_is_counted_and_named(save):
    sheet = tracks.sheet_of(
        save(
            gpx(
                '<wpt lat="1" lon="2"><time>2025-03-04T10:00:00Z</time></wpt>',
                '<rte><rtept lat="1" lon="2"/><rtept lat="1" lon="3"/></rte>',
                trk("a", drive(), "<hdop>1</hdop><extensions><x:hr>70</x:hr></extensions>"),
                trk("b", drive(20, 3), "<fix>none</fix>"),
                trk("c", [("", 48, 11)] * 4),
                trk("d", drive(30, 5, lon="")),
            )
        )
    )

    assert sum(map(len, sheet.batches())) == 12
    assert sheet.unused == ["hdop", "hr"]
    assert sheet.left_out == {
        "waypoints": 1,
        "points of a planned route": 2,
        "points flagged as having no fix": 3,
        "points with no time": 4,
        "points with no position": 5,
    }


@pytest.mark.parametrize(
    ("mode", "altitude", "height"),
    [
        ("absolute", 500.5, 500.5),
        ("absolute", 0, 0),
        ("", 500.5, 500.5),
        ("clampToGround", 0.0, None),
        ("relativeToGround", 2, None),
        ("", "", None),
    ],
)
def test_an_altitude_counts_unless_it_is_from_the_ground(fixes_of, mode, altitude, height):
    alone = gx_track(drive(), mode, altitude)
    both = gx_track(drive(count=6), "", altitude) + gx_track(drive(6, 6), "", altitude)
    joined = f"<gx:MultiTrack><altitudeMode>{mode}</altitudeMode>{both}</gx:MultiTrack>"

    for track in (alone, joined):
        fixes = fixes_of(kml(placemark("a", track)))
        assert fixes["height"].to_list() == [height] * 12
        assert fixes.select("time", "lat", "lon").row(0) == (START, 48, 11)


def test_the_arrays_of_a_kml_track_give_its_velocity(save, fixes_of):
    arrays = "".join(
        f'<gx:SimpleArrayData name="{name}">{f"<gx:value>{value}</gx:value>" * 60}'
        "</gx:SimpleArrayData>"
        for name, value in (("Speed", 10), ("bearing", 0), ("cadence", 80))
    )
    data = f"<ExtendedData><SchemaData>{arrays}</SchemaData></ExtendedData>"
    text = kml(placemark("a", gx_track(drive(count=60), more=data)))

    assert set(fixes_of(text)["vel_north"]) == {10}
    assert tracks.sheet_of(save(text)).unused == ["cadence"]

    short = tracks.sheet_of(save(text.replace("<gx:value>10</gx:value>", "", 1)))
    assert "speed" not in short.headers
    assert short.unused == ["cadence", "speed that lacks a number for some places"]


def test_stamped_placemarks_are_of_the_vehicles_that_their_names_folders_or_data_give(fixes_of):
    fleet = {"a": drive(), "b": drive(lon=11.01)}
    data = '<ExtendedData><Data name="Vehicle ID"><value>{}</value></Data></ExtendedData>'
    named = [stamped(name, fix) for name in fleet for fix in fleet[name]]
    tagged = [stamped(fix[0], fix, data.format(name)) for name in fleet for fix in fleet[name]]
    folders = [
        f"<Folder><name>{name}</name>{''.join(stamped('x', fix) for fix in fleet[name])}</Folder>"
        for name in fleet
    ]

    for parts in (named, tagged, folders):
        assert vehicles(fixes_of(kml(*parts))) == {"a": 12, "b": 12}


@pytest.mark.parametrize("name_of", [str, lambda n: ("moving", "idle")[n % 2], lambda n: ""])
def test_placemarks_named_after_a_number_or_a_state_are_one_vehicle(fixes_of, name_of):
    marks = [stamped(name_of(n), fix) for n, fix in enumerate(drive(count=100))]

    assert vehicles(fixes_of(kml(*marks))) == {None: 100}


def test_what_kml_leaves_out_is_counted(save):
    sheet = tracks.sheet_of(
        save(
            kml(
                stamped("Start", drive()[0]),
                placemark("a", gx_track([*drive(), ("2025-03-04T11:00:00Z", 0, 0)])).replace(
                    "0 0.000000 500.5", ""
                ),
                placemark("b", "<LineString><coordinates>1,2 1,3 1,4</coordinates></LineString>"),
                placemark("Depot", "<Point><coordinates>1,2</coordinates></Point>"),
                placemark("Zone", "<Polygon/>"),
                "<NetworkLink/>",
            )
        )
    )

    assert "vehicle_id" not in sheet.headers
    assert sum(map(len, sheet.batches())) == 12
    assert sheet.left_out == {
        "placemarks beside a track": 1,
        "points with no position": 1,
        "points of a line with no times": 3,
        "placemarks with no time stamp": 1,
        "placemarks that are no track and no single point": 1,
        "links to other files": 1,
    }


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
LINE = "<LineString><coordinates>11,48 11,48.1</coordinates></LineString>"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (kml(placemark("a", LINE)), "KML has no track with times, only 2 points of a line"),
        (gpx('<wpt lat="1" lon="2"/>'), "GPX has no track with times, only 1 waypoints"),
        ('<?xml version="1.0"?><osm><node/></osm>', r"neither GPX nor KML \(it begins with <osm>"),
        ("<!DOCTYPE html><html><br>Sign in", "neither GPX nor KML"),
        (gpx(trk("a", drive()))[:-40], "line 15: not valid GPX: the file ends too soon"),
        (gpx(trk("a & b", drive())), "line 3: not valid GPX"),
        (gpx(trk("a", drive(), "<ele>high</ele><trkpt/>")), "a trkpt is inside another"),
        (gpx(trk("a", drive()), encoding="klingon"), "encoding 'klingon' is not known"),
        (gpx(trk("a", drive()), encoding="hex"), "encoding 'hex' is not known"),
        (kml(placemark("a", gx_track(drive(), more="<when/>"))), r"12 place\(s\) and 13 value"),
        (kml(placemark("a", gx_track(drive()).replace(".", ","))), "with decimal points"),
        (kml(placemark("a", placemark("b", ""))), "a Placemark is inside another"),
        (f'<!DOCTYPE gpx [<!ENTITY e0 "ha">{LAUGHS}]><gpx>&e9;</gpx>', "entity 'e1'"),
        ('<!DOCTYPE gpx [<!ENTITY e SYSTEM "other.txt">]><gpx>&e;</gpx>', "entity 'e'"),
        ('<!DOCTYPE gpx [<!ATTLIST trkpt lat CDATA "1">]><gpx/>', "remove the DOCTYPE"),
    ],
    ids=lambda value: value[:40],
)
def test_a_file_with_no_readable_track_is_refused_with_its_cause(fixes_of, content, words):
    with pytest.raises(InputError, match=words):
        fixes_of(content)


@pytest.mark.parametrize(
    ("endless", "words"),
    [
        (lambda: "<a>" * 100_000, "nested over 200 deep"),
        (lambda: "".join(f"<a{n}/>" for n in range(50_000)), "over 10000 different"),
        (lambda: "<a b='" + "x" * 2 * markup.MOST_TAG_BYTES, "a tag or comment has over"),
        (lambda: "<a>" + "x" * (markup.MOST_TEXT_CHARACTERS + 2**17), "characters of text"),
    ],
)
def test_xml_that_would_fill_memory_is_refused(fixes_of, endless, words):
    with pytest.raises(InputError, match=words):
        fixes_of(gzip.compress(f"<gpx>{endless()}".encode(), 1))


def test_too_many_tracks_are_refused(fixes_of, monkeypatch):
    monkeypatch.setattr(points, "MOST_TRACKS", 2)
    for text in (gpx(*[trk("a", drive())] * 3), kml(placemark("a", gx_track(drive()) * 3))):
        with pytest.raises(InputError, match="over 2 tracks"):
            fixes_of(text)


def test_a_placemark_that_is_too_long_for_memory_gives_the_same_fixes(fixes_of, monkeypatch):
    text = kml(placemark("a", gx_track(drive()) + gx_track(drive(20))))
    held = fixes_of(text)
    monkeypatch.setattr(long_lists, "MOST_HELD", 5)

    assert_frame_equal(fixes_of(text), held)
    assert held.height == 24


def test_other_xml_beside_a_track_is_left_out_with_a_warning(save, tmp_path):
    (tmp_path / "a.gpx").write_text(gpx(trk("a", drive())))

    tables, warnings = convert(tmp_path / "out", tmp_path / "a.gpx", save("<settings/>"))

    assert tables["gnss"].height == 12
    assert "neither GPX nor KML" in warnings


def test_damaged_files_are_read_or_refused_and_never_crash(save):
    chance, read = random.Random(1), 0
    samples = [
        gpx(trk("a", drive(count=3)), trk("b", drive(count=3, lon=12))),
        kml(placemark("a", gx_track(drive(count=3))), placemark("b", gx_track(drive(count=3)))),
        kml(*(stamped(name, fix) for name in "ab" for fix in drive(count=2))),
    ]
    for _ in range(200):
        words = chance.choice(samples).replace("<", "\0<").replace(">", ">\0").split("\0")
        words[chance.randrange(len(words))] = chance.choice([*words, "nan", "1e999", "9999-99"])
        with suppress(InputError):
            read += bool(list(tracks.sheet_of(save("".join(words))).batches()))

    assert read > 20
