"""numba's compiler, with a cache on disk wherever one can be kept."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache only saves time, so a full disk or another user's file must not stop the work."""

    def load_overload(self, sig: object, target_context: object) -> object:
        with suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`numba.njit` for a loop that releases the interpreter's lock. Use it for `cache=True`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        dispatcher = numba.njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # numba found no folder that it may write to
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return decorate
