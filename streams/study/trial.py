"""What all architectures of a study are given: one drive, and the same sensors on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from fleetfuse.fusion.study.grades import Grade, Imus, simulate_imus
from fleetfuse.fusion.study.receiver import Reception, receive
from fleetfuse.fusion.study.scenario import Scenario
from fleetfuse.fusion.study.tracking.receivers import Result, run_receivers


@dataclass(frozen=True)
class Trial:
    """Its rows are `runs` of the first grade, then as many of the second, and so on."""

    scenario: Scenario
    grades: Sequence[Grade]
    runs: int

    @cached_property
    def imus(self) -> Imus:
        return simulate_imus(self.scenario, self.grades, self.runs)

    @cached_property
    def reception(self) -> Reception:
        return receive(self.scenario, self.runs)

    @cached_property
    def tracking(self) -> dict[str, Result]:
        """The receivers that are simulated down to their correlators, which run as one batch."""
        return run_receivers(self.scenario, self.imus, self.scenario.cn0[:, None])
