"""How every kernel is compiled.

Kernels are serial and release the GIL: Dask supplies the parallelism, and numba's own aborts
under Dask's threads. There is no fast-math, so NaN and the order of sums mean what they say.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit

from riskcube.kernel_cache import KernelCache, remember_source


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "forceinline": True,
    }
    remember_source(function)
    return njit(function, error_model="numpy", **options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk if there is anywhere to write."""
    remember_source(function)
    compiled: Any = njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError, OSError):  # numba found no such place
        compiled._cache = KernelCache(function)
        compiled.compile = compiled._cache.in_turn(compiled.compile)
    return compiled
