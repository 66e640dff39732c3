"""A potential between the few points at which it and its gradient are known.

It is that of a Gaussian, plus a Gaussian process through what that leaves, whose kernel is
Matérn's with nu = 9/2. Across a narrow valley a potential is close to a parabola, and along it
anything, so the kernel may be the longer in a direction the better the data fix it.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from spartan_bayes.inference.gaussian_fit import Frame
from spartan_bayes.inference.importance_weights import potentials_of, vectors_of
from spartan_bayes.inference.target import Point

_NOISE = 0.01  # of a known potential near the mode
_ROUGH_HEIGHT = 12.0  # beyond a draw's usual height, from where points are followed less closely
_SHORTEST = 0.25


class Shape(NamedTuple):
    """Of the kernel.

    Attributes:
        length: Along the widest axis, in sds times the square root of the dimension.
        power: From 0, for lengths in proportion to the sds, to 1, for equal ones.
        slope_noise: An iteration that stops early leaves slopes far rougher than potentials.
    """

    length: float = 1.0
    power: float = 0.5
    variance: float = 100.0
    slope_noise: float = 3 * _NOISE
    longest: float = 8.0

    def neighbours(self) -> list["Shape"]:
        lengths = [self.length * factor for factor in (0.67, 1.5)]
        powers = [self.power + step for step in (-0.25, 0.25)]
        noises = [self.slope_noise * factor for factor in (1 / 3, 3)]
        return [
            *(self._replace(length=x) for x in lengths if _SHORTEST <= x <= self.longest),
            *(self._replace(power=x) for x in powers if 0 <= x <= 1),
            *(self._replace(slope_noise=x) for x in noises if 0.9 * _NOISE <= x <= 1),
        ]

    def shortened(self) -> "Shape":
        """For good, since a long kernel may swing wildly away from the knots."""
        length = max(self.length / 1.5, _SHORTEST)
        return self._replace(length=length, longest=length)

    def lengths(self, sds: np.ndarray) -> np.ndarray:
        return self.length * np.sqrt(len(sds)) * (sds.max() / sds) ** self.power


class _Fit(NamedTuple):
    deviance: float
    shape: Shape
    weights: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True)
class Surrogate:
    """Its arguments are points in the `frame`, with a row each.

    Attributes:
        level: The potential of its Gaussian at the centre.
        weights: For each knot, of its value and then of its slopes.
        factor: Its upper triangle is the Cholesky factor of their correlations.
        tilt: A slope that is added to the log density.
    """

    frame: Frame
    level: float
    knots: np.ndarray
    shape: Shape
    weights: np.ndarray
    factor: np.ndarray
    tilt: np.ndarray | float = 0.0

    @classmethod
    def through(cls, points: list[Point], frame: Frame, shape: Shape, moves: int) -> Self:
        """The kernel takes at most so many steps from `shape` to a more likely one."""
        axes, sds, _ = np.linalg.svd(frame.root)
        frame = Frame(frame.centre, axes * sds)
        knots, potentials = frame.standard(vectors_of(points)), potentials_of(points)
        dim, rest = knots.shape[1], potentials - np.sum(knots**2, axis=1) / 2
        heights = np.maximum(potentials - potentials.min() - dim / 2, 0.0)
        level = float(np.average(rest, weights=np.exp(-heights / 2) + 1e-300))
        slopes = np.array([point.gradient for point in points]) @ frame.root - knots
        known = np.column_stack([rest - level, slopes]).ravel()
        roughness = (heights[:, None] / _ROUGH_HEIGHT) ** 3

        def fit(shape: Shape) -> _Fit:
            noise = (roughness + np.append(_NOISE, [shape.slope_noise] * dim)).ravel() ** 2
            return _fit(_covariance(knots, shape.lengths(sds)), noise, known, shape)

        best = fit(shape)
        for _ in range(moves):
            trials = itertools.chain([best], map(fit, best.shape.neighbours()))
            if (better := min(trials, key=lambda each: each.deviance)) is best:
                break
            best = better
        return cls(frame, level, knots, best.shape, best.weights.reshape(-1, dim + 1), best.factor)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The potentials and their gradients. A wall keeps them from falling far from the knots."""
        lengths = self._lengths
        u, knots = x / lengths, self.knots / lengths
        of_value, of_slope = self.weights[:, 0], self.weights[:, 1:] / lengths
        value, first, second = _kernel(np.sqrt(_squared_distances(u, knots)))
        along = u @ of_slope.T - np.vecdot(knots, of_slope)
        potential = value @ of_value - np.vecdot(first, along) + np.sum(x**2, axis=1) / 2
        radial = first * of_value - second * along
        by_u = u * radial.sum(axis=1)[:, None] - radial @ knots - first @ of_slope
        lag = x - self.knots[_squared_distances(x, self.knots).argmin(axis=1)]
        gap = np.linalg.norm(lag, axis=1) + 1e-300
        beyond = np.maximum(gap - np.sqrt(2 * x.shape[1]) - 1.0, 0.0)
        gradient = x + by_u / lengths + (4 * beyond**3 / gap)[:, None] * lag
        potential += beyond**4 - np.sum(x * self.tilt, axis=1)
        return self.level + potential, gradient - self.tilt

    def doubt(self, x: np.ndarray) -> np.ndarray:
        """The sd of each potential."""
        lags = (x[:, None] - self.knots) / self._lengths
        value, first, _ = _kernel(np.linalg.norm(lags, axis=2))
        across = np.dstack([value, -first[..., None] * lags / self._lengths]).reshape(len(x), -1)
        known = solve_triangular(self.factor, across.T, trans="T", check_finite=False)
        return np.sqrt(self.shape.variance * np.maximum(1 - np.sum(known**2, axis=0), 1e-16))

    @property
    def _lengths(self) -> np.ndarray:
        return self.shape.lengths(np.linalg.norm(self.frame.root, axis=0))


