"""Getting the filter's machine code ready, and saying so when that takes a while."""

import functools
import sys
import time

from fusion import compiler
from fusion.vehicle import compile_kernels


@functools.cache
def warm_up() -> None:
    cached, started = compiler.is_cached(), time.monotonic()
    if not cached:
        print(
            "Compiling the filter for this CPU. That takes up to a minute, once.", file=sys.stderr
        )
    compile_kernels()
    if not cached:
        print(f"Compiled in {time.monotonic() - started:.0f} s.", file=sys.stderr)
