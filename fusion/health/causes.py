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
    "device_advice": "info",
    "gnss_velocity_fault": "warning",
    "clock_fault": "warning",
}
SEVERITIES = ("critical", "warning", "info")


class Cause(IntEnum):
    """The numbers are saved in checkpoints."""

    INCONSISTENT = 1
    REJECTING = 2
    NOT_FINITE = 3
    SKIDDING = 4
    UNCERTAIN = 10
    CARRIED = 11
    JUMP = 20
    FROZEN_FIX = 21
    DRAGGED = 22
    STRAYING = 23
    FROZEN_IMU = 30
    SATURATED = 31
    MISSING_IMU = 32
    ACCEL_UNITS = 33
    GYRO_UNITS = 34
    MIRRORED = 35
    UNRELATED = 36
    TILTED = 40
    TURNED = 41
    HANDLED = 42
    WHEEL = 50
    STUCK_WHEEL = 51
    SPARSE_FIXES = 60
    NO_MATCH = 61
    NO_MANOEUVRE = 62
    SILENT = 70
    NO_GYRO = 80
    ALIASED = 81
    SWAYING = 82
    COARSE_GYRO = 83
    FEW_FIXES = 84
    IMU_GAPS = 85
    VELOCITY = 90
    CLOCK_STEP = 100
    TIME_ZONE = 101
    ROLLOVER = 102


class Wording(NamedTuple):
    kind: str
    detail: str  # with the two numbers of the evidence as {0} and {1}


_FALLBACK = "Positions come from GNSS alone until the filter has aligned again."
_RELEARNING = "The filter is learning the new mounting."

