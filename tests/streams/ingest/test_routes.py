"""What each route takes and refuses, with a list in the place of Kafka."""

import gzip
import json
import logging
import random
from urllib.parse import quote, urlencode

import numpy as np
import pytest

from fleetfuse.fusion.simulator.antennas import simulate_attitude
from fleetfuse.fusion.simulator.carrier import simulate_carrier
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas import frames, messages
from fleetfuse.schemas.tables import IMU, INPUTS, RANGES
from fleetfuse.streams.ingest.destination import MOST_VALUE_BYTES
from fleetfuse.streams.ingest.tokens import FORWARDER, Tokens
from tests.harness import phones
from tests.harness.devices import nmea
from tests.harness.ingest import FIX, SECRET, Embedded, numbered_fixes, path_of

IDS = ("van-7", "depot/van 7", "Müller & Söhne+1?#%2F", "車/imu", "..")
TOKEN_STATES = {
    "right": (200, None),
    "none": (401, "no_token"),
    "wrong": (401, "bad_token"),
    "another secret's": (401, "bad_token"),
    "revoked": (401, "revoked_token"),
    "another vehicle's": (403, "other_vehicle"),
}
FORMS = (
    *((kind, form) for kind in INPUTS for form in ("json", "protobuf")),
    ("gnss", "nmea"),
    ("frames", "protobuf"),
    *(("sensorlogger", form) for form in ("query", "body", "path")),
    *(("osmand", form) for form in ("get", "post", "form", "client", "forwarded")),
)


@pytest.fixture(scope="module")
def drive():
    simulated = simulate_drive(1, 3)
    samples, truth = simulated.samples, simulated.truth[::10]
    samples |= {"carrier": simulate_carrier(truth), "attitude": simulate_attitude(truth)}
    ranges = np.zeros(1, RANGES.dtype)
    ranges[["time_us", "pseudorange", "satellite"]] = (samples["imu"]["time_us"][0], 2e7, "G12")
    return {"ranges": ranges} | {name: each for name, each in samples.items() if len(each)}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    ingest = Embedded(ingest_secret=SECRET, store=tmp_path_factory.mktemp("store"))
    tokens = Tokens(ingest.settings)
    ingest.revoked = {name: tokens.current(name) for name in IDS}
    for name in IDS:
        tokens.revoke(name)
    with ingest:
        yield ingest


@pytest.fixture
def ingest(running):
    running.take()
    return running


def post(ingest, kind, body, **options):
    return ingest.ask(path_of("v", kind), body, ingest.token("v"), **options)


def request_of(kind, form, vehicle_id, drive):
    """A path, a query, a body, and the topics that get a message."""
    fix = {"lat": 48.1, "lon": 11.5, "timestamp": 1_700_000_000, "id": vehicle_id}
    place = {"latitude": 48.1, "longitude": 11.5}
    if kind == "osmand":
        bodies = {
            "post": "",
            "form": urlencode(fix),
            "client": json.dumps({"device_id": vehicle_id, "location": {"coords": place}}),
            "forwarded": json.dumps({"device": {"uniqueId": vehicle_id}, "position": place}),
        }
        body = bodies[form].encode() if form in bodies else None
        return "/v1/osmand", {} if body else fix, body, {"gnss"}
    if kind == "sensorlogger":
        payload = phones.readings(drive["imu"][:9], drive["gnss"], "ios")
        body = phones.push(payload, vehicle_id if form == "body" else "the phone's own id")
        path = path_of(vehicle_id, kind) if form == "path" else "/v1/sensorlogger"
        return path, {"id": vehicle_id} if form == "query" else {}, body, {"imu", "gnss"}
    if kind == "frames":
        body = frames.encode(drive)
    elif form == "nmea":
        body = nmea(1_700_000_000_000_000, 48.1, 11.5, 500.0, 1.0, 1.0)
    else:
        body = messages.encode(INPUTS[kind], drive[kind], form)
    return path_of(vehicle_id, kind), {}, body, {kind}


