"""numba's compiler, with a cache on disk wherever one can be kept."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

import numba
from numba.core.caching import FunctionCache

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


class _OptionalCache(FunctionCache):
    """A cache only saves time, so a full disk or another user's file must not stop the work.

    numba notices edits to a function's own file only. This key covers the files that it calls too.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        files = _files_with_loops(sys.modules[function.__module__], set())
        self._sources = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)

    def _index_key(self, sig: object, codegen: object) -> tuple[object, ...]:
        return *super()._index_key(sig, codegen), *self._sources

    def load_overload(self, sig: object, target_context: object) -> object:
        with suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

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
