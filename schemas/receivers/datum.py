"""Heights above the WGS 84 ellipsoid, with no step where the geoid separation comes and goes."""

import msgspec

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers.output import ParsedOutput, Row

NEW_TRIP_US = 3_600_000_000  # after this long without a height, a change of datum is no step


class Datum(msgspec.Struct, rename=stored_names.key_of(stored_names.DATUM)):
    """Heights that were given cannot be taken back, so a trip keeps the datum of its first."""

    is_mended_later: bool = False  # a file's reader adds `first_separation` to the early heights
    separation: float | None = None  # m, the last that was known
    first_separation: float | None = None  # m, the first that was known
    is_sea_level: bool | None = None  # None before the first height
    last_us: int = 0  # of the last height

    def set_height(self, time_us: int, fix: Row, parsed: ParsedOutput) -> None:
        altitude, height = fix.get("altitude"), fix.get("ellipsoid_height")
        if altitude is None and height is None:
            return
        if "separation" in fix:
            self.separation = fix["separation"]
        elif altitude is not None and height is not None:
            self.separation = height - altitude
        if self.first_separation is None:
            self.first_separation = self.separation
        if height is None and altitude is not None and self.separation is not None:
            height = altitude + self.separation
        elif altitude is None and height is not None and self.separation is not None:
            altitude = height - self.separation

        if self.is_mended_later:
            may_change = self.separation is not None
        else:
            may_change = abs(time_us - self.last_us) > NEW_TRIP_US
        if may_change or self.is_sea_level is None:
            self.is_sea_level = height is None
        self.last_us = time_us

        if (chosen := altitude if self.is_sea_level else height) is None:
            parsed.troubles["other_datum"] += 1
            return
        fix["height"] = chosen
        if self.is_sea_level:
            parsed.troubles["sea_level"] += 1
