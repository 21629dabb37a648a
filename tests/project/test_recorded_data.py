"""Tests of recorded data skip where it is missing, but CI cannot pass without it."""

import runpy
from pathlib import Path

import pytest

from benchmarks import outages

HARNESS = Path(__file__).parents[1] / "harness/recorded.py"


@pytest.mark.parametrize(
    ("mark", "name", "nothing"),
    [("needs_drives", "DRIVES", []), ("needs_formats", "SHARED", HARNESS.parent)],
)
def test_missing_data_is_a_skip_but_in_ci_a_failure(monkeypatch, mark, name, nothing):
    monkeypatch.setattr(outages, name, nothing)

    monkeypatch.delenv("CI", raising=False)
    assert runpy.run_path(HARNESS)[mark].args == (True,)
    monkeypatch.setenv("CI", "true")
    with pytest.raises(pytest.fail.Exception, match=r"not in \.\./shared"):
        runpy.run_path(HARNESS)
