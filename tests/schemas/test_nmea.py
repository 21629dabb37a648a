"""The ways in which receivers write NMEA."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.harness.devices import convert, pvt, received, sentence

NOON_US = round(datetime(2025, 3, 4, 12, tzinfo=UTC).timestamp()) * 10**6


def place(step):
    return f"48{step / 100:08.5f},N,01100.00000,E"


def gga(time, step=0, quality=1, separation="47.0", hdop=0.9, talker="GP"):
    return sentence(f"{talker}GGA,{time},{place(step)},{quality},09,{hdop},500,M,{separation},M,,")


def rmc(time, step=0, status="A", mode="A", day="040325"):
    """Its speed is one knot more than its step."""
    return sentence(f"GPRMC,{time},{status},{place(step)},{step + 1},0.0,{day},,,{mode}")


def fixes(*sentences):
    samples, counts = received(b"".join(sentences), NOON_US)
    return samples["gnss"], counts


def knots(gnss):
    return (gnss["vel_north"] * 3600 / 1852).round(6).tolist()


def converted(folder, *sentences, **hints):
    (log := folder / "log.nmea").write_bytes(b"".join(sentences))
    tables, warnings = convert(folder / "out", log, **hints)
    return tables["gnss"], warnings


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("fine", "coarse", "first_ms"),
    [
        (lambda n: f"12000{n}.40", lambda n: f"12000{n}", 400),
        (lambda n: f"12000{n}.80", lambda n: f"12000{n}", 800),
        (lambda n: f"12000{n}.80", lambda n: f"12000{n + 1}", 800),
        (lambda n: f"12000{n}.127", lambda n: f"12000{n}.13", 127),
        (lambda n: f"12000{n // 4}.{n % 4 * 25:02}", lambda n: f"12000{n // 4}", 0),
    ],
    ids=["cut", "cut far", "rounded", "hundredths", "at 4 Hz"],
)
def test_sentences_with_fewer_decimals_join_their_epoch(fine, coarse, first_ms, order):
    epochs = ([gga(fine(n), n), rmc(coarse(n), n)][::order] for n in range(9))
    gnss, counts = fixes(*map(b"".join, epochs))
    assert gnss["time_us"][0] == NOON_US + first_ms * 1000
    assert knots(gnss) == list(range(1, 10))
    assert gnss["height"].tolist() == [547] * 9
    assert not counts


@pytest.mark.parametrize("lag", [1, 2])
def test_a_sentence_that_is_always_late_joins_its_epoch(lag):
    late = [b""] * lag + [rmc(f"12000{n}.00", n) for n in range(9)]
    prompt = [gga(f"12000{n}.00", n) for n in range(9)] + [b""] * lag
    gnss, counts = fixes(*map(bytes.__add__, prompt, late))
    assert knots(gnss) == list(range(1, 10))
    assert not counts


def test_a_sentence_that_is_late_once_is_used_in_a_file_and_counted_in_a_stream(tmp_path):
    log = [each(f"12000{n}.00", n) for n in range(9) for each in (gga, rmc)]
    log[13:15] = log[14], log[13]
    gnss, counts = fixes(*log)
    assert (len(gnss), counts) == (9, {"late": 1})
    assert converted(tmp_path, *log)[0]["vel_north"].count() == 9


def test_logs_that_were_joined_out_of_order_lose_no_fix():
    gnss, _ = fixes(*(rmc(f"12{minute}0{n}.00") for minute in (30, 10) for n in range(5)))
    assert len(set(gnss["time_us"])) == 10


@pytest.mark.parametrize(
    ("flagged", "cause"),
    [
        (gga("120000", quality=0), "invalid"),
        (gga("120000", quality=8), "invalid"),
        (gga("120000", quality=6), "dead_reckoned"),
        (rmc("120000", status="V", mode=""), "invalid"),
        (rmc("120000", mode="N"), "invalid"),
        (sentence(f"GNGNS,120000,{place(0)},NNN,09,0.9,500,47,,"), "invalid"),
        (sentence(f"GNGNS,120000,{place(0)},EEN,09,0.9,500,47,,"), "dead_reckoned"),
    ],
)
def test_a_flag_in_one_sentence_counts_against_the_epoch(flagged, cause):
    unflagged = sentence(f"GPGLL,{place(0)},120000,A")
    for log in (flagged + unflagged, unflagged + flagged):
        gnss, counts = fixes(log)
        assert (len(gnss), counts) == (0, {cause: 1})


def test_one_constellation_without_a_fix_does_not_count_against_the_others():
    assert len(fixes(gga("120000", quality=0, talker="GL"), gga("120000", talker="GN"))[0]) == 1


def test_sentences_of_a_receiver_that_has_lost_its_time_are_counted():
    _, counts = fixes(rmc("120000"), sentence("GPRMC,,V,,,,,,,,,,N"), sentence("GPHDT,1.0,T"))
    assert counts == {"no_time": 2}


@pytest.mark.parametrize("leads", [True, False])
@pytest.mark.parametrize(
    ("body", "column", "scale"),
    [
        ("GPHDT,{},T", "heading", 1),
        ("GPTHS,{},A", "heading", 1),
        ("GPVTG,0.0,T,,M,{},N,,K,A", "vel_north", 1852 / 3600),
        ("GPVTG,0.0,1.0,{},9.9", "vel_north", 1852 / 3600),
    ],
)
def test_a_sentence_without_a_time_joins_its_own_epoch(body, column, scale, leads):
    epochs = [[gga(f"12000{n}"), sentence(body.format(n + 1))] for n in range(6)]
    gnss, counts = fixes(*(b"".join(epoch[::-1] if leads else epoch) for epoch in epochs))
    assert gnss[column] == pytest.approx(np.arange(1, 7) * scale)
    assert counts["untimed_first"] == leads


def test_a_log_that_starts_with_gsa_was_cut_in_mid_epoch():
    gsa = "GPGSA,A,3,,,,,,,,,,,,,9,{0},{0}"
    log = [s for n in range(1, 7) for s in (gga(f"12000{n}", hdop=n), sentence(gsa.format(n)))]
    assert fixes(*log[1:])[0]["vertical_sigma"].tolist() == [6, 9, 12, 15, 18]


@pytest.mark.parametrize("end", [b"\r\n", b"\n", b"\r", b" \n", b""])
def test_sentences_without_checksums_give_the_same_fixes(tmp_path, end):
    log = b"".join(gga(f"12000{n}", n) + rmc(f"12000{n}", n) for n in range(5))
    gnss, warnings = converted(tmp_path, re.sub(rb"\*..\r\n", end, log))
    assert gnss.equals(converted(tmp_path, log)[0])
    assert "no checksum" in warnings


@pytest.mark.parametrize("kept", [30, 50, -3])
def test_a_sentence_that_is_cut_short_is_not_taken_for_one_without_a_checksum(kept):
    gnss, counts = fixes(gga("120000")[:kept], b"\r\n")
    assert (len(gnss), counts["cut_short"]) == (0, 1)


def test_pubx_alone_gives_fixes():
    position = "PUBX,00,12000{},4800.0,N,01100.0,W,547.0,{},2.83,3.0,36.0,90.0,0.5,,1,1,1,9,0,0"
    log = [sentence(position.format(n, status)) for n, status in enumerate(("G3", "NF", "DR"))]
    samples, counts = received(
        sentence("PUBX,04,120000,040325,216000,2356,18,0,0,21") + b"".join(log)
    )
    (fix,) = samples["gnss"].tolist()
    assert fix[0] == NOON_US
    assert fix[1:9] == pytest.approx((48, -11, 547, 0, 10, 0.5, 2, 3), abs=0.01)
    assert counts == {"invalid": 1, "dead_reckoned": 1}


@pytest.mark.parametrize(
    ("separations", "in_a_file", "in_a_stream"),
    [(["47", "", ""], 547, 547), (["", "", "47", ""], 547, 500), (["", ""], 500, 500)],
)
def test_an_empty_geoid_separation_causes_no_step(tmp_path, separations, in_a_file, in_a_stream):
    log = [gga(f"12000{n}", separation=s) + rmc(f"12000{n}") for n, s in enumerate(separations)]
    gnss, warnings = converted(tmp_path, *log)
    assert gnss["height"].to_list() == [in_a_file] * len(log)
    assert ("sea level" in warnings) == (in_a_file == 500)
    gnss, counts = fixes(*log)
    assert gnss["height"].tolist() == [in_a_stream] * len(log)
    assert ("sea_level" in counts) == (in_a_stream == 500)


def test_a_stream_goes_over_to_the_ellipsoid_between_trips():
    gnss, _ = fixes(gga("120000", separation=""), gga("120001"), gga("140000"))
    assert gnss["height"].tolist() == [500, 500, 547]


def test_ubx_gives_the_separation_that_nmea_lacks():
    gnss, _ = fixes(pvt(NOON_US, 48, 11), gga("120001.00", separation=""))
    assert gnss["height"] == pytest.approx([123.456, 547])


@pytest.mark.parametrize("day", ["190705", "220899"])
def test_the_advice_for_a_date_that_may_have_rolled_over_works(tmp_path, day):
    log = [rmc(f"12000{n}", n, day=day) for n in range(3)]
    advised = re.search(r"--start (\S+)", converted(tmp_path, *log)[1])[1]
    start = datetime.fromisoformat(advised).replace(tzinfo=UTC)
    gnss, warnings = converted(tmp_path, *log, start_us=round(start.timestamp()) * 10**6)
    assert gnss["time"][0] == start.replace(hour=12)
    assert "--start" not in warnings


def test_an_old_date_that_the_user_confirms_is_not_doubted(tmp_path):
    start_us = round(datetime(2005, 7, 19, tzinfo=UTC).timestamp()) * 10**6
    gnss, warnings = converted(tmp_path, rmc("120000", day="190705"), start_us=start_us)
    assert gnss["time"][0].year == 2005
    assert "1024" not in warnings
