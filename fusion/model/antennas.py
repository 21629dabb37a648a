"""What the filter remembers of carrier phases, and of a receiver with several antennas."""

from typing import Annotated

from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats, Ints, Mat, Vec

CHANNELS = 48  # signals that are followed at once: 24 satellites on two frequencies


class Carrier(Record):
    """The ambiguities; see `carrier.solution`.

    Each is what its phase read beyond the range to the last solution. So all their errors follow
    from that solution's, and its 3 x 3 covariance stands for theirs.
    """

    signals: Annotated[Ints, CHANNELS]  # each names a satellite and a frequency
    seen_us: Annotated[Ints, CHANNELS]
    ambiguities: Annotated[Floats, CHANNELS]  # m
    covariance: Mat  # local
    time_us: int  # of the last solution
    fixed: bool  # whether that had whole ambiguities
    doubted: bool  # whether the one that was carried on should have had them, and had not
    slips: int  # found so far
    scatter: float  # the phases' learned noise, as the logarithm of a factor on their variance


class Antennas(Record):
    """A receiver that measures attitude. Its misalignment in heading is `HEADING_BIAS`."""

    misalignment: Vec  # rad, in roll and pitch
    information: Vec  # 1/rad², on each of those, beyond the prior
    time_us: int  # of the last sample
    attitude: Vec  # the vehicle's roll, pitch and heading by that; NaN where it had none
    turn_rate: float  # rad/s, from the one before
