"""Processes that take turns on the machine, so that its changing speed hits them all alike."""

import contextlib
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")
Span = tuple[float, float]  # on the monotonic clock, which all processes share

_TURN_SECONDS = 0.25


def spanned(call: Callable[[], T]) -> tuple[T, Span]:
    start = time.monotonic()
    return call(), (start, time.monotonic())


def take_turns(processes: Sequence[subprocess.Popen]) -> list[list[Span]]:
    """Let one run at a time, with the others stopped, until all end. Gives each one's turns."""
    turns: list[list[Span]] = [[] for _ in processes]
    try:
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        while any(process.poll() is None for process in processes):
            for process, own in zip(processes, turns, strict=True):
                own.append(spanned(lambda process=process: _run_a_turn(process))[1])
    finally:
        for process in processes:
            process.kill()
    return turns


def seconds_running(span: Span, turns: Sequence[Span]) -> float:
    return sum(max(min(span[1], stop) - max(span[0], start), 0.0) for start, stop in turns)


def _run_a_turn(process: subprocess.Popen) -> None:
    process.send_signal(signal.SIGCONT)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(_TURN_SECONDS)
    process.send_signal(signal.SIGSTOP)
