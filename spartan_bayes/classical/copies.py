"""Telling rows that are listed twice from readings that tie by rounding or at a limit.

An occasion is a group of rows that agree in their place and in all else but the value.
"""

import numpy as np
from scipy.special import bdtrc

from spartan_bayes.solvers.pooling import Repeats

# A value that this share of all readings have is no coincidence anywhere, like zero rainfall.
_COMMON_SHARE = 0.05
# Ties are copies if rounding would give so many with at most this chance, and explains few of them.
_CHANCE, _EXPLAINED_SHARE = 0.01, 0.2


def find_originals(occasions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the one that it is a copy of, or else itself. Occasions count up from zero."""
    own, readings = np.arange(len(values)), Repeats(np.column_stack([occasions, values]))
    if not readings.exist:
        return own
    listings, (occasions, values) = np.bincount(readings.site_of), readings.sites.T
    is_usual = _is_piled_up(values, listings) | _is_rounder(values)
    if not _beyond_chance(occasions, values, np.where(is_usual, 1, listings)):
        return own
    # Where no two readings of an occasion differ, there is no sign of any honest repeat.
    is_copied = ~is_usual | (len(listings) == occasions.max() + 1)
    return np.where(is_copied[readings.site_of], readings.first_rows[readings.site_of], own)


def _is_piled_up(values: np.ndarray, listings: np.ndarray) -> np.ndarray:
    """Marks values that are common, that tie again and again, or that may be a limit at an end."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_piled_up = counts >= max(3, _COMMON_SHARE * len(values))
    is_piled_up |= np.bincount(which, listings > 1) >= 3
    is_piled_up[[0, -1]] = True
    return is_piled_up[which]


def _is_rounder(values: np.ndarray) -> np.ndarray:
    """Marks values with two decimals fewer than the rest, as from a station that rounds more."""
    return _is_multiple(values, 100 * _decimal_step(values))


def _beyond_chance(occasions: np.ndarray, values: np.ndarray, listings: np.ndarray) -> bool:
    """Whether far more pairs of rows tie within occasions than rounding would make."""
    order = np.lexsort((values, occasions))
    occasions, values, listings = occasions[order].astype(int), values[order], listings[order]
    sizes = np.bincount(occasions, listings)
    tied, pairs = _pairs(listings), _pairs(sizes)
    if tied == 0:
        return False
    is_beside = np.diff(occasions) == 0
    gaps = np.diff(values)[is_beside]
    step = max(_decimal_step(values), _least_step(gaps), _least_step(np.diff(np.unique(values))))
    scatter = values.std() / 2
    if gaps.size:
        means = np.bincount(occasions, listings * values) / sizes
        scatter = np.sqrt(listings @ (values - means[occasions]) ** 2 / np.sum(sizes - 1))
    # Rounding that makes ties makes as many pairs that are a step or two apart.
    near = np.sum((listings[1:] * listings[:-1])[is_beside][gaps < 2.5 * step])
    chance = max(step / scatter, near / pairs, 3 * _ties_between(values, listings, tied, pairs))
    return chance * pairs <= _EXPLAINED_SHARE * tied and bdtrc(tied - 1, pairs, chance) < _CHANCE


def _ties_between(values: np.ndarray, listings: np.ndarray, tied: int, pairs: int) -> float:
    """The share of ties among pairs from different occasions. Within one they are likelier."""
    of_each_value = np.bincount(np.unique(values, return_inverse=True)[1], listings)
    return (_pairs(of_each_value) - tied) / max(_pairs(listings.sum()) - pairs, 1)


def _pairs(counts: np.ndarray) -> int:
    return int(np.sum(counts * (counts - 1)) // 2)


def _decimal_step(values: np.ndarray) -> float:
    """The unit of the last decimal place in use, among the first nine digits."""
    steps = 10.0 ** (np.floor(np.log10(np.abs(values).max())) - np.arange(9))
    return float(next((step for step in steps if _is_multiple(values, step).all()), steps[-1]))


def _is_multiple(values: np.ndarray, step: float) -> np.ndarray:
    return np.abs(values / step - np.rint(values / step)) < 1e-5


def _least_step(gaps: np.ndarray) -> float:
    """The least gap, if it recurs, as it does when readings were rounded in other units."""
    return float(gaps.min()) if np.sum(gaps <= 1.001 * gaps.min(initial=np.inf)) > 1 else 0.0
