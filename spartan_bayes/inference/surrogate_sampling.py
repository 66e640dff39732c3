"""Draws from a posterior of which only tens or hundreds of gradients can be afforded.

A `Surrogate` stands in for it. Each round evaluates the posterior at some draws from a flatter
version of the surrogate. Those tell how good it was, and then improve it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from spartan_bayes._types import Draws
from spartan_bayes.inference.gaussian_fit import Frame
from spartan_bayes.inference.importance_weights import potentials_of, vectors_of
from spartan_bayes.inference.surrogate import Shape, Surrogate
from spartan_bayes.inference.target import Point
from spartan_bayes.model.engines.walkers import walked

# From vectors to their points. The potentials may be wrong by about the second argument.
Evaluate: TypeAlias = Callable[[np.ndarray, float], list[Point]]

_MOST_STEPS_UPHILL = 100
_MOST_EVALUATIONS_A_PARAMETER = 40
_WALKERS = 128
_MOST_KNOWN_NUMBERS = 3500  # values and slopes, whose covariance matrix is factorised
_MOST_NUMBERS_FOR_TRIALS = 1000
_LARGEST_ERROR = 5.0
_POWER_OF_SCOUTS, _HOPE = 0.1, 2.0
# Among more parameters there is doubt in every direction, so scouts are of no use. The few points
# would also choose a long kernel, which makes up dips between them.
_FEW_PARAMETERS, _SHAPE_FOR_MANY = 8, Shape(0.5, 0.0)


class Fitted(NamedTuple):
    """`error` is that of the potential in the last rounds, which look where least is known."""

    surrogate: Surrogate
    walkers: np.ndarray
    error: float


def ascend(evaluate: Evaluate, start: Point) -> tuple[Point, Frame]:
    """To the mode by BFGS in a trust region. The frame has the curvature that it learnt."""
    best, curvature, radius = start, np.eye(len(start.z)), 1.0
    for _ in range(_MOST_STEPS_UPHILL):
        sizes, axes = np.linalg.eigh(curvature)
        slope = best.gradient @ axes
        if np.sum(slope**2 / sizes) < 0.1 or radius < 1e-4:
            break
        stiffening = 0.0
        while np.linalg.norm(slope / (sizes + stiffening)) > radius:
            stiffening = max(1.3 * stiffening, 0.1)
        step = -axes @ (slope / (sizes + stiffening))
        pushed = curvature @ step
        foreseen = -step @ (best.gradient + pushed / 2)
        (trial,) = evaluate((best.z + step)[None], 0.01 * min(foreseen, -step @ best.gradient / 8))
        gain = best.potential - trial.potential
        if math.isfinite(gain):
            change, own = trial.gradient - best.gradient, step @ pushed
            if step @ change < 0.2 * own:  # Powell's damping keeps the curvature positive
                change += (0.2 * own - step @ change) / (own - step @ change) * (pushed - change)
            curvature += np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / own
        length = float(np.linalg.norm(step))
        radius = length / 3 if not gain > 0 else max(radius, 1.5 * length * (gain > foreseen / 2))
        best = trial if gain > 0 else best
    sizes, axes = np.linalg.eigh(curvature)
    return best, Frame(best.z, axes / np.sqrt(np.maximum(sizes, 1.0)))


def fit_surrogate(
    evaluate: Evaluate, peak: Point, frame: Frame, tolerance: float, rng: np.random.Generator
) -> Fitted:
    """The rounds stop at an error within the tolerance, or when more would be of little use."""
    dim = len(peak.z)
    most = min(_MOST_EVALUATIONS_A_PARAMETER * (dim + 2), 3 * _capacity(dim))
    size, power = 2 * max(3, math.ceil(dim / 2)), 1 / (1 + 1.5 / math.sqrt(dim))
    points, frame = _around(evaluate, peak, frame)
    walkers, errors = frame.place(rng.standard_normal((_WALKERS, dim))), [math.inf]
    shape = Shape() if dim <= _FEW_PARAMETERS else _SHAPE_FOR_MANY
    for spent in range(0, most + size, size):
        points = _worth_keeping(points)
        for _ in range(3):
            frame = frame.refitted(_in_the_bulk(points))
        # A small system can afford to try other kernels in every round.
        is_small = dim <= _FEW_PARAMETERS and len(points) * (dim + 1) <= _MOST_NUMBERS_FOR_TRIALS
        surrogate = Surrogate.through(points, frame, shape, 3 if is_small else 0)
        frame, shape = surrogate.frame, surrogate.shape
        # One round may be lucky.
        if (error := math.sqrt(np.mean(np.square(errors[-2:])))) < tolerance:
            break
        if spent < most:
            walkers = walk(surrogate, walkers, power, 10, rng)[0]
            scouts = _scouts(surrogate, walkers, rng)
            usual, known = frame.standard(walkers[: 3 * size]), np.vstack([surrogate.knots, scouts])
            chosen = np.vstack([scouts, _least_known(usual, known, size - len(scouts))])
            foreseen, new = surrogate(chosen)[0], evaluate(frame.place(chosen), 0.0)
            errors.append(_error(foreseen, potentials_of(new), power))
            points, walkers = points + new, rng.permutation(walkers)
            if foreseen.min() < potentials_of(points).min() - _LARGEST_ERROR:  # a made-up dip
                bulk = vectors_of(_in_the_bulk(points))
                shape, walkers = shape.shortened(), rng.choice(bulk, _WALKERS)
    return Fitted(surrogate, walkers, min(error, float(np.median(errors[-5:]))))


def walk(
    surrogate: Surrogate, z: np.ndarray, power: float, turns: int, rng: np.random.Generator
) -> tuple[np.ndarray, Draws]:
    """On the surrogate's density to a power, from each row of `z`."""
    x, stats = walked(surrogate, surrogate.frame.standard(z), power, turns, rng)
    return surrogate.frame.place(x), stats


