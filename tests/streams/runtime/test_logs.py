import json
import logging

from fleetfuse.streams.runtime import logs


def test_each_cause_gets_a_burst_and_then_a_count_of_what_was_held_back(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    logs.configure("info", "json")
    for _ in range(100):
        logs.warning("message_refused", reason="malformed", vehicle_id='a"\nb')
    logs.warning("message_refused", reason="ragged")
    monkeypatch.setattr(logs, "PERIOD", -1.0)
    logs.warning("message_refused", reason="malformed")

    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]

    assert [line["reason"] for line in lines] == ["malformed"] * logs.BURST + [
        "ragged",
        "malformed",
    ]
    assert lines[0]["vehicle_id"] == 'a"\nb'
    assert lines[-1]["suppressed"] == 100 - logs.BURST
