"""Folders, zip files, workbooks, and binary files that are no logs."""

import bz2
import gzip
import io
import lzma
import random
import re
import struct
import tarfile
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH
from polars.testing import assert_frame_equal

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.readers import archives, files, workbooks
from fleetfuse.schemas.logs.sheet import sheets
from tests.harness.devices import convert, nmea
from tests.harness.recorded import FORMATS, needs_formats

START = datetime(2025, 3, 4, 23, 59, 58)
TIMES = [START + timedelta(milliseconds=125 * n) for n in range(40)]
FIXES = [["time (UTC)", "lat", "lon"], *([at, 48 + n / 1e5, 11.5] for n, at in enumerate(TIMES))]
ACCEL = [["time (UTC)", "x", "y", "z"], *([at, 0.25, -0.5, 9.75] for at in TIMES)]
GYRO = [["time (UTC)", "x", "y", "z"], *([at, 0.01, 0.02, n / 1e3] for n, at in enumerate(TIMES))]
LOGS = {"Location": FIXES, "Accelerometer": ACCEL, "Gyroscope": GYRO}
SHEET = "xl/worksheets/sheet1.xml"


def csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(worksheets, epoch=None):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for title, rows in reversed(worksheets.items()):
        worksheet = book.create_sheet(title, 0)
        for row in rows:
            worksheet.append(row)
    book.save(packed)
    return packed.getvalue()


def with_part(book, name, change):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    return zipped(members | {name: change(members.get(name))})


def with_index_field(archive, offset, form, value):
    """The first entry of the archive's index, with one field overwritten."""
    content = bytearray(archive)
    struct.pack_into(form, content, content.index(b"PK\x01\x02") + offset, value)
    return bytes(content)


def read(folder, content, name="a.zip"):
    (folder / name).write_bytes(content)
    return convert(folder / "out", folder / name)


@pytest.fixture
def plain(tmp_path):
    (tmp_path / "plain").mkdir()
    for name, rows in LOGS.items():
        (tmp_path / f"plain/{name}.csv").write_text(csv(rows))
    tables, _ = convert(tmp_path / "plain/out", tmp_path / "plain")
    assert {name: len(rows) for name, rows in tables.items()} == {"imu": 40, "gnss": 40}
    return tables


def assert_same(tables, right):
    assert tables.keys() == right.keys()
    for name, rows in right.items():
        assert_frame_equal(tables[name], rows, check_exact=True)


def test_a_zip_reads_as_if_unpacked_and_names_what_is_no_log(tmp_path, plain):
    members = {f"trip/day 1/{name}.csv": csv(rows) for name, rows in LOGS.items()}
    litter = {"__MACOSX/trip/._Location.csv": b"\0\5\x16\7", "trip/.DS_Store": b"\0", "trip/": b""}
    tables, warnings = read(tmp_path, zipped(members | litter | {"trip/photo.jpg": b"\xff\xd8"}))
    assert_same(tables, plain)
    assert "a.zip: not read, as they seem no logs: trip/photo.jpg\n" in warnings + "\n"


def test_a_zip_may_hold_zips_workbooks_and_gzipped_files(tmp_path, plain):
    inner = zipped({"Gyroscope.csv.gz": gzip.compress(csv(GYRO).encode())})
    members = {"van.zip": zipped({"inner.zip": inner}), "Accelerometer.csv": csv(ACCEL)}
    members["fixes.xlsx"] = workbook({"Sheet1": FIXES})
    assert_same(read(tmp_path, zipped(members))[0], plain)


def test_a_stored_zip_of_nmea_is_not_taken_for_one_receivers_log(tmp_path):
    members = {"a.nmea": nmea(1_741_132_798 * 10**6, 48.0, 11.0), "Accelerometer.csv": csv(ACCEL)}
    assert read(tmp_path, zipped(members, zipfile.ZIP_STORED))[0].keys() == {"imu", "gnss"}


def test_a_kmz_is_read(tmp_path):
    whens = "".join(f"<when>{at.isoformat()}Z</when>" for at in TIMES)
    places = "".join(f"<gx:coord>{lon} {lat} 0</gx:coord>" for _, lat, lon in FIXES[1:])
    spaces = 'xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2"'
    kml = f"<kml {spaces}><Placemark><gx:Track>{whens}{places}</gx:Track></Placemark></kml>"
    assert len(read(tmp_path, zipped({"doc.kml": kml}), "a.kmz")[0]["gnss"]) == 40


def test_a_message_names_the_member_and_not_the_scratch_folder(tmp_path):
    with pytest.raises(InputError, match=r"^a\.zip/trip/fixes\.csv, line 42"):
        read(tmp_path, zipped({"trip/fixes.csv": csv(FIXES) + "1,2,3,4,5\n"}))


