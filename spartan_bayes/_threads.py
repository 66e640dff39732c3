"""A thread pool for compiled loops that release the interpreter's lock.

numba's own parallel layer cannot be entered from several threads, and chains run in threads.
"""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numba

T = TypeVar("T")


def map_slices(function: Callable[[slice], T], count: int, size: int) -> Iterator[T]:
    """Yield `function` of consecutive slices of `range(count)`, in order.

    The slices don't depend on the number of threads, so neither does any sum over them. Only a
    few are under way at once, which bounds memory and lets Ctrl-C through. `function` must not
    call `map_slices`.
    """
    slices = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    threads = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    if len(slices) < 2 or threads < 2:
        yield from map(function, slices)
        return
    pool = _pool(os.getpid(), threads)
    under_way: deque[Future[T]] = deque()
    try:
        for part in slices:
            under_way.append(pool.submit(function, part))
            if len(under_way) > 2 * threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        # The slices may read buffers that die with the caller, so none may outlive it.
        for future in [future for future in under_way if not future.cancel()]:
            future.exception()


def run_slices(function: Callable[[slice], object], count: int, size: int) -> None:
    """`map_slices` for a function that writes its own results."""
    deque(map_slices(function, count, size), maxlen=0)


def run_halves(function: Callable[[slice], object], count: int) -> None:
    """For work of a millisecond, where waking a thread shows: this one does the first half."""
    threads, half = numba.config.NUMBA_NUM_THREADS, -(-count // 2)  # type: ignore[attr-defined]
    if count < 2 or threads < 2:
        function(slice(0, count))
        return
    second = _pool(os.getpid(), threads).submit(function, slice(half, count))
    try:
        function(slice(0, half))
    finally:
        second.exception()  # it may read buffers that die with the caller
    second.result()


@functools.cache
def _pool(_process: int, threads: int) -> ThreadPoolExecutor:
    """One pool a process: threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="spartan-bayes")
