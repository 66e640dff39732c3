"""Quantiles and chances of a new observation, where noise that is not Gaussian meets a mixture.

The draws are dealt into a few groups with like parameters. A group's cdf given eta is tabulated
once for the whole map, and its Gaussians at a target are gathered on a short lattice of eta. The
chances are right to 0.005. Values are on the scale of the link throughout.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._threads import map_slices
from spartan_bayes._types import Draws, Values
from spartan_bayes.model.draws import each_draw

_GROUPS, _BINS = 8, 56
_REACH = 4.8  # of a Gaussian, in sds
# The table's columns are even in r / (_BEND + |r|), for r in widths of the noise.
_COLUMNS, _BEND = 193, 2.5
_ETA_STEP, _ETA_ROWS = 0.2, 401
_TARGETS_A_TASK = 256


@dataclass(frozen=True)
class Noise:
    """A response about eta, on the scale of the link.

    Attributes:
        cdf: From values, eta and the parameters. At minus infinity it is the chance of zero.
        frame: From eta and the parameters, to the rough centre and width of the values.
        anchor: A typical eta; or None if eta only shifts the values.
    """

    cdf: Callable[[np.ndarray, np.ndarray, Values], np.ndarray]
    frame: Callable[[np.ndarray, Values], tuple[np.ndarray, np.ndarray]]
    anchor: float | None


class NewObservations:
    """For some draws of the noise's parameters, of which the first sets its size."""

    def __init__(self, noise: Noise, draws: Draws) -> None:
        first, last = (list(draws.values())[at] for at in (0, -1))
        order = np.argsort(first, kind="stable")
        groups = np.array_split(order, min(_GROUPS, len(order)))
        self._noise, self._group = noise, np.empty(len(order), np.int64)
        # Each member has the mean parameters of an equal share of its group.
        self._members: list[Sequence[Values]] = []
        for number, group in enumerate(groups):
            count = min(len(group), 16 if noise.anchor is None else 4)
            ranked = np.repeat(group[np.argsort(last[group], kind="stable")], count)
            means = {name: x[ranked].reshape(count, -1).mean(axis=1) for name, x in draws.items()}
            self._members.append(each_draw(means))
            self._group[group] = number
        rows = 2 if noise.anchor is None else _ETA_ROWS
        self._eta = (noise.anchor or 0.0) + _ETA_STEP * (np.arange(rows) - rows // 2)
        self._cdf = np.empty((len(groups), rows, _COLUMNS))
        self._frames, self._is_filled = np.empty((len(groups), rows, 2)), np.zeros(rows, bool)

    def summarise(
        self, mean: np.ndarray, variance: np.ndarray, levels: np.ndarray, thresholds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles and the cdf, a row for each level or threshold and a column a target."""
        sd = np.sqrt(variance)
        self._fill((mean - _REACH * sd).min(axis=0), (mean + _REACH * sd).max(axis=0))
        table = self._group, self._eta[0], self._cdf, self._frames

        def of_some(at: slice) -> np.ndarray:
            return _summarise(mean[:, at].T.copy(), sd[:, at].T.copy(), *table, levels, thresholds)

        found = np.hstack(list(map_slices(of_some, mean.shape[1], _TARGETS_A_TASK)))
        return found[: len(levels)], found[len(levels) :]

    def _fill(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        """Only the rows of the table that some target reaches."""
        margin = 0.1 * np.nan_to_num(highest - lowest) + 2 * _ETA_STEP
        ends = (
            np.nanmin(lowest - margin, initial=np.inf),
            np.nanmax(highest + margin, initial=-np.inf),
        )
        first, last = np.searchsorted(self._eta, ends)
        rows = np.arange(max(min(first, len(self._eta) - 2), 0), min(max(last, 2), len(self._eta)))
        if not (rows := rows[~self._is_filled[rows]]).size:
            return
        eta, x = self._eta[rows, None], np.linspace(-1, 1, _COLUMNS)[:-1]
        with np.errstate(divide="ignore"):
            widths = _BEND * x / (1 - np.abs(x))

        def fill_group(at: slice) -> None:
            members = self._members[at.start]
            centre, width = self._noise.frame(eta, members[len(members) // 2])
            with np.errstate(over="ignore", divide="ignore"):
                each = [self._noise.cdf(centre + width * widths, eta, own) for own in members]
            self._cdf[at, rows, :-1], self._cdf[at, rows, -1] = np.mean(each, axis=0), 1.0
            self._frames[at, rows] = np.hstack([centre - eta, width + 0 * eta])

        list(map_slices(fill_group, len(self._members), 1))
        self._is_filled[rows] = True


@compiled(error_model="numpy")
def _gather(
    mean: np.ndarray, sd: np.ndarray, group: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Fill each group's weights on its lattice, and return where the first starts, and its step.

    The groups' lattices are staggered, so that together they resolve noise narrower than a step.
    """
    low, high = np.min(mean - _REACH * sd), np.max(mean + _REACH * sd)
    size = max((high - low) / (_BINS - 3), 1e-14 * abs(low), 1e-300)
    weights[:] = 0.0
    for draw in range(len(mean)):
        own, spread = weights[group[draw]], sd[draw] / size
        place = min((mean[draw] - low) / size + 1 - _stagger(group[draw]), _BINS - 1.5)
        if spread < 0.6:
            for point in (place - spread, place + spread):
                at = min(max(int(point), 0), _BINS - 2)
                own[at] += (at + 1 - point) / 2
                own[at + 1] += (point - at) / 2
            continue
        first = max(math.ceil(place - _REACH * spread - 0.5), 0)
        z, step = (first - place) / spread, 1 / spread
        height = math.exp(-0.5 * z * z) * step * 0.3989422804014327
        ratio, shrink = math.exp(-step * (z + step / 2)), math.exp(-step * step)
        for at in range(first, min(int(place + _REACH * spread + 1.5), _BINS)):
            own[at] += height
            height, ratio = height * ratio, ratio * shrink
    weights /= weights.sum()
    return low - size, size


@compiled()
def _stagger(group: int) -> float:
    return (group * 3 % _GROUPS) / _GROUPS


@compiled(error_model="numpy")
def _cdf_at(value: float, points: np.ndarray, rows: np.ndarray, cdf: np.ndarray) -> float:
    total = 0.0
    for at in range(len(rows)):
        r = min(max((value - points[at, 0]) * points[at, 1], -1e15), 1e15)
        place = (r / (_BEND + abs(r)) + 1) * ((_COLUMNS - 1) / 2)
        column = min(int(place), _COLUMNS - 2)
        share, cell = place - column, rows[at] + column
        total += points[at, 2] * (cdf[cell] + share * (cdf[cell + 1] - cdf[cell]))
        cell += _COLUMNS
        total += points[at, 3] * (cdf[cell] + share * (cdf[cell + 1] - cdf[cell]))
    return total


@compiled(error_model="numpy")
def _quantile(
    level: float, start: float, spread: float, points: np.ndarray, rows: np.ndarray, cdf: np.ndarray
) -> float:
    """The secant method on the logit of the cdf, with longer strides until it has a bracket."""
    goal = math.log(level / (1 - level))
    low, high, stride = -math.inf, math.inf, spread
    value, before, gap_before = start + 0.55 * goal * spread, 0.0, 0.0
    for attempt in range(200):
        chance = min(max(_cdf_at(value, points, rows, cdf), 1e-15), 1 - 1e-15)
        gap = math.log(chance / (1 - chance)) - goal
        low, high = (low, value) if gap > 0 else (value, high)
        step = -gap * ((value - before) / (gap - gap_before) if attempt else 0.45 * spread)
        if attempt and abs(gap) < 3e-3 and low <= value + step <= high:
            return value + step
        if high - low < 1e-9 * spread:
            break
        before, gap_before, stride = value, gap, 2 * stride
        if abs(step) < stride and low < value + step < high and attempt % 8 < 7:
            value += step
        elif high - low < math.inf:
            value = (low + high) / 2
        else:
            value -= math.copysign(stride, gap)
    return value


@compiled(error_model="numpy")
def _summarise(
    mean: np.ndarray,
    sd: np.ndarray,
    group: np.ndarray,
    first_eta: float,
    cdf: np.ndarray,
    frames: np.ndarray,
    levels: np.ndarray,
    thresholds: np.ndarray,
) -> np.ndarray:
    found = np.full((len(levels) + len(thresholds), len(mean)), np.nan)
    groups, height, flat = len(cdf), cdf.shape[1], cdf.ravel()
    weights, rows = np.empty((groups, _BINS)), np.empty(groups * _BINS, np.int64)
    # The centre and the inverse width of the noise, and the weights of two rows of the table.
    points = np.empty((groups * _BINS, 4))
    for target in range(len(mean)):
        if not math.isfinite(mean[target].sum() + sd[target].sum()):
            continue
        low, size = _gather(mean[target], sd[target], group, weights)
        count, first, second = 0, 0.0, 0.0
        for own in range(groups):
            for at in range(_BINS):
                weight = weights[own, at]
                if abs(weight) < 1e-9:
                    continue
                eta = low + (at + _stagger(own)) * size
                place = min(max((eta - first_eta) / _ETA_STEP, 0.0), height - 1.0)
                row = min(int(place), height - 2)
                share = place - row
                centre = eta + frames[own, row, 0] * (1 - share) + frames[own, row + 1, 0] * share
                width = frames[own, row, 1] * (1 - share) + frames[own, row + 1, 1] * share
                points[count, 0], points[count, 1] = centre, 1 / width
                points[count, 2], points[count, 3] = weight * (1 - share), weight * share
                rows[count], count = (own * height + row) * _COLUMNS, count + 1
                first += weight * (centre - low)
                second += weight * ((centre - low) ** 2 + width**2)
        spread, used = math.sqrt(abs(second - first**2)), rows[:count]
        of_zero = _cdf_at(-math.inf, points, used, flat)
        for index, level in enumerate(levels):
            found[index, target] = -math.inf
            if level > of_zero:
                found[index, target] = _quantile(level, low + first, spread, points, used, flat)
        for index, threshold in enumerate(thresholds):
            chance = _cdf_at(threshold, points, used, flat)
            found[len(levels) + index, target] = min(max(chance, 0.0), 1.0)
    return found
