"""The recorded drives and files lie beside the checkout and are not part of it."""

import os

import pytest

from benchmarks.outages import DRIVES, SHARED

FORMATS = SHARED / "formats"


def _needs(found, what):
    """Skip without them, except in CI, where every module with such a test fails to load."""
    reason = f"{what} are not in ../shared; docs/accuracy.md says where they come from"
    if not found and os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    return pytest.mark.skipif(not found, reason=reason)


needs_drives = _needs(DRIVES, "the recorded drives")
needs_formats = _needs(FORMATS.is_dir(), "the recorded logs and maps")
