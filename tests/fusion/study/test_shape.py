import numpy as np
import pytest

from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.simulator.route import Route
from fleetfuse.fusion.study.shape import ShapelessError, route_like

TIMES = np.arange(0, 300, 0.1)


def fixes_of(route, seconds):
    return simulate_drive(1, seconds, route=route, imu_hz=1).samples["gnss"]


@pytest.fixture(scope="module")
def circling():
    """A long wait, and then a right-hand bend of 100 m at 12 m/s."""
    return fixes_of(Route().drive(320).reach(12, 2).drive(120, curvature=0.01), 440)


@pytest.mark.parametrize("trouble", ["none", "no velocity", "a gap of a day", "shuffled"])
def test_the_route_has_the_speed_and_the_bend_of_the_drive(circling, trouble):
    fixes = circling.copy()
    if trouble == "no velocity":
        fixes["vel_north"] = np.nan
    elif trouble == "a gap of a day":
        fixes["time_us"][400:] += 86_400_000_000
    elif trouble == "shuffled":
        fixes = np.random.default_rng(0).permutation(np.tile(fixes, 2))

    speed, curvature = route_like(fixes, 300).sample(TIMES)

    assert speed[TIMES < 4].max() == 0
    assert np.median(speed) == pytest.approx(12, abs=0.3)
    assert np.median(curvature) == pytest.approx(0.01, abs=0.001)


@pytest.mark.parametrize(
    ("kept", "words"),
    [(slice(1), "a fix at least"), (slice(None, None, 10), "every 5 s"), (slice(340), "moves for")],
)
def test_fixes_that_show_no_drive_are_refused(circling, kept, words):
    with pytest.raises(ShapelessError, match=words):
        route_like(circling[kept], 300)


def test_a_flight_is_refused():
    with pytest.raises(ShapelessError, match="no road vehicle"):
        route_like(fixes_of(Route(200).drive(70), 70), 300)
