"""A numba pipeline for kernels that stops at LLVM's intermediate code.

numba optimises every function, together with all that it calls, and makes machine code of it. A
kernel five calls deep is so compiled six times. With this pipeline only the entry does that work.
"""

from typing import Any

from numba.core import codegen, compiler


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """It can be linked into another, and cannot be run."""

    def _optimize_final_module(self) -> None:
        pass  # left to the library that it is linked into

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Deferred(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = state.flags.no_cpython_wrapper = True
        result = super().compile_extra(function)
        # numba finds a callee by its entry point. Any built-in method that is unique will do.
        key = object().__sizeof__
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)
