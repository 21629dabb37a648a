"""Compiling the filter with numba. No other package touches numba, LLVM or ctypes.

The rest of fleetfuse writes plain typed Python and marks it in one of two ways (`compiler`):

- A `@kernel` is called by other compiled code, and is usually inlined into it.
- An `@entry` is called by Python. Its machine code is kept on disk.

Compiled code allocates nothing. It works on `Record`s, which are flat blocks of memory that Python
can read too (`records`), on three-vectors that are values (`vectors`), and on views of bytes that
Python owns (`memory`). Whole rows of the covariance are single vector instructions (`simd`).

All of that leans on numba's private parts, which is why `pyproject.toml` bounds its version. To
raise the bound, run `tests/fusion` and the soak test that compares two compilations.
"""
