"""Work shared among threads, and its progress."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import LibController, ThreadpoolController
from tqdm.auto import tqdm

A = TypeVar("A")
B = TypeVar("B")


_THREAD = threading.local()
_shows_set_up = ContextVar("shows_set_up", default=False)


def stop_if_cancelled() -> None:
    """Call now and then in a long item of `thread_map`, which Ctrl-C cannot reach otherwise."""
    if (cancelled := getattr(_THREAD, "cancelled", None)) and cancelled.is_set():
        raise CancelledError


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneBlasThread(ContextDecorator):
    """The setting is global, so the first thread to enter makes it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = [library.get_num_threads() for library in _blas_libraries()]
                self._set([1] * len(self._before))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._set(self._before)

    @staticmethod
    def _set(counts: list[int]) -> None:
        for library, count in zip(_blas_libraries(), counts, strict=True):
            library.set_num_threads(count)
            # From threadpoolctl 3.8, other threads' settings are ignored until this one lets go.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


_ONE_BLAS_THREAD = _OneBlasThread()


def one_blas_thread() -> _OneBlasThread:
    return _ONE_BLAS_THREAD


def thread_map(
    function: Callable[[A], B],
    items: Iterable[A],
    bar: tqdm | None = None,
    workers: int | None = None,
) -> list[B]:
    """Map in float64 over threads that have one BLAS thread each, advancing `bar` by one an item.

    An error or Ctrl-C cancels the items that have not begun.
    """
    items = list(items)

    def run(item: A) -> B:
        with jax.enable_x64(True):
            result = function(item)
        if bar is not None:
            bar.update()
        return result

    cancelled = threading.Event()

    def watch() -> None:
        _THREAD.cancelled = cancelled

    if len(items) <= 1:
        return [run(item) for item in items]
    with one_blas_thread():
        pool = ThreadPoolExecutor(min(workers or cores(), len(items)), initializer=watch)
        try:
            return list(pool.map(run, items))
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


def progress_bar(label: str, total: int | None, show: bool, delay: float = 1.0) -> tqdm:
    """A bar on standard error that appears only if the work lasts `delay` seconds."""
    return tqdm(desc=label, total=total, disable=not show, delay=delay, mininterval=0.5)


@contextmanager
def showing_set_up(show: bool) -> Iterator[None]:
    """Let `set_up_bar` appear. Its callers lie many layers below the one that knows whether to."""
    token = _shows_set_up.set(show)
    try:
        yield
    finally:
        _shows_set_up.reset(token)


def set_up_bar(label: str, total: int) -> tqdm:
    return progress_bar(label, total, _shows_set_up.get())
