"""Timing and memory, measured the same way in every benchmark."""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar
from unittest import mock

import numpy as np
from scipy.stats import norm

import spartan_bayes as sb

T = TypeVar("T")
SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def best_times(calls: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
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


def timed(call: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def in_new_process(function: Callable[..., T], *arguments: object, **environment: str) -> T:
    spawn = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, spawn) as process:
        return process.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held. Measure one thing a process."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def report_fit(label: str, fit: "sb.Fit", seconds: float) -> float:
    """Print a fit's diagnostics, and return its least bulk ESS a second."""
    summary, stats = fit.summary(), fit.idata["sample_stats"]
    diverging = int(stats["diverging"].sum()) if "diverging" in stats else 0
    ess = summary["ess_bulk"].min()
    print(
        f"{label:24} {seconds:6.1f} s  {diverging} divergences  "
        f"R-hat {summary['r_hat'].max():.3f}  "
        f"bulk ESS {ess:.0f}  tail ESS {summary['ess_tail'].min():.0f}  {ess / seconds:.1f} ESS/s",
        flush=True,
    )
    return ess / seconds


def scattered(count: int) -> dict[str, np.ndarray]:
    """Noisy values of one Spartan field, at a ninth of the cells of a square."""
    rng, side = np.random.default_rng(0), 3 * round(count**0.5)
    field = sb.simulate(sb.Spartan(20.0, 5.0, 10.0), sb.Grid((side, side)), rng)
    x, y = np.unravel_index(rng.choice(field.size, count, replace=False), field.shape)
    return {"x": x, "y": y, "z": field[x, y] + rng.normal(0, 0.3, count)}


def gaussian_crps(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    z = np.asarray((truth - mean) / sd)
    return sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


def gaussian_scores(
    truth: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    lower: np.ndarray | None = None,
    upper: np.ndarray | None = None,
) -> str:
    """The CRPS is that of a Gaussian with this mean and sd, for every package alike."""
    z = np.asarray((truth - mean) / sd)
    crps = gaussian_crps(truth, mean, sd).mean()
    is_covered = np.abs(z) <= 1.96 if lower is None else (lower <= truth) & (truth <= upper)
    rmse = np.sqrt(np.mean((truth - mean) ** 2))
    return f"RMSE {rmse:.4g}  CRPS {crps:.4g}  coverage {np.mean(is_covered):.1%}"


def run_parts(
    description: str | None, parts: Mapping[str, Callable[[argparse.Namespace], None]]
) -> None:
    """Run the part named on the command line. It gets the options `quick` and `data`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--data", type=Path, default=SHARED_DATA, help="folder of the data sets")
    options = parser.parse_args()
    parts[options.part](options)
