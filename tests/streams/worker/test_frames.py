"""Frames in a worker that is fed in process."""

from dataclasses import replace

import numpy as np
import pytest

from fleetfuse.schemas import frames
from fleetfuse.schemas.tables import GNSS
from tests.harness.fleets import as_framed, drives, gateway_messages
from tests.harness.loopback import START_MS, metric_value, play_messages, start_worker
from tests.harness.stores import assert_store_is_exact, read

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(6))
def test_any_cut_delay_repeat_and_restart_gives_the_rows_of_the_samples(tmp_path, seed):
    rng = np.random.default_rng(seed)
    sensors = [("imu", "gnss", "speed"), ("imu", "gnss"), ("gnss",)][seed % 3]
    fleet = {
        name: replace(
            d, samples={s: each[: len(each) * (s in sensors)] for s, each in d.samples.items()}
        )
        for name, d in drives(2, 70).items()
    }
    means = {"mean_hz": rng.choice([0, 10, 25])}
    messages = gateway_messages(
        fleet,
        frames=True,
        message_seconds=rng.choice([1, 2.5, 5, 7]),
        gnss_delay=rng.choice([0, 2]),
        jitter=1,
        duplicates=0.2,
        seed=seed,
        **means,
    )
    restart = rng.integers(1, len(messages))

    for part, is_last in ((messages[:restart], False), (messages[restart:], True)):
        play_messages(broker := start_worker(tmp_path, wait_seconds=10), part)
        broker.close(flush=is_last)

    assert_store_is_exact(tmp_path, as_framed(fleet, **means))


def test_a_vehicle_may_change_between_frames_and_messages_in_mid_drive(tmp_path):
    fleet = as_framed(drives(2, 70))
    framed = gateway_messages(fleet, frames=True, message_seconds=5)
    plain = gateway_messages(fleet, message_seconds=5)
    mixed = [m for m in framed if m.due_us < 37e6] + [m for m in plain if m.due_us > 37e6]

    play_messages(broker := start_worker(tmp_path), mixed)
    broker.close()

    assert_store_is_exact(tmp_path, fleet)


def test_a_useless_sensor_costs_only_itself_and_a_useless_frame_is_refused(tmp_path):
    sensors = gateway_messages(drives(1, 70), frames=True)[0].sensors
    nowhere = np.zeros(1, GNSS.dtype)
    nowhere["time_us"] = START_MS * 1000
    broker = start_worker(tmp_path)
    for value in (
        frames.encode(sensors | {"gnss": nowhere}),
        frames.encode({"gnss": nowhere}),
        b"{}",
    ):
        broker.append("frames", b"v", value, START_MS)
    broker.run_until(START_MS)
    broker.close()

    assert read(tmp_path, "raw/imu").height == len(sensors["imu"])
    assert [dict(m.headers)["reason"] for m in broker.published] == [b"no_fix", b"malformed"]
    assert metric_value(broker, "refused_samples_total", reason="no_fix") == 2
    assert metric_value(broker, "messages_total", sensor="frames") == 3