def _around(evaluate: Evaluate, peak: Point, frame: Frame) -> tuple[list[Point], Frame]:
    """A point an sd away along each axis, and the curvature that their gradients show."""
    for _ in range(3):
        beside = evaluate(peak.z + frame.root.T, 0.0)
        rows = [
            (point.gradient - peak.gradient) @ frame.root if point.potential < np.inf else 9 * unit
            for point, unit in zip(beside, np.eye(len(beside)), strict=True)
        ]
        sizes, axes = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2)
        frame = Frame(peak.z, frame.root @ axes / np.sqrt(np.maximum(sizes, 0.25)))
        if sizes.max() < 9:
            break
    return [peak, *beside], frame


def _worth_keeping(points: list[Point]) -> list[Point]:
    """The newest, since only a high point can mend a dip that the surrogate made up."""
    dim, least = len(points[0].z), potentials_of(points).min()
    return [p for p in points if p.potential < least + dim + 200][-_capacity(dim) :]


def _capacity(dim: int) -> int:
    return _MOST_KNOWN_NUMBERS // (dim + 1)


def _in_the_bulk(points: list[Point]) -> list[Point]:
    """A few are taken however high they are."""
    points = sorted(points, key=lambda point: point.potential)
    dim, heights = len(points[0].z), potentials_of(points) - points[0].potential
    return points[: max(int(np.sum(heights < dim + 5)), dim + 1)]


def _scouts(surrogate: Surrogate, walkers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where the most mass may be unknown. The surrogate's own draws stop short of a long ridge."""
    if walkers.shape[1] > _FEW_PARAMETERS:
        return walkers[:0]
    x = surrogate.frame.standard(walk(surrogate, walkers, _POWER_OF_SCOUTS, 5, rng)[0])
    doubt = surrogate.doubt(x)
    hopes = _HOPE * doubt + np.log(doubt) - surrogate(x)[0]
    best = x[np.argsort(-hopes, kind="stable")[:8]]
    return np.vstack([best[:1], _least_known(best, np.vstack([surrogate.knots, best[:1]]), 1)])


def _least_known(candidates: np.ndarray, knots: np.ndarray, count: int) -> np.ndarray:
    gaps, chosen = np.linalg.norm(candidates[:, None] - knots, axis=2).min(axis=1), []
    for _ in range(count):
        chosen.append(candidates[np.argmax(gaps)])
        gaps = np.minimum(gaps, np.linalg.norm(candidates - chosen[-1], axis=1))
    return np.array(chosen)


def _error(foreseen: np.ndarray, found: np.ndarray, power: float) -> float:
    """Weights undo the flattening, for whichever of the two gives a point the more mass."""
    errors = np.clip(found - foreseen, -_LARGEST_ERROR, _LARGEST_ERROR)
    log_weights = power * foreseen - np.minimum(foreseen, foreseen + errors)
    weights = np.exp(log_weights - log_weights.max())
    return math.sqrt(np.average(errors**2, weights=weights))
