"""Evaluations of a `NestedDensity`, each of which learns from those before it."""

import math

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes.inference.gaussian_fit import Frame
from spartan_bayes.inference.importance_weights import potentials_of, vectors_of
from spartan_bayes.inference.nested_density import TOLERANCE, NestedDensity, Solved
from spartan_bayes.inference.target import Point
from spartan_bayes.model.engines.propagation import Gaussians

_MOST_CAVITIES_KEPT = 2**23


class Evaluator:
    """It starts each propagation from those that it has done nearby."""

    def __init__(self, density: NestedDensity, bar: tqdm) -> None:
        self._density, self._bar = density, bar
        self._known: list[tuple[np.ndarray, np.ndarray]] = []
        self.frame = Frame(np.zeros(density.size), np.eye(density.size))
        self.count = 0
        self._gains: list[tuple[Point, float]] = []

    def __call__(self, z: np.ndarray, tolerance: float) -> list[Point]:
        return [each.point for each in self.solve(z, max(tolerance, TOLERANCE))]

    def solve(self, z: np.ndarray, tolerance: float) -> list[Solved]:
        tasks = [(each, self._guess(each), tolerance) for each in z]
        found = self._density.map(_solve, tasks, self._bar)
        self.count += len(found)
        for point, cavities, _, mismatch, gain in found:
            if cavities is not None and mismatch <= tolerance:
                self._gains.append((point, gain))
                self._known.append((point.z, np.array([cavities.mean, np.log(cavities.variance)])))
                del self._known[: -max(_MOST_CAVITIES_KEPT // (len(cavities.mean) + 1), 8)]
        return found

    def slope_of_gain(self) -> np.ndarray:
        """In the frame. Where the posterior is too wide for a plane, the gain is small."""
        known = [(point, gain) for point, gain in self._gains if gain and math.isfinite(gain)]
        if not known:
            return np.zeros(len(self.frame.centre))
        points, gains = [point for point, _ in known], np.array([gain for _, gain in known])
        x, potentials = self.frame.standard(vectors_of(points)), potentials_of(points)
        weights = np.exp(-np.maximum(potentials - np.quantile(potentials, 0.3), 0.0))
        x, gains = (each - np.average(each, 0, weights) for each in (x, gains))
        return np.linalg.solve((x.T * weights) @ x + 0.1 * np.eye(len(x.T)), (weights * gains) @ x)

    def _guess(self, z: np.ndarray) -> Gaussians | None:
        """By a local linear regression."""
        if not self._known:
            return None
        lags = self.frame.standard(np.array([own for own, _ in self._known]))
        lags -= self.frame.standard(z)
        squares = np.sum(lags**2, axis=1) + 1e-12
        near = np.argsort(squares, kind="stable")[: 2 * len(z) + 2]
        # The combination that lies nearest, where a far point's weight costs by its curvature.
        cost = lags[near] @ lags[near].T + np.diag(0.01 * squares[near] ** 2 / squares[near[0]])
        weights = np.linalg.solve(cost, np.ones(len(near)))
        known = [self._known[at][1] for at in near]
        mean, log_variance = np.tensordot(weights / weights.sum(), known, 1)
        return Gaussians(mean, np.exp(log_variance))


def _solve(density: NestedDensity, task: tuple[np.ndarray, Gaussians | None, float]) -> Solved:
    z, guess, tolerance = task
    found = density.solve(z, guess, tolerance)
    if guess is not None and math.isinf(found.point.potential):
        return density.solve(z, None, tolerance)
    return found
