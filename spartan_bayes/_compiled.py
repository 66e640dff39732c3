"""numba's compiler, with a cache on disk wherever one can be kept."""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from spartan_bayes._parallel import announce_compiling
from spartan_bayes._store import Store

_Loop: TypeAlias = Callable[..., Any]  # numba, not mypy, checks the types of its calls


class _Options(TypedDict, total=False):
    fastmath: bool | set[str]
    error_model: Literal["python", "numpy"]


def _files_with_loops(module: ModuleType, found: set[Path]) -> set[Path]:
    """The module's file, and those with numba code in its package that it imports, recursively."""
    found.add(Path(inspect.getfile(module)))
    package = module.__name__.partition(".")[0]
    for value in list(vars(module).values()):
        name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
        if isinstance(name, str) and name.startswith(f"{package}.") and name in sys.modules:
            other = sys.modules[name]
            has_loops = bool({"numba", "compiled"} & vars(other).keys())
            if has_loops and Path(inspect.getfile(other)) not in found:
                _files_with_loops(other, found)
    return found


class _Entries:
    """In place of numba's index of numbered files, which two processes can leave mismatched."""

    def __init__(self, folder: str, function: Callable[..., object]) -> None:
        self._store = Store(Path(folder))
        # numba notices edits to a function's own file only. This covers the files that it calls.
        files = _files_with_loops(sys.modules[function.__module__], set())
        sources = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        self._prefix = repr((function.__module__, function.__qualname__, sources, versions))

    def load(self, key: tuple[object, ...]) -> object:
        content = self._store.load(self._prefix + repr(key))
        return None if content is None else pickle.loads(content)

    def save(self, key: tuple[object, ...], data: object) -> None:
        self._store.save(self._prefix + repr(key), dumps(data))

    def flush(self) -> None:
        """Entries never go stale, since the key covers their sources."""


class _OptionalCache(FunctionCache):
    """A cache only saves time, so a full disk or another user's file must not stop the work."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(self.cache_path, function)

    def load_overload(self, sig: object, target_context: object) -> object:
        found = super().load_overload(sig, target_context)
        if found is None:
            announce_compiling()
        return found

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(**options: Unpack[_Options]) -> Callable[[_Loop], _Loop]:
    """`numba.njit` for a loop that releases the interpreter's lock. Use it for `cache=True`."""

    def decorate(function: _Loop) -> _Loop:
        dispatcher = numba.njit(nogil=True, **options)(function)
        with suppress(RuntimeError, OSError):  # no folder to write to, or no source to read
            dispatcher._cache = _OptionalCache(function)  # type: ignore[attr-defined]
        return dispatcher

    return decorate
