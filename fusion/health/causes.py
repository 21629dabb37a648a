"""Why an alert is raised: its kind, its severity, and the words for its evidence."""

from enum import IntEnum
from typing import NamedTuple

KINDS = {
    "filter_diverged": "critical",
    "position_uncertain": "warning",
    "gnss_inconsistent": "warning",
    "imu_fault": "critical",
    "mounting_changed": "warning",
    "speed_fault": "warning",
    "not_aligning": "warning",
    "vehicle_silent": "warning",
}


class Cause(IntEnum):
    """The numbers are saved in checkpoints."""

    INCONSISTENT = 1
    REJECTING = 2
    NOT_FINITE = 3
    SKIDDING = 4
    UNCERTAIN = 10
    JUMP = 20
    FROZEN_FIX = 21
    DRAGGED = 22
    FROZEN_IMU = 30
    SATURATED = 31
    MISSING_IMU = 32
    ACCEL_UNITS = 33
    GYRO_UNITS = 34
    MIRRORED = 35
    TILTED = 40
    TURNED = 41
    WHEEL = 50
    SPARSE_FIXES = 60
    NO_MATCH = 61
    NO_MANOEUVRE = 62
    SILENT = 70


class Wording(NamedTuple):
    kind: str
    detail: str  # with the two numbers of the evidence as {0} and {1}


WORDINGS = {
    Cause.INCONSISTENT: Wording(
        "filter_diverged",
        "the fixes keep disagreeing with the filter: the mean squared innovation is {0:.0f} where "
        "1 is expected, and {1:.0%} are within 2σ; following GNSS until it has aligned again",
    ),
    Cause.REJECTING: Wording(
        "filter_diverged",
        "the filter was {0:.1f} m/s off and had to be corrected {1:.0f} times in a row; "
        "following GNSS until it has aligned again",
    ),
    Cause.SKIDDING: Wording(
        "filter_diverged",
        "by the IMU the vehicle slides sideways by {0:.1f}σ and leaves the road by {1:.1f}σ, as "
        "after a step in a bias; following GNSS until it has aligned again",
    ),
    Cause.NOT_FINITE: Wording(
        "filter_diverged",
        "the filter's state became impossible, with a speed of {0:.0f} m/s; "
        "following GNSS until it has aligned again",
    ),
    Cause.UNCERTAIN: Wording(
        "position_uncertain", "the position is only good to {0:.0f} m after {1:.0f} s without a fix"
    ),
    Cause.JUMP: Wording(
        "gnss_inconsistent",
        "the fixes jumped {0:.0f} m at {1:.0f} m/s and stayed: multipath or spoofing",
    ),
    Cause.FROZEN_FIX: Wording(
        "gnss_inconsistent", "the fix has not changed for {0:.0f} s at a speed of {1:.0f} m/s"
    ),
    Cause.DRAGGED: Wording(
        "gnss_inconsistent",
        "the fixes drifted {0:.0f} m from the sensed motion in about {1:.0f} s: possibly spoofing",
    ),
    Cause.FROZEN_IMU: Wording(
        "imu_fault", "the IMU is frozen: the same reading for {0:.1f} s at a speed of {1:.0f} m/s"
    ),
    Cause.SATURATED: Wording(
        "imu_fault", "the IMU is saturated: {0:.0%} of its readings are at its limit of {1:.3g}"
    ),
    Cause.MISSING_IMU: Wording(
        "imu_fault", "the IMU is missing: no sample for {0:.0f} s at a speed of {1:.0f} m/s"
    ),
    Cause.ACCEL_UNITS: Wording(
        "imu_fault",
        "wrong units: the accelerometer feels a gravity of {0:.3g}, not {1:.3g}; "
        "send m/s², with gravity left in",
    ),
    Cause.GYRO_UNITS: Wording(
        "imu_fault", "wrong units: the gyro turns {0:.0f} times as fast as the course; send rad/s"
    ),
    Cause.MIRRORED: Wording(
        "imu_fault",
        "mirrored axes: the IMU turns and corners the wrong way round (ratio {0:.1f}); "
        "one axis, or the sign of a whole sensor, is reversed",
    ),
    Cause.TILTED: Wording(
        "mounting_changed",
        "gravity points {0:.0f}° away from where it did; learning the new mounting",
    ),
    Cause.TURNED: Wording(
        "mounting_changed", "the IMU sits {0:.0f}° away from how it did; learning the new mounting"
    ),
    Cause.WHEEL: Wording(
        "speed_fault",
        "the wheels say {0:.1f} m/s at a speed of {1:.1f} m/s; wheel speed is ignored",
    ),
    Cause.SPARSE_FIXES: Wording(
        "not_aligning",
        "not aligned after {0:.0f} s of driving: fixes come every {1:.0f} s, and must every 5 s",
    ),
    Cause.NO_MATCH: Wording(
        "not_aligning",
        "not aligned after {0:.0f} s of driving: the IMU feels {1:.0%} of the manoeuvres that GNSS "
        "sees; its clock may be over 2 s off, or it is loose",
    ),
    Cause.NO_MANOEUVRE: Wording(
        "not_aligning",
        "not aligned after {0:.0f} s of driving: too few bends and changes of speed, so forward "
        "is only known to {1:.0f}°",
    ),
    Cause.SILENT: Wording(
        "vehicle_silent", "no message for {0:.0f} s from a vehicle that was moving at {1:.0f} m/s"
    ),
}
