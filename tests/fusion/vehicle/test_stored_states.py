"""A state that was saved with other fields, elements or sizes opens."""

import numpy as np
import pytest

from fleetfuse.fusion.model.error_state import ELEMENTS, NAMES, SIZE, SLIP
from fleetfuse.fusion.model.sensors import SLOT
from fleetfuse.fusion.model.state import HISTORY, SYSTEMS, WINDOW, State
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.vehicle.stored_states import STORED_NAMES, load_states, save_states
from tests.harness.driving import run


@pytest.fixture(scope="module")
def state():
    return run(simulate_drive(1, 61.7, speed_hz=2)).vehicle.state


def loaded(state, changes, **more):
    """Saved with these columns instead. None leaves one out."""
    saved = save_states([state]) | more
    for name, values in changes.items():
        if values is None:
            del saved["fields"][name]
        else:
            saved["fields"][name] |= {"shape": values.shape, "values": values.tobytes()}
    return State.copy_of(load_states(saved))


def test_a_state_comes_back_bit_for_bit(state):
    assert bytes(loaded(state, {})) == bytes(state)


def test_every_stored_name_is_of_a_field_that_exists():
    for path in STORED_NAMES:
        layout = State.layout
        for name in path.split("."):
            layout = layout[name]
    assert "follower.place.latitude" in save_states([State()])["fields"]


def test_missing_elements_start_at_their_priors_and_missing_fields_at_zero(state):
    kept = [index for index in range(SIZE) if index != SLIP]
    covariance = state.covariance[np.ix_(kept, kept)]
    changes = {
        "estimate": state.estimate[kept],
        "covariance_triangle": covariance[np.tril_indices(len(kept))],
        "noise.windows": None,
    }

    new = loaded(state, changes, elements=[NAMES[index] for index in kept])

    assert (new.estimate[kept] == state.estimate[kept]).all()
    assert (new.covariance[np.ix_(kept, kept)] == covariance).all()
    assert new.covariance[SLIP, SLIP] == ELEMENTS[SLIP].sigma ** 2
    assert state.noise.windows > new.noise.windows == 0


def test_a_new_sensor_is_read_from_the_filters_time_on(state):
    new = loaded(state, {"clock.ranges_read_us": None})

    assert new.clock.read_us[SLOT.ranges] == state.clock.time_us
    assert new.clock.read_us[SLOT.imu] == state.clock.read_us[SLOT.imu] != state.clock.time_us


@pytest.mark.parametrize("old_size", [7, 33])
@pytest.mark.parametrize(
    ("record", "field", "size"), [("imu", "window", WINDOW), ("navigation", "history", HISTORY)]
)
def test_a_resized_ring_keeps_its_newest_entries_in_order(state, record, field, size, old_size):
    own = getattr(state, record)
    newest = own.steps - (field == "window")
    old = np.zeros((old_size, getattr(own, field).shape[1]))
    for age in range(old_size):
        old[(newest - age) % old_size] = age

    ring = getattr(getattr(loaded(state, {f"{record}.{field}": old}), record), field)

    ages = [ring[(newest - age) % size, 0] for age in range(size)]
    assert ages == [min(age, old_size - 1) for age in range(size)]


@pytest.mark.parametrize("old_size", [SYSTEMS - 5, SYSTEMS + 5])
def test_another_resized_array_keeps_the_indices_that_both_have(state, old_size):
    biases = loaded(state, {"receiver_clock.biases": np.arange(1.0, old_size + 1)})

    expected = [index + 1 if index < old_size else 0 for index in range(SYSTEMS)]
    assert biases.receiver_clock.biases.tolist() == expected


def test_resized_sums_restart_alignment_and_leave_the_filter_aligned(state):
    new = loaded(state, {"alignment.sums": state.alignment.sums[:5]})

    assert not any(bytes(new.alignment))
    assert new.navigation.aligned
    assert bytes(new.navigation) == bytes(state.navigation)
