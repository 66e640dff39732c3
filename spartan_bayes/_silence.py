"""Silencing a library's warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. It hides other threads' warnings,
and two threads that overlap in it leave each other's filters in force for good.
"""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import cast


class _Pattern:
    """Stands for a filter's regular expression. It matches nothing until `match` is set."""

    match: Callable[[str], object] = re.compile("(?!)").match


class _ThreadPattern(_Pattern, threading.local):
    """Each thread has its own `match`."""


@contextmanager
def silenced(
    category: type[Warning] = Warning, message: str = "", *, in_every_thread: bool = False
) -> Iterator[None]:
    """Ignore this thread's warnings of `category` that start with `message`."""
    pattern = _Pattern() if in_every_thread else _ThreadPattern()
    pattern.match = re.compile(re.escape(message)).match
    entry = ("ignore", pattern, category, None, 0)
    filters = cast(list[tuple[object, ...]], warnings.filters)  # a list, declared read-only
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # A library may have copied the filters meanwhile.
        with suppress(ValueError):
            filters.remove(entry)
