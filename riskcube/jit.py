"""How every kernel is compiled.

Kernels are serial and release the GIL: Dask supplies the parallelism, and numba's own aborts
under Dask's threads. There is no fast-math, so NaN and the order of sums mean what they say.

numba's disk cache watches only the file that a kernel is written in. After editing a routine
that another file's kernel calls, delete the `__pycache__` folders.
"""

import fcntl
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from numba import njit


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "forceinline": True,
    }
    return njit(function, error_model="numpy", **options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk if there is anywhere to write."""
    try:
        compiled: Any = njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return njit(function, nogil=True, error_model="numpy")
    compile_or_load = compiled.compile

    def in_turn(signature: Any) -> Any:
        # numba numbers its cache files without a lock, so two unlike processors that share the
        # cache could each be left with the other's code. Taking turns also compiles only once.
        with ExitStack() as stack:
            with suppress(OSError):
                lock = stack.enter_context(open(f"{compiled.stats.cache_path}/kernels.lock", "a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_or_load(signature)

    compiled.compile = in_turn
    return compiled
