import numpy as np
import pytest

from fleetfuse.fusion.study.scenario import Sky
from fleetfuse.streams.study.answer import compared, found_share


@pytest.mark.parametrize(
    ("before", "after", "tone", "text"),
    [
        ([20] * 4, [2] * 4, "gain", "Cuts the error from 20 to 2.0 m in the tunnel."),
        ([2] * 4, [20] * 4, "bad", "Raises the error from 2.0 to 20 m in the tunnel."),
        ([20] * 4, [18] * 4, "same", "Little difference anywhere."),
        ([0.2] * 4, [0.1] * 4, "same", "Little difference anywhere."),
        (
            [1, 1, 1, 40],
            [2] * 4,
            "same",
            "The error goes from 20 to 2.0 m in the tunnel, but the runs disagree.",
        ),
    ],
)
def test_a_change_counts_only_if_it_is_large_and_the_runs_agree(before, after, tone, text):
    finding = compared("It", {Sky.TUNNEL: np.array(before)}, {Sky.TUNNEL: np.array(after)})

    assert (finding.tone, finding.text) == (tone, text)


def test_one_failed_start_in_a_thousand_is_not_rounded_away():
    assert found_share(np.array([5.0] * 999 + [np.inf])) == "99 %"