@pytest.mark.parametrize("name", ["../../b.csv", "..\\..\\b.csv", "a/../../../b.csv", "{}/b.csv"])
def test_no_member_is_written_outside_the_scratch_folder(tmp_path, name):
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "a.zip").write_bytes(zipped({name.format(tmp_path): "x"}))
    (member,) = files.unpacked([tmp_path / "a.zip"], scratch, print)
    assert list(tmp_path.rglob("b.csv")) == [member]
    assert files.shown(str(member.resolve()), scratch).startswith("a.zip/")


ONE = zipped({"a.csv": csv(FIXES)})
FLAGS, UNPACKED_SIZE = 8, 24  # offsets in an entry of the index
NESTED = ONE
for _ in range(files.MOST_NESTING):
    NESTED = zipped({"inner.zip": NESTED})
BAD_ZIPS = {
    "encrypted": with_index_field(ONE, FLAGS, "<H", 1),
    "cut short": ONE[:-30],
    "damaged": ONE[:60] + bytes(40) + ONE[100:],
    "misstates a member's size": with_index_field(ONE, UNPACKED_SIZE, "<I", 100),
    "over 500 times its size": with_index_field(ONE, UNPACKED_SIZE, "<I", 2**30),
    "another method than Deflate": zipped({"a.csv": "x"}, zipfile.ZIP_BZIP2),
    "archive is empty": zipped({}),
    "seem no logs: a.bin": zipped({"a.bin": "x"}),
    "the same name": zipped({"a.csv": "x", "./a.csv": "y"}),
    "archives in archives": NESTED,
    "OpenDocument": zipped({"META-INF/manifest.xml": "x"}),
    "gunzip it first": gzip.compress(ONE),
}


@pytest.mark.parametrize("cause", BAD_ZIPS)
def test_a_zip_that_cannot_be_read_is_refused_with_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, BAD_ZIPS[cause])


@pytest.mark.parametrize("limit", ["MOST_MEMBERS", "MOST_INDEX_BYTES"])
def test_too_many_members_are_refused_even_across_inner_archives(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(archives, limit, 50)
    inner = zipped({f"{n}.csv": "" for n in range(30)})
    with pytest.raises(InputError, match=r"over \d+ members"):
        read(tmp_path, zipped({"1.zip": inner, "2.zip": inner}))


def test_an_archive_past_the_size_is_refused(tmp_path):
    content = bytearray(zipped({f"{n}.csv": "x" for n in range(5)}))
    for entry in re.finditer(b"PK\x01\x02", bytes(content)):
        struct.pack_into("<I", content, entry.start() + UNPACKED_SIZE, 2**32 - 2)
    with pytest.raises(InputError, match="over 16 GiB"):
        read(tmp_path, content)


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
def test_each_worksheet_reads_as_if_saved_as_csv(tmp_path, plain, epoch):
    titled = {"Location": [["Fleet export"], [], *FIXES], "Notes": [["Checked by", "Ann"]]}
    assert_same(read(tmp_path, workbook(LOGS | titled, epoch), "a.xlsx")[0], plain)


def test_a_date_cell_and_a_time_cell_make_one_time(tmp_path, plain):
    rows = [["date", *FIXES[0]], *([at.date(), at.time(), *rest] for at, *rest in FIXES[1:])]
    assert_frame_equal(read(tmp_path, workbook({"a": rows}), "a")[0]["gnss"], plain["gnss"])


def test_an_id_that_is_a_number_keeps_its_digits(tmp_path):
    book = workbook({"a": [["imei", *FIXES[0]], *([123, *row] for row in FIXES[1:])]})
    book = with_part(book, SHEET, lambda xml: xml.replace(b">123<", b">3.56938035643809E+14<"))
    assert set(read(tmp_path, book, "a.xlsx")[0]["gnss"]["vehicle_id"]) == {"356938035643809"}


def test_misstated_dimensions_cut_no_row_off(tmp_path, plain):
    book = with_part(workbook({"a": FIXES}), SHEET, lambda xml: xml.replace(b"A1:C41", b"A1:B5"))
    assert_frame_equal(read(tmp_path, book, "a.xlsx")[0]["gnss"], plain["gnss"])


def added_row(row):
    return SHEET, lambda xml: xml.replace(b"</sheetData>", row + b"</sheetData>")


BAD_WORKBOOKS = {
    "workbook is damaged": (SHEET, lambda xml: xml[:-300]),
    "damaged; save it again": ("xl/workbook.xml", lambda _: b"<"),
    "a row takes over": added_row(b"<row>" + b"<c/>" * workbooks.ROW_BYTES + b"</row>"),
    "columns": added_row(b"<row>" + b"<c><v>1</v></c>" * (sheets.MOST_COLUMNS + 1) + b"</row>"),
    "over 1048576 rows": added_row(b'<row r="2000000000"><c><v>1</v></c></row>'),
    "styles.xml is over 16 MiB": ("xl/styles.xml", lambda xml: xml + b" " * 2**24),
}


@pytest.mark.parametrize("cause", BAD_WORKBOOKS)
def test_a_workbook_that_cannot_be_read_is_refused_with_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, with_part(workbook({"a": FIXES}), *BAD_WORKBOOKS[cause]), "a.xlsx")


