import os

import pytest

from fleetfuse.fusion.jit.compiler import kernel
from tests.harness.cluster import fleetfuse


@pytest.mark.soak
def test_two_compilations_of_the_filter_give_the_same_bits(tmp_path):
    fleetfuse("simulate", "--vehicles", 2, "--seconds", 300, "--out", tmp_path / "in")
    for name in "ab":
        environment = os.environ | {"FLEETFUSE_CACHE_DIR": str(tmp_path / name)}
        fleetfuse("fuse", tmp_path / "in", "--out", tmp_path / f"{name}.parquet", env=environment)
    assert (tmp_path / "a.parquet").read_bytes() == (tmp_path / "b.parquet").read_bytes()


@kernel
def doubled(x: float) -> float:
    return 2.0 * x


@kernel
def doubled_twice(x: float) -> float:
    return doubled(doubled(x))


def test_only_the_kernel_that_python_calls_becomes_machine_code():
    assert doubled_twice(1.5) == 6.0
    (inner,) = doubled.dispatcher.overloads.values()
    assert "fmul" in inner.library.get_llvm_str()
    assert inner.library._final_module not in inner.library.codegen._engine._ee._modules
    assert doubled(1.5) == 3.0
