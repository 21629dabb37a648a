"""How kernels are compiled, and where the machine code is kept."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.types.misc import unliteral

from fleetfuse.fusion.jit.cache import user_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the runtime (`_nrt`) a kernel cannot allocate and counts no references. There is no
# `fastmath`, not even `contract`: which multiply-adds LLVM fuses differs from one compilation to
# the next, and two workers must give the same bits.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# No kernel is in these or uses them, so a change to them needs no new compilation.
WITHOUT_KERNELS = {"analysis", "simulator", "lookahead", "queues", "saving", "smoothed", "vehicle"}


def kernel(function: Function) -> Function:
    """Compile a function that other kernels call."""
    # numba asks for its runtime wherever an array is returned, even a field of a record.
    returns_array = "ndarray" in str(function.__annotations__["return"]).lower()
    dispatcher = numba.njit(**OPTIONS | {"_nrt": returns_array})(function)
    resolve = dispatcher.get_call_template
    # Otherwise numba compiles it again for every constant that it is called with.
    dispatcher.get_call_template = lambda args, names: resolve(tuple(map(unliteral, args)), names)
    return cast(Function, dispatcher)


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk.

    The first call fixes the types. numba would work them out at each call, which takes as long as
    four steps of the filter.
    """
    others = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder())
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = others
    compiled: Any = None

    def address() -> int:
        """For `memory.call_entry`, once it has been called."""
        (result,) = dispatcher.overloads.values()
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        compiled = compiled or dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    vars(call)["address"] = address
    return cast(Function, call)


def is_cached(module: str) -> bool:
    return any(cache_folder().rglob(f"{module}.*.nbc"))


@functools.cache
def cache_folder() -> Path:
    """A writable folder named after the sources: numba's own key misses edits to a callee."""
    target = numba.__version__, numba.config.BOUNDSCHECK, numba.config.CPU_NAME, __file__
    digest = hashlib.sha256(repr(target).encode())
    package = Path(__file__).parent
    for source in sorted(package.rglob("*.py")):
        if not {source.parent.name, source.stem} & WITHOUT_KERNELS:
            digest.update(source.read_bytes())
    return user_cache(f"kernels/{digest.hexdigest()[:16]}")