def test_only_a_vehicles_own_token_writes_it_on_every_route(ingest, drive, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    rng, used = random.Random(21), []
    stranger = Embedded(ingest_secret=SECRET[::-1], store=tmp_path)
    for (kind, form), state in [(form, state) for form in FORMS for state in TOKEN_STATES] * 3:
        vehicle_id, other = rng.sample(IDS, 2)
        right, place = ingest.token(vehicle_id), rng.randrange(52)
        token = {
            "right": right,
            "none": "",
            "wrong": right[:place]
            + rng.choice("é-" + "01"[right[place] == "0"])
            + right[place + 1 :],
            "another secret's": stranger.token(vehicle_id),
            "revoked": ingest.revoked[vehicle_id],
            "another vehicle's": ingest.token(other),
        }[state]
        path, query, body, topics = request_of(kind, form, vehicle_id, drive)
        in_query, zipped = rng.random() < 0.5, body and rng.random() < 0.3
        path = path.replace("%2F", "/") if rng.random() < 0.5 else path
        answer = ingest.ask(
            f"{path}?{urlencode(query | ({'token': token} if in_query else {}), quote_via=quote)}",
            gzip.compress(body) if zipped else body,
            None if in_query else token,
            {"Content-Encoding": "gzip"} if zipped else {},
        )

        case, (status, reason) = (kind, form, state, vehicle_id), TOKEN_STATES[state]
        assert (answer.status, reason and answer.reason) == (status, reason), case
        written = ingest.take()
        wanted = {(vehicle_id, topic) for topic in topics if state == "right"}
        assert {(name, message.topic) for name, message in written} == wanted, case
        if written and kind in (*INPUTS, "frames"):
            assert written[0][1].value == body, case
        used += [token] * bool(token)
        assert not token or token.encode() not in answer.body
    logged = repr([vars(record) for record in caplog.records])
    assert "request_refused" in logged
    assert not any(token in logged for token in used)


def test_a_forwarder_writes_any_vehicle_but_only_by_osmand(ingest, drive):
    token = Tokens(ingest.settings).current(FORWARDER)
    for kind, form in FORMS:
        path, query, body, _ = request_of(kind, form, "any", drive)

        status = ingest.ask(f"{path}?{urlencode(query)}", body, token).status

        assert status == (200 if kind == "osmand" else 403)


def frame_of(**changes):
    fix = numbered_fixes(0, 1)
    for name, values in changes.items():
        fix[name] = values
    return frames.encode({"gnss": fix})


def test_a_bad_message_is_refused_with_its_cause_and_not_written(ingest):
    bomb, zipped = gzip.compress(bytes(messages.MOST_BYTES + 1)), {"Content-Encoding": "gzip"}
    for kind, body, headers, status, reason in (
        ("imu", b"", {}, 400, "malformed"),
        ("imu", b"\xff\xfe junk", {}, 400, "malformed"),
        ("imu", FIX, {}, 400, "missing_column"),
        ("gnss", b"hello", {}, 400, "malformed"),
        ("gnss", FIX.replace(b"48.1", b"[1, 2]"), {}, 400, "ragged"),
        ("gnss", FIX.replace(b"48.1", b"91"), {}, 400, "bad_value"),
        ("gnss", FIX.replace(b"17", b"97"), {}, 400, "bad_time"),
        ("gnss", FIX, zipped, 400, "malformed"),
        ("gnss", gzip.compress(FIX)[:-3], zipped, 400, "malformed"),
        ("gnss", FIX, {"Content-Encoding": "br"}, 415, "bad_encoding"),
        ("gnss", bomb, zipped, 413, "too_large"),
        ("gnss", bomb, {}, 413, "too_large"),
        ("gnss", b"$" * (MOST_VALUE_BYTES + 1), {"Content-Type": "text/x-nmea"}, 413, "too_large"),
        ("frames", FIX, {}, 400, "malformed"),
        ("frames", frame_of(time_us=5), {}, 400, "bad_time"),
        ("frames", frame_of(lat=91), {}, 400, "bad_value"),
        ("frames", frame_of(lat=0, lon=0), {}, 400, "no_fix"),
        ("sensorlogger", FIX, {}, 400, "malformed"),
        ("positions", FIX, {}, 404, "no_route"),
    ):
        answer = post(ingest, kind, body, headers=headers)

        assert (answer.status, answer.reason) == (status, reason), (kind, body[:60])
        assert json.loads(answer.body)["detail"]
    assert not ingest.written
    assert post(ingest, "frames", frame_of(lat=[91, 48])).status == 200
    assert ingest.metric("refused_total", transport="http", reason="too_large") == 3


@pytest.mark.parametrize(
    "target",
    [
        "/v1/vehicles//gnss",
        "/v1/vehicles/%FF/gnss",
        f"/v1/vehicles/{'x' * 257}/gnss",
        "/v1/vehicles/%00%00%00%00%01v/gnss",  # which the worker would take for v
        "/v1/osmand?lat=1&lon=2",
    ],
)
def test_a_bad_id_is_refused(ingest, target):
    assert ingest.ask(target, b"", ingest.token("v")).reason == "bad_key"


def test_a_wrong_method_is_told_the_right_one(ingest):
    answer = ingest.ask(path_of("v", "imu"))

    assert (answer.status, answer.headers["Allow"]) == (405, "POST")


def test_the_sender_hears_of_samples_that_will_be_dropped(ingest):
    answer = post(ingest, "speed", b'{"time_us": [1700000000000000, 5], "speed": [1, 2]}')

    assert (answer.status, len(ingest.written)) == (200, 1)
    assert "1 sample(s) of speed left out" in json.loads(answer.body)["notes"][0]


def test_a_message_too_large_for_kafka_is_split(ingest, drive):
    imu = np.resize(drive["imu"], 40_000)
    imu["time_us"] = imu["time_us"][0] + 10_000 * np.arange(len(imu))

    assert post(ingest, "imu", messages.encode(IMU, imu)).status == 200

    values = [message.value for _, message in ingest.written]
    assert max(map(len, values)) <= MOST_VALUE_BYTES
    assert np.concatenate([messages.decode(IMU, v) for v in values]).tobytes() == imu.tobytes()


def test_without_a_secret_no_token_is_needed_but_web_pages_are_kept_out():
    with Embedded() as ingest:
        statuses = [
            ingest.ask("/v1/osmand?id=v&lat=1&lon=2", headers=headers).status
            for headers in (
                {},
                {"Host": "localhost:8090"},
                {"Host": "rebound.example"},
                {"Origin": "https://page.example"},
                {"Sec-Fetch-Site": "cross-site"},
            )
        ]

    assert statuses == [200, 200, 403, 403, 403]


def test_a_bug_costs_one_request_and_logs_nothing_of_it(ingest, monkeypatch, caplog):
    monkeypatch.setitem(ingest.closed, "gnss", KeyError("what was sent"))

    assert post(ingest, "gnss", FIX).status == 500

    logged = repr([vars(record) for record in caplog.records])
    assert "KeyError" in logged
    assert "what was sent" not in logged
