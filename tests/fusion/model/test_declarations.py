"""What is declared once reaches everything that needs it."""

import dataclasses

import pytest

from fleetfuse.fusion.model import tuning
from fleetfuse.fusion.model.sensors import SENSORS
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.tables import INPUTS

SWITCHES = [o.name for o in dataclasses.fields(FilterSettings) if isinstance(o.default, bool)]


def test_each_input_table_has_a_sensor_with_the_same_memory():
    tables = {name: table.dtype for name, table in INPUTS.items()}

    assert {sensor.name: sensor.dtype for sensor in SENSORS} == tables
    assert all(sensor.dtype.itemsize % 8 == 0 for sensor in SENSORS)


@pytest.mark.parametrize("value", [True, False])
@pytest.mark.parametrize("name", SWITCHES)
def test_every_switch_reaches_the_kernels(name, value):
    assert getattr(tuning.tune(FilterSettings(**{name: value})), name) is value


def test_choices_and_numbers_reach_the_kernels():
    tuned = tuning.tune(FilterSettings(coupling="tight", angular_rate="enhanced", gnss_sigma=2.5))

    assert (tuned.coupling, tuned.angular_rate) == (1, tuning.ENHANCED)
    assert SENSORS[tuned.fix_slot].name == "ranges"
    assert (tuned.gnss_sigma, tuned.gyro_noise) == (2.5, 0.0)
