"""How kernels are compiled, and where the machine code is kept."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.core.runtime import rtsys
from numba.core.types.misc import unliteral

from fleetfuse.fusion.jit.cache import user_cache
from fleetfuse.fusion.jit.deferred import Deferred
from fleetfuse.fusion.jit.fingerprint import fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the runtime (`_nrt`) a kernel cannot allocate and counts no references. numba's `fastmath`
# is off: it deletes checks for NaN, and which multiply-adds LLVM then fuses differs from one
# compilation to the next, while two workers must give the same bits. Only `simd` reorders sums.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function, **options: bool) -> Function:
    """Compile a function that other kernels call. A call from Python compiles it once more."""
    # numba asks for its runtime wherever an array is returned, even a field of a record.
    returns_array = "ndarray" in str(function.__annotations__["return"]).lower()
    compile_with = functools.partial(numba.njit, **OPTIONS | {"_nrt": returns_array}, **options)
    dispatcher = compile_with(pipeline_class=Deferred)(function)
    resolve = dispatcher.get_call_template
    # Otherwise numba compiles it again for every constant that it is called with.
    dispatcher.get_call_template = lambda args, names: resolve(tuple(map(unliteral, args)), names)
    for_python = functools.cache(lambda: compile_with()(function))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return for_python()(*arguments, **named)

    vars(call).update(dispatcher=dispatcher, _numba_type_=numba.typeof(dispatcher))
    return cast(Function, call)


def inlined(function: Function) -> Function:
    """A kernel of an innermost loop, that LLVM would find too long to inline."""
    return kernel(function, forceinline=True)


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk.

    The first call fixes the types. numba would work them out at each call, which takes as long as
    four steps of the filter.
    """
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    compiled: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            dispatcher._cache = _DiskCache(function)
            compiled = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    vars(call)["dispatcher"] = dispatcher
    return cast(Function, call)


def in_python(function: Function) -> Function:
    """A kernel as it was written, for a single call that is not worth compiling."""
    return cast(Function, vars(function)["__wrapped__"])


def entry_of(function: Function) -> Function:
    """An entry for a kernel that Python calls too."""
    return entry(in_python(function))


def address_of(function: Callable[..., Any]) -> int:
    """The machine code of an entry that has been called, for `memory.call_entry`."""
    (result,) = vars(function)["dispatcher"].overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether an entry's machine code is on disk."""
    return any(_cache_folder().glob(f"*.{function.__name__}-{_cache_key(function)}.*.nbc"))


@functools.cache
def _cache_folder() -> Path:
    return user_cache("compiled")


def _cache_key(function: Callable[..., Any]) -> str:
    config = numba.config
    target = numba.__version__, config.BOUNDSCHECK, config.CPU_NAME, config.CPU_FEATURES
    return hashlib.sha256(repr((target, fingerprint(function.__module__))).encode()).hexdigest()[
        :16
    ]


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    """Names the files by our key. numba's would hold a line number and the source's path."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._key = _cache_key(function)
        self._py_file = function.__code__.co_filename  # for numba's warnings

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(_cache_folder())

    def get_source_stamp(self) -> str:
        return self._key

    def get_disambiguator(self) -> str:
        return self._key


class _DiskCache(caching.FunctionCache):  # type: ignore[misc]
    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]  # noqa: N801
        _locator_classes = (_Locator,)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's would first import all that it needs to compile: a third of a second."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
