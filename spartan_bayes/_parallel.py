"""Work shared among threads, and its progress."""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # a text bar serves a notebook too
    from tqdm.auto import tqdm

A = TypeVar("A")
B = TypeVar("B")


_THREAD = threading.local()


def stop_if_cancelled() -> None:
    """Call now and then in a long item of `thread_map`, which Ctrl-C cannot reach otherwise."""
    if (cancelled := getattr(_THREAD, "cancelled", None)) and cancelled.is_set():
        raise CancelledError


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield


def thread_map(
    function: Callable[[A], B], items: Iterable[A], bar: Any = None, workers: int | None = None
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
