"""The recorded drives and files lie beside the checkout and are not part of it."""

import pytest

from benchmarks.outages import DRIVES

needs_drives = pytest.mark.skipif(not DRIVES, reason="the recorded drives are not in ../shared")
