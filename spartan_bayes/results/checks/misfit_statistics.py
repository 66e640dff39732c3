"""Tests of whether innovations are independent standard normals, and by how much they are not."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from spartan_bayes.results.checks.innovations import Innovations
from spartan_bayes.results.checks.walk import Walk

FEWEST_SCORES = 20
# A misfit matters from these sizes. Errors 1.25 times too large leave 95% intervals covering 88%,
# and so do those of the worse part, where two parts differ by a factor of 1.6.
_LEAST_RATIO_TO_MODEL, _LEAST_RATIO_OF_PARTS, _LEAST_SKEWNESS = 1.25, 1.6, 0.5
_MOST_RATIO_OF_RIVAL = 0.95
_FIRST_OCTAVE, _MOST_OCTAVES_A_BAND = 16, 3
_FEWEST_A_PART, _MOST_HALVINGS = 20, 4


class Evidence(NamedTuple):
    """Against the model. A misfit too small to matter has a `p_value` of one.

    Attributes:
        size: A skewness, or a ratio of sds.
        lags: The least and the greatest distance to which it applies, if not to all.
    """

    p_value: float
    size: float
    lags: tuple[float, float] | None = None


def of_poor_predictions(walk: Walk, found: Innovations) -> Evidence:
    """The rival's errors over the model's, in the band of lags where it most clearly wins."""
    return _in_clearest_band(walk, functools.partial(_against_the_rival, found))


def of_large_errors(walk: Walk, found: Innovations) -> Evidence:
    """The errors' sd over the model's, in the band of lags where it is most clearly above one."""
    return _in_clearest_band(walk, functools.partial(_against_the_model, special.chdtrc, found))


def of_small_errors(walk: Walk, found: Innovations) -> Evidence:
    """Likewise, below one."""
    return _in_clearest_band(walk, functools.partial(_against_the_model, special.chdtr, found))


def of_skew(walk: Walk, found: Innovations) -> Evidence:
    """The errors' skewness, by the test of D'Agostino (1970)."""
    scores = _evened(walk, found)
    n, gaps = len(scores), scores - scores.mean()
    skewness = float(np.mean(gaps**3) / np.mean(gaps**2) ** 1.5)
    standard = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    kurtosis = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / (n - 2) / (n + 5) / (n + 7) / (n + 9)
    shape = np.sqrt(2 * (kurtosis - 1)) - 1
    normal = np.arcsinh(standard * np.sqrt((shape - 1) / 2)) / np.sqrt(np.log(shape) / 2)
    matters = abs(skewness) >= _LEAST_SKEWNESS
    return Evidence(2 * special.ndtr(-abs(normal)) if matters else 1.0, skewness)


def by_level(walk: Walk, found: Innovations) -> Evidence:
    """The errors' size in the highest third of the predictions over that in the lowest."""
    sizes = np.abs(_evened(walk, found))[np.argsort(found.predicted[1:], kind="stable")]
    count, correlation = len(sizes), np.corrcoef(sizes, np.arange(len(sizes)))[0, 1]
    p_value = special.betainc(count / 2 - 1, 0.5, 1 - correlation**2)
    ratio = float(sizes[-(count // 3) :].mean() / sizes[: count // 3].mean())
    return _if_ratio_matters(Evidence(p_value, ratio), _LEAST_RATIO_OF_PARTS)


def by_place(walk: Walk, found: Innovations) -> Evidence:
    """The errors' size in the roughest part of the region over that in the calmest (Levene)."""
    count = len(walk.spacing) - 1
    sizes = np.abs(_evened(walk, found))[:count]
    parts = [sizes[part] for part in _equal_parts(walk.points[1 : count + 1])]
    within = sum(len(part) * part.var() for part in parts) / (count * sizes.var())
    p_value = special.betainc((count - len(parts)) / 2, (len(parts) - 1) / 2, min(within, 1.0))
    means = [part.mean() for part in parts]
    ratio = float(max(means) / min(means))
    return _if_ratio_matters(Evidence(p_value, ratio), _LEAST_RATIO_OF_PARTS)


def _against_the_model(tail: np.ufunc, found: Innovations, band: slice) -> Evidence:
    count, squares = band.stop - band.start, np.sum(found.scores[band] ** 2)
    p_value = 2 * tail(count, squares)  # the two tails share one test's level
    ratio = float(np.sqrt(squares / count))
    return _if_ratio_matters(Evidence(p_value, ratio), _LEAST_RATIO_TO_MODEL)


def _against_the_rival(found: Innovations, band: slice) -> Evidence:
    """Under the model, how the rival's prediction differs says nothing of the error."""
    own, rival = found.scores[band], found.rival_scores[band]
    ratio = float(np.linalg.norm(rival) / np.linalg.norm(own))
    if not ratio <= _MOST_RATIO_OF_RIVAL:
        return Evidence(1.0, ratio)
    # Errors that are merely larger than the model says are another test's finding.
    sd = max(1.0, np.sqrt(np.mean(own**2))) * np.linalg.norm(own - rival)
    return Evidence(special.ndtr(-(own @ (own - rival)) / sd), ratio)


def _in_clearest_band(walk: Walk, test: Callable[[slice], Evidence]) -> Evidence:
    edges = _octaves(len(walk.spacing))
    bands = [
        slice(start, stop)
        for at, start in enumerate(edges)
        for stop in edges[at + 1 : at + 1 + _MOST_OCTAVES_A_BAND]
    ]
    band = min(bands, key=lambda band: test(band).p_value)
    p_value, size, _ = test(band)
    lags = float(walk.spacing[band.stop - 1]), float(walk.spacing[band.start])
    return Evidence(min(len(bands) * p_value, 1.0), size, lags)


def _if_ratio_matters(evidence: Evidence, least: float) -> Evidence:
    return evidence._replace(p_value=1.0) if 1 / least < evidence.size < least else evidence


def _octaves(sites: int) -> list[int]:
    """Steps that double, up to `sites`. The very first step has nothing to be predicted from."""
    doubling = _FIRST_OCTAVE * 2 ** np.arange(int(sites).bit_length())
    return [1, *doubling[1.5 * doubling <= sites].tolist(), sites]


def _evened(walk: Walk, found: Innovations) -> np.ndarray:
    """The scores but the first, scaled so that a misfit at some lags does not pass for another."""
    sites, rows = len(walk.spacing), len(walk.rows)
    edges = [1, *_octaves(sites)[3:-1], *[sites] * (min(sites, rows - sites) > FEWEST_SCORES), rows]
    octaves = [found.scores[start:stop] for start, stop in itertools.pairwise(edges)]
    return np.concatenate([each / (np.sqrt(np.mean(each**2)) or 1.0) for each in octaves])


def _equal_parts(points: np.ndarray) -> list[np.ndarray]:
    """From 2 to 16, by halving each across its longest side."""
    parts = [np.arange(len(points))]
    for _ in range(np.clip(int(np.log2(len(points) / _FEWEST_A_PART)), 1, _MOST_HALVINGS)):
        along = [points[part, np.ptp(points[part], axis=0).argmax()] for part in parts]
        lined_up = [
            part[np.argsort(x, kind="stable")] for part, x in zip(parts, along, strict=True)
        ]
        parts = [half for part in lined_up for half in np.array_split(part, 2)]
    return parts
