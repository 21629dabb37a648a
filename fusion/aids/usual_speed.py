"""What vehicles do, as weak measurements of the speed where nothing else measures it.

A tilt that nothing corrects leaks gravity into the speed, without bound. These count for nothing
while the inertial speed is good, and take over as it becomes worthless.
"""

import math

from fleetfuse.fusion.ekf.kalman import update_ungated, variance_of
from fleetfuse.fusion.ekf.kinematics import axle_velocity, axle_velocity_jacobian
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import FORWARD
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.reckoning.planar import SPEED, TOWN_SPEED

CORRELATED_SECONDS = 30.0  # that see much the same error of the planar filter's speed
CRUISE_SPEED = 16.0  # m/s; a vehicle that is usually faster is on the open road
CRUISE_VARIANCE = 2.0  # m²/s², of even the steadiest driver
CRUISE_SECONDS = 20.0  # that see much the same error there
CRUISE_TAIL = 0.5  # of the squared residual joins the variance, because the vehicle may turn off
LEAST_SPEED_VARIANCE = 3.0**2  # m²/s²; the planar filter's speed is only a guess
REVERSING_SPEED = 3.0  # m/s
REVERSING_SIGMAS = 3.0  # of the speed, beyond which the vehicle really is reversing
SURE_SPEED_SIGMA = 0.3  # m/s; a speed known this well needs no help
KNOWN_FORWARD_DISTANCE = 100.0  # m driven forward, after which forward is not in doubt


@kernel
def use_usual_speed(state: State, step: Step) -> None:
    """Lean on the planar filter's speed. Call once a second."""
    planar = state.planar
    variance = max(planar.covariance[SPEED, SPEED], LEAST_SPEED_VARIANCE) * CORRELATED_SECONDS
    residual = planar.speed - axle_velocity(state, step).x
    if TOWN_SPEED + planar.usual_speed > CRUISE_SPEED:
        cruising = planar.speed_spread + CRUISE_VARIANCE + CRUISE_TAIL * residual**2
        variance = min(variance, cruising * CRUISE_SECONDS)
    update_ungated(state, step, residual, axle_velocity_jacobian(state, step, FORWARD), variance)


@kernel
def limit_reversing(state: State, step: Step) -> None:
    """Pull a reverse speed back to zero, if it is fast or if drift explains it."""
    speed = axle_velocity(state, step).x
    if speed >= 0.0 or state.calibration.forward_distance < KNOWN_FORWARD_DISTANCE:
        return
    row = axle_velocity_jacobian(state, step, FORWARD)
    sigma = math.sqrt(variance_of(state, step, row))
    if sigma > max(SURE_SPEED_SIGMA, -speed / REVERSING_SIGMAS):
        update_ungated(state, step, -speed, row, sigma**2)
    elif speed < -REVERSING_SPEED:
        update_ungated(state, step, -speed, row, REVERSING_SPEED**2)
