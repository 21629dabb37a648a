"""What one sentence or frame says, in terms that NMEA and UBX share."""

import math

import msgspec

from fleetfuse.schemas.receivers.output import Row

VALID, INVALID, DEAD_RECKONED = "valid", "invalid", "dead_reckoned"
UBX_RESOLUTION_US = 1000
RADIUS_PER_SIGMA = math.sqrt(2)  # a horizontal accuracy is a radius, and a sigma is of one axis


class Report(msgspec.Struct):
    """`values` has columns of the table of fixes, and what is needed to derive them."""

    kind: str  # such as GGA or NAV-PVT
    address: str  # the kind with its talker; a receiver sends each address once in an epoch
    values: Row
    time_of_day_us: int | None = None
    resolution_us: int = UBX_RESOLUTION_US  # the worth of the time's last digit
    day: int | None = None  # since 1970
    verdict: str = ""  # of an NMEA sentence on its own position
    rank: int = 0  # of an NMEA sentence that is meant to have a position; the highest is taken
    is_ubx: bool = False
