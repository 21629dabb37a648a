"""The vehicle's attitude by its antennas alone, for while there is no inertial solution."""

import math

from fleetfuse.fusion.geodesy.rotations import from_euler
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Mat, Vec
from fleetfuse.fusion.model.antennas import Antennas

RECENT_US = 1_100_000  # after a sample; the slowest receivers give one a second


@kernel
def attitude_at(antennas: Antennas, time_us: int) -> Vec:
    """Roll, pitch and heading, each NaN unless it was measured lately."""
    if time_us - antennas.time_us > RECENT_US:
        return Vec(math.nan, math.nan, math.nan)
    turned = antennas.turn_rate * (time_us - antennas.time_us) * 1e-6
    return antennas.attitude + Vec(0.0, 0.0, turned)


@kernel
def measured_attitude(antennas: Antennas, time_us: int, heading: float) -> Mat:
    """With the roll and pitch of the antennas, or else on a road assumed level."""
    roll, pitch, _ = attitude_at(antennas, time_us)
    return from_euler(
        0.0 if math.isnan(roll) else roll, 0.0 if math.isnan(pitch) else pitch, heading
    )
