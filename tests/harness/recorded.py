"""The recorded drives and files lie beside the checkout and are not part of it."""

from pathlib import Path

import pytest

from benchmarks.outages import DRIVES

needs_drives = pytest.mark.skipif(not DRIVES, reason="the recorded drives are not in ../shared")

FORMATS = Path(__file__).parents[2] / "shared/formats"
needs_formats = pytest.mark.skipif(not FORMATS.is_dir(), reason="the logs are not in ../shared")