def test_a_workbook_that_is_too_large_or_empty_is_refused(tmp_path):
    large = with_index_field(workbook({"a": FIXES}), UNPACKED_SIZE, "<I", 2**31 + 1)
    for content, cause in ((large, "over 2 GiB"), (workbook({}), "worksheets are empty")):
        with pytest.raises(InputError, match=cause):
            read(tmp_path, content, "a.xlsx")


@needs_formats
def test_the_troublesome_zip_and_workbook(tmp_path):
    folder = FORMATS / "troubles/zip-xlsx"
    with zipfile.ZipFile(folder / "a.zip") as archive:
        archive.extractall(tmp_path / "a")
    unpacked, _ = convert(tmp_path / "out", tmp_path / "a")
    assert_same(convert(tmp_path / "out", folder / "a.zip")[0], unpacked)
    rows = openpyxl.load_workbook(folder / "c.xlsx").active.values
    saved, _ = read(tmp_path, csv(rows).encode(), "c.csv")
    assert_same(convert(tmp_path / "out", folder / "c.xlsx")[0], saved)


def tarred():
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("SECRET.csv"))
    return packed.getvalue()


BINARIES = [
    (b"7z\xbc\xaf\x27\x1cSECRET", "a 7z archive"),
    (b"Rar!\x1a\x07\x01\0SECRET", "a RAR archive"),
    (lzma.compress(b"SECRET"), "an xz file"),
    (bz2.compress(b"SECRET"), "a bzip2 file"),
    (tarred(), "a tar archive"),
    (b"%PDF-1.7\nSECRET", "a PDF document"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1SECRET", "such as .xls; save it as .xlsx or CSV"),
    (b"SECRET" + random.Random(1).randbytes(5000), "a binary file"),
    (struct.pack("<500H", *range(500)), "a binary file"),
    (struct.pack("<500f", *range(500)), "a binary file"),
    (bytes(5000), "a binary file"),
]


@pytest.mark.parametrize(("content", "kind"), BINARIES, ids=[kind for _, kind in BINARIES])
def test_a_binary_file_is_named_with_none_of_its_bytes(tmp_path, content, kind):
    with pytest.raises(InputError, match=kind) as refusal:
        read(tmp_path, content, "a.csv")
    message = str(refusal.value)
    assert message.isascii()
    assert message.isprintable()
    assert "SECRET" not in message


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_text_in_another_script_is_no_binary_file(tmp_path, encoding):
    rows = [[*FIXES[0], "street"], *([*row, "Ленинградский проспект" * 2] for row in FIXES[1:])]
    assert len(read(tmp_path, csv(rows).encode(encoding), "a.csv")[0]["gnss"]) == 40


def test_a_folder_names_the_files_that_it_passes_over(tmp_path):
    record = '{"time": 1741082400, "lat": 48, "lon": 11}'
    contents = {"a.csv": "", "b.json": f"[{record}, {record}]", "site.json": record, "c.xls": ""}
    contents |= dict.fromkeys(["LOG1.GPS", "drive.csv", "day 2/a.csv", "out/imu.parquet"], "")
    contents |= dict.fromkeys(["README.txt", "map.png", ".hidden", "~$a.xlsx", "drive.json"], "")
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    warnings = []
    assert [f.name for f in files.log_files([tmp_path], warnings.append)] == ["a.csv", "b.json"]
    assert "not read: LOG1.GPS, c.xls, day 2, drive.csv, site.json; give" in warnings[0]


def test_convert_warns_of_a_file_that_it_passes_over(tmp_path):
    (tmp_path / "drive.csv").write_text(csv(FIXES))
    (tmp_path / "imu.bin").write_text(csv(ACCEL))
    tables, warnings = convert(tmp_path / "out", tmp_path)
    assert list(tables) == ["gnss"]
    assert "not read: imu.bin" in warnings
