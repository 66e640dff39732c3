"""The one module that knows how ArviZ 0.x (InferenceData) differs from 1.x (DataTree)."""

import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from spartan_bayes._silence import silenced
from spartan_bayes.inference.arviz_import import import_arviz

# An `az.InferenceData` or an `xr.DataTree`, according to the ArviZ that is installed.
InferenceData: TypeAlias = Any


@functools.cache
def _arviz() -> ModuleType:
    return import_arviz()


def _is_legacy() -> bool:
    return _arviz().__version__.startswith("0.")


def as_idata(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    if _is_legacy():
        return _arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def convergence(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS, tail ESS and R-hat, (3, k), from draws of shape (chain, draw, k).

    A constant has converged. One chain is compared with itself, in halves.
    """
    chains, count, width = draws.shape
    result = np.array([[chains * count], [chains * count], [1.0]]).repeat(width, axis=1)
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    if not varies.any():
        return result
    draws = draws[..., varies]
    if chains == 1:
        draws = draws[:, : count // 2 * 2].reshape(2, count // 2, -1)
    if draws.shape[1] < 4:
        result[:, varies] = [[1.0], [1.0], [np.inf]]
        return result
    data, az = xr.Dataset({"x": (("chain", "draw", "k"), draws)}), _arviz()
    with silenced(), np.errstate(all="ignore"):
        tail = az.ess(data, method="tail", prob=0.05)
        found = [az.ess(data, method="bulk"), tail, az.rhat(data)]
    result[:, varies] = [each["x"].to_numpy() for each in found]
    return result


def good_k(draws: int) -> float:
    """The highest k-hat at which so many draws are reliable (Vehtari et al. 2024)."""
    return min(0.7, 1 - 1 / math.log10(max(draws, 10)))


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed log weights that sum to one along the last axis, and k-hat."""
    highest = log_weights.max(axis=-1, keepdims=True)
    rows = np.maximum(log_weights - highest, -600.0).reshape(-1, log_weights.shape[-1])
    smoothed, k_hat = rows.copy(), np.zeros(len(rows))
    # Equal weights have no tail to fit; a handful of draws has too short a one.
    tails = np.sort(rows, axis=1)[:, -max(5, int(np.sqrt(rows.shape[1]))) :]
    varies = np.ptp(tails, axis=1) > 1e-10
    if rows.shape[1] < 30:
        k_hat[np.ptp(rows, axis=1) > 1e-10] = np.inf
    elif varies.any():
        with silenced(), np.errstate(all="ignore"):
            smoothed[varies], k_hat[varies] = _psis(_psis_sign() * rows[varies])
    failed = np.isnan(smoothed).any(axis=1) | np.isnan(k_hat)
    smoothed[failed], k_hat[failed] = rows[failed], np.inf
    smoothed -= np.logaddexp.reduce(smoothed, axis=1, keepdims=True)
    return smoothed.reshape(log_weights.shape), k_hat.reshape(log_weights.shape[:-1])


def _psis(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if _is_legacy():
        return _arviz().psislw(rows)
    from arviz_stats.base import array_stats

    return array_stats.psislw(rows)


@functools.cache
def _psis_sign() -> int:
    """Some versions take log weights, and some take log likelihoods, which are their negatives."""
    smoothed = _psis(np.linspace(0.0, 1.0, 200)[None])[0][0]
    return 1 if smoothed[-1] > smoothed[0] else -1