def _fit(matrix: np.ndarray, noise: np.ndarray, known: np.ndarray, shape: Shape) -> _Fit:
    """The second pass has about the most likely variance."""
    variance = shape.variance
    for _ in range(2):
        shape, noisy = shape._replace(variance=variance), matrix.copy()
        noisy[np.diag_indices(len(noisy))] += noise / variance + 1e-11 * matrix.diagonal()
        factor = cho_factor(noisy.T, overwrite_a=True, check_finite=False)
        weights = cho_solve(factor, known, check_finite=False)
        variance = max(known @ weights / len(known), _NOISE**2)
        if 0.7 < variance / shape.variance < 1.4:
            break
    log_det = len(known) * np.log(variance) + 2 * np.log(factor[0].diagonal()).sum()
    return _Fit(float(log_det), shape._replace(variance=variance), weights, factor[0])


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.sum(first**2, axis=1)[:, None] + np.sum(second**2, axis=1) - 2 * first @ second.T
    return np.maximum(squares, 0.0)


def _kernel(r: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its value, and the first two results of applying (1 / r) d/dr."""
    decay = np.exp(-r) / 105
    value = (105 + r * (105 + r * (45 + r * (10 + r)))) * decay
    return value, -(15 + r * (15 + r * (6 + r))) * decay, (3 + r * (3 + r)) * decay


def _covariance(knots: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    count, dim = knots.shape
    lags = (knots[:, None] - knots) / lengths
    value, first, second = _kernel(np.linalg.norm(lags, axis=2))
    lags /= lengths
    blocks = np.empty((count, dim + 1, count, dim + 1))
    own = blocks.swapaxes(1, 2)
    own[..., 0, 0] = value
    own[..., 1:, 0] = first[..., None] * lags
    own[..., 0, 1:] = -own[..., 1:, 0]
    np.multiply(-(second[..., None] * lags)[..., None], lags[..., None, :], out=own[..., 1:, 1:])
    for axis in range(dim):
        own[..., 1 + axis, 1 + axis] -= first / lengths[axis] ** 2
    return blocks.reshape(count * (dim + 1), -1)
