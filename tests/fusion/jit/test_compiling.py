import os

import pytest

from tests.harness.cluster import fleetfuse


@pytest.mark.soak
def test_two_compilations_of_the_filter_give_the_same_bits(tmp_path):
    fleetfuse("simulate", "--vehicles", 2, "--seconds", 300, "--out", tmp_path / "in")
    for name in "ab":
        environment = os.environ | {"FLEETFUSE_CACHE_DIR": str(tmp_path / name)}
        fleetfuse("fuse", tmp_path / "in", "--out", tmp_path / f"{name}.parquet", env=environment)
    assert (tmp_path / "a.parquet").read_bytes() == (tmp_path / "b.parquet").read_bytes()