# For a dispatcher: first what is wrong, then the evidence in brackets.
WORDINGS = {
    Cause.INCONSISTENT: Wording(
        "filter_diverged",
        "The IMU keeps disagreeing with GNSS (mean NIS {0:.0f} where 1 is expected, "
        "{1:.0%} of innovations within 2σ). " + _FALLBACK,
    ),
    Cause.REJECTING: Wording(
        "filter_diverged",
        "The IMU keeps giving a wrong velocity (off by {0:.1f} m/s, corrected {1:.0f} times in a "
        "row). " + _FALLBACK,
    ),
    Cause.SKIDDING: Wording(
        "filter_diverged",
        "The IMU disagrees with the vehicle's motion, probably because a sensor bias jumped "
        "(sideways velocity {0:.1f}σ, vertical {1:.1f}σ). " + _FALLBACK,
    ),
    Cause.NOT_FINITE: Wording(
        "filter_diverged",
        "The IMU gives an impossible motion (speed {0:.0f} m/s). " + _FALLBACK,
    ),
    Cause.UNCERTAIN: Wording(
        "position_uncertain",
        "The position is uncertain (sigma {0:.0f} m after {1:.0f} s without a GNSS fix).",
    ),
    Cause.CARRIED: Wording(
        "position_uncertain",
        "The vehicle is being carried, as on a ferry, and its position is uncertain (sigma "
        "{0:.0f} m after {1:.0f} s without a GNSS fix).",
    ),
    Cause.JUMP: Wording(
        "gnss_inconsistent",
        "The GNSS position jumped and stayed there, probably from multipath or spoofing "
        "({0:.0f} m, at a speed of {1:.0f} m/s).",
    ),
    Cause.FROZEN_FIX: Wording(
        "gnss_inconsistent",
        "The GNSS position is frozen (not changed for {0:.0f} s at a speed of {1:.0f} m/s).",
    ),
    Cause.DRAGGED: Wording(
        "gnss_inconsistent",
        "The GNSS position is drifting away from the vehicle's motion, possibly from spoofing "
        "({0:.0f} m in about {1:.0f} s).",
    ),
    Cause.STRAYING: Wording(
        "gnss_inconsistent",
        "The GNSS position strays while the vehicle stands, probably from multipath ({0:.0f} m). "
        "The track stays where the vehicle stopped.",
    ),
    Cause.VELOCITY: Wording(
        "gnss_velocity_fault",
        "The GNSS velocity does not fit the positions (it reads {0:.1f} m/s, and is {1:.1f} m/s "
        "from what they show). It is ignored until it agrees again. Check its unit and direction.",
    ),
    Cause.FROZEN_IMU: Wording(
        "imu_fault", "The IMU is frozen (the same reading for {0:.1f} s at a speed of {1:.0f} m/s)."
    ),
    Cause.SATURATED: Wording(
        "imu_fault", "The IMU is saturated ({0:.0%} of its readings are at its limit of {1:.3g})."
    ),
    Cause.MISSING_IMU: Wording(
        "imu_fault",
        "The IMU's data is missing (no sample for {0:.0f} s at a speed of {1:.0f} m/s).",
    ),
    Cause.ACCEL_UNITS: Wording(
        "imu_fault",
        "The accelerometer's units are wrong (it reads a gravity of {0:.3g}, not {1:.3g}). "
        "Send m/s², with gravity left in.",
    ),
    Cause.GYRO_UNITS: Wording(
        "imu_fault",
        "The gyro's units are wrong (it reads {0:.0f} times the GNSS turn rate). Send rad/s.",
    ),
    Cause.MIRRORED: Wording(
        "imu_fault",
        "The IMU's axes are mirrored: one axis, or the sign of a whole sensor, is reversed "
        "(it reads {0:.1f} times the GNSS turn rate).",
    ),
    Cause.UNRELATED: Wording(
        "imu_fault",
        "The gyro does not show the vehicle's turns. It is broken or loose, or its clock is over "
        "{0:.0f} s off.",
    ),
    Cause.HANDLED: Wording(
        "mounting_changed",
        "The tracker has been picked up (it tilted by {0:.0f}°). The filter learns the new "
        "mounting once it lies still.",
    ),
    Cause.TILTED: Wording(
        "mounting_changed",
        "The tracker has been tilted (gravity's direction moved by {0:.0f}°). " + _RELEARNING,
    ),
    Cause.TURNED: Wording(
        "mounting_changed",
        "The tracker has been turned (its forward axis moved by {0:.0f}°). " + _RELEARNING,
    ),
    Cause.WHEEL: Wording(
        "speed_fault",
        "The odometer is wrong (it reads {0:.1f} m/s at a speed of {1:.1f} m/s). "
        "It is ignored until it agrees again.",
    ),
    Cause.STUCK_WHEEL: Wording(
        "speed_fault",
        "The odometer is stuck (it has read {0:.1f} m/s for {1:.0f} s, while the vehicle stands). "
        "It is ignored until it changes.",
    ),
    Cause.SPARSE_FIXES: Wording(
        "not_aligning",
        "The IMU is not in use, because GNSS fixes are too rare (not aligned after {0:.0f} s of "
        "driving; fixes come every {1:.0f} s). One every 4 s or oftener aligns it soonest.",
    ),
    Cause.NO_MATCH: Wording(
        "not_aligning",
        "The IMU is not in use, probably because it is loose or its clock is over 2 s off (not "
        "aligned after {0:.0f} s of driving; it measures {1:.0%} of the true acceleration).",
    ),
    Cause.NO_MANOEUVRE: Wording(
        "not_aligning",
        "The IMU is not in use, because there were too few bends and changes of speed (not "
        "aligned after {0:.0f} s of driving; the forward axis is only known to {1:.0f}°).",
    ),
    Cause.SILENT: Wording(
        "vehicle_silent",
        "The vehicle stopped reporting while moving (no message for {0:.0f} s, last speed "
        "{1:.0f} m/s).",
    ),
    Cause.CLOCK_STEP: Wording(
        "clock_fault",
        "The clocks of the IMU and of GNSS disagree (the IMU's stamps are off by {0:+.0f} s). "
        "The filter allows for it.",
    ),
    Cause.TIME_ZONE: Wording(
        "clock_fault",
        "The IMU's clock has probably jumped, as with a wrong time zone (its stamps skipped "
        "{0:.2f} h, while the fixes went on). Stamp every sensor in UTC.",
    ),
    Cause.ROLLOVER: Wording(
        "clock_fault",
        "The sensors' dates are 1024 weeks apart, which is a GPS week rollover. Their samples "
        "are moved onto one track. Update the receiver's firmware.",
    ),
    # The factors are those of the table by device in docs/accuracy.md.
    Cause.NO_GYRO: Wording(
        "device_advice",
        "The IMU has no gyro, so an outage is crossed in a straight line, and only stops are "
        "seen. Send the gyro too, if there is one.",
    ),
    Cause.ALIASED: Wording(
        "device_advice",
        "The IMU is not averaged, or shakes hard, which gives about four times the drift in an "
        "outage ({0:.0%} of its vibration adds up like noise). Send the mean of each period, not "
        "one reading from it.",
    ),
    Cause.SWAYING: Wording(
        "device_advice",
        "The IMU sways in its holder, or its readings are not means, which gives about three times "
        "the drift in an outage. Fix it rigidly, and send the mean of each period.",
    ),
    Cause.COARSE_GYRO: Wording(
        "device_advice",
        "The gyro's readings are too coarse to show a slow bend, which adds about half to the "
        "drift in an outage. Send four decimals of rad/s.",
    ),
    Cause.FEW_FIXES: Wording(
        "device_advice",
        "Fixes are rare, which adds half or more to the drift in an outage (one every {0:.0f} s). "
        "Send one a second.",
    ),
    Cause.IMU_GAPS: Wording(
        "device_advice",
        "The IMU loses samples, which adds about a third to the drift in an outage ({0:.0%} of "
        "the time is missing, or filled with straight lines).",
    ),
}
