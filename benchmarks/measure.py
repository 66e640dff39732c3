"""Timing and memory, measured the same way in every benchmark."""

import argparse
import resource
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def best_times(calls: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Least seconds of each call, after one to warm up. They alternate, so drift hits all alike.

    A call must wait for its result (`jax.block_until_ready`).
    """
    best = dict.fromkeys(calls, float("inf"))
    for round_ in range(rounds + 1):
        for name, call in calls.items():
            seconds = timed(call)[1]
            if round_:
                best[name] = min(best[name], seconds)
    return best


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def peak_gigabytes() -> float:
    """The most memory that this process has held. Measure one thing a process."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def run_parts(description: str | None, parts: Mapping[str, Callable[[Any], None]]) -> None:
    """Run the part named on the command line. It gets the options `quick` and `data`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--data", type=Path, default=SHARED_DATA, help="folder of the data sets")
    options = parser.parse_args()
    parts[options.part](options)
