"""Compiled kernels on disk, used only by the source and the libraries that made them.

numba's own cache watches just the file that a kernel is written in, numbers its files without a
lock, and fails on a full disk or a damaged file. Here the worst outcome is a compilation.
"""

import fcntl
import hashlib
import inspect
import os
import pickle
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import IO, Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from riskcube.provenance import source_digest, source_files
from riskcube.store.folder import Folder, StorageError, digest

TURN_SECONDS = 60.0  # how long to wait for another process that is compiling

_COMPILES = re.compile(rb"^(from|import) (numba|llvmlite|riskcube\.jit)\b", re.MULTILINE)
_COMPILED_SOURCE = source_digest(
    path for path in source_files("riskcube") if _COMPILES.search(path.read_bytes())
)
_sources: dict[Callable[..., Any], str] = {}


def remember_source(function: Callable[..., Any]) -> None:
    """Note what the function's file holds as it is imported; an upgrade may change it later."""
    with suppress(OSError):
        _sources[function] = source_digest([Path(inspect.getfile(function))])


class KernelCache(FunctionCache):
    """numba's serialising, over files of our own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if shared := vars(numba.config)["CACHE_DIR"]:  # one folder for all copies of this source
            with suppress(OSError):
                os.makedirs(folder := f"{shared}/riskcube-{_COMPILED_SOURCE[:16]}", exist_ok=True)
                self._cache_path = folder
        stem = self._impl.filename_base
        self._cache_file = _Files(Folder.at(self.cache_path), stem, function)
        self._lock = f"{self.cache_path}/{stem}.lock"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError, StorageError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, StorageError):
            super().save_overload(sig, data)

    def in_turn(self, compile_or_load: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Workers that start together take turns, so that one compiles and the others load."""

        def taking_turns(signature: Any) -> Any:
            with ExitStack() as stack:
                with suppress(OSError):
                    _await_turn(stack.enter_context(open(self._lock, "a")))
                return compile_or_load(signature)

        return taking_turns


def _await_turn(lock: IO[str]) -> None:
    """Its holder may have frozen, and going ahead without the lock is safe."""
    deadline = time.monotonic() + TURN_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(0.05)


class _Files:
    """One file for each signature and processor: a checksum of stamp and code, then the code."""

    def __init__(self, folder: Folder, stem: str, function: Callable[..., Any]) -> None:
        self._folder, self._stem, self._function = folder, stem, function

    def _name(self, key: tuple[Any, ...]) -> str:
        signature, processor = key[:2]
        return f"{self._stem}.{digest(repr((signature, processor)).encode())[:16]}.nbc"

    def _seal(self, code: bytes) -> bytes:
        libraries = [library.__version__ for library in (numba, llvmlite, np)]
        stamp = [_COMPILED_SOURCE, *libraries, *_ingredients(self._function, set())]
        return hashlib.sha256(repr(stamp).encode() + code).digest()

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        code = dumps((key[:2], compiled))
        self._folder.write(self._name(key), self._seal(code), code)

    def load(self, key: tuple[Any, ...]) -> Any:
        content = self._folder.read(self._name(key)) or b""
        seal, code = content[:32], content[32:]
        if seal != self._seal(code):
            return None
        made_for, compiled = pickle.loads(code)
        return compiled if made_for == key[:2] else None

    def flush(self) -> None:
        """Nothing out of date is ever loaded, so there is nothing to forget."""


def _ingredients(function: Callable[..., Any], seen: set[Any]) -> Iterator[str]:
    """The source of a function and of those it calls, and the constants that numba freezes in."""
    seen.add(function)
    yield _sources.get(function, "")
    names = sorted(set(_names(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [vars(value) for value in values if isinstance(value, ModuleType)]
    values += [module[name] for module in modules for name in names if name in module]
    for value in (*values, *(cell.cell_contents for cell in function.__closure__ or ())):
        called = getattr(value, "py_func", None)
        if called is None:
            yield _constant(value)
        elif called not in seen:
            yield from _ingredients(called, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _constant(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {digest(value.tobytes())}"
    if isinstance(value, tuple):
        return repr([_constant(item) for item in value])
    if isinstance(value, type):  # an enumeration's values, or a named tuple's fields
        return repr([getattr(value, name, None) for name in ("__members__", "_fields")])
    return repr(value) if isinstance(value, (int, float, complex, str, np.generic)) else ""
