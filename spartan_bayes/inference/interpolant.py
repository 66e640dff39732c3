"""The potential between the points at which it is known, for microseconds a point.

Data fix the overall size of their covariance far more tightly than its shape, which makes a narrow,
curved valley that no spline follows. But its cross-section is known: with m the logarithm of the
mean squared whitened residual of n data, it is n (exp(m) - 1 - m) / 2. So two gentle functions are
interpolated, m and the rest of the potential.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

_MOST_KNOTS = 450
_KNOTS_FOR_SCALES = 200
_ROUGH = 0.35  # an error of the potential at which it pays to tune the scales
_HIGHEST = 200.0
_ROWS_AT_ONCE = 32  # their distances to the knots stay in the cache


class Evaluated(NamedTuple):
    """Points at which the potential is known.

    Attributes:
        heights: The potentials less their least.
        misfits: m, or zeros.
        weights: Importance weights.
        log_density: Of where the points were drawn.
    """

    z: np.ndarray
    heights: np.ndarray
    misfits: np.ndarray
    weights: np.ndarray
    log_density: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Evaluated":
        return Evaluated(*(each[chosen] for each in self))


@dataclass(frozen=True)
class Interpolant:
    """Quintic radial splines with quadratic trends.

    Attributes:
        count: n.
        error: Its root mean square over the posterior, with each knot left out in turn.
    """

    centre: np.ndarray
    scales: np.ndarray
    count: int
    knots: np.ndarray
    coefficients: np.ndarray
    error: float

    @classmethod
    def fit(
        cls,
        known: Evaluated,
        scales: np.ndarray,
        count: int,
        noise: float,
        rng: np.random.Generator,
    ) -> Self | None:
        """None for too few points. `noise` is the sd of the heights, if they are estimates."""
        known = known.take(known.heights < _HIGHEST)
        # Evenly over the region that matters, rather than crowded at its middle.
        odds = -known.log_density - 4 * np.log1p(known.heights / 8) + rng.gumbel(size=len(known.z))
        known = known.take(np.argsort(-odds)[:_MOST_KNOTS])
        if len(known.z) < 3 * _quadratics(known.z[:1]).size:
            return None
        fitted = cls._through(known, scales, count, noise)
        if fitted.error < _ROUGH + noise or len(known.z) < _KNOTS_FOR_SCALES:
            return fitted
        few = known.take(np.argsort(-known.weights)[:_KNOTS_FOR_SCALES])
        best = cls._through(few, scales, count, noise)
        for factors in 1 - 2 / 3 * np.eye(len(scales)):  # as for kc, in which it oscillates
            trial = cls._through(few, best.scales * factors, count, noise)
            best = min(best, trial, key=lambda each: each.error)
        return min(fitted, cls._through(known, best.scales, count, noise), key=lambda f: f.error)

    @classmethod
    def _through(cls, known: Evaluated, scales: np.ndarray, count: int, noise: float) -> Self:
        centre, size = known.z[np.argmin(known.heights)], len(known.z)
        knots = (known.z - centre) / scales
        rest = known.heights - _valley(known.misfits, count)
        trend, spline = (
            _quadratics(knots),
            _radial(np.matmul(*_squared_distance_factors(knots, knots))),
        )
        # High points matter little, and are the roughest.
        slack = 1e-3 + ((rest - rest.min()) / 8) ** 4 + (known.heights / 25) ** 4 + 300 * noise**2
        corner = -1e-8 * np.eye(trend.shape[1])
        inverse = np.linalg.inv(np.block([[spline + np.diag(slack), trend], [trend.T, corner]]))
        values = np.column_stack([rest, known.misfits])
        coefficients = inverse[:, :size] @ values
        left_out = values - coefficients[:size] / inverse.diagonal()[:size, None]
        errors = np.clip(left_out[:, 0] + _valley(left_out[:, 1], count) - known.heights, -3, 3)
        error = np.sqrt(np.average(errors**2, weights=known.weights + 1e-12))
        return cls(centre, scales, count, knots, coefficients, float(error))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The heights. None is far below the least known, which would be an extrapolation."""
        points = (z - self.centre) / self.scales
        of_spline, of_trend = np.split(self.coefficients, [len(self.knots)])
        left, right = _squared_distance_factors(points, self.knots)
        found = _quadratics(points) @ of_trend
        for start in range(0, len(z), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            found[rows] += _radial(left[rows] @ right) @ of_spline
        return np.maximum(found[:, 0] + _valley(found[:, 1], self.count), -1.0)


def _valley(misfits: np.ndarray, count: int) -> np.ndarray:
    return count / 2 * (np.expm1(np.minimum(misfits, 50.0)) - misfits)


def _quadratics(points: np.ndarray) -> np.ndarray:
    padded = np.column_stack([np.ones(len(points)), points])
    first, second = np.triu_indices(padded.shape[1])
    return padded[:, first] * padded[:, second]


def _squared_distance_factors(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """Their product holds the squared distances, a little raised so that none is negative."""
    own, other = (np.square(each).sum(axis=1) * (1 + 1e-14) for each in (first, second))
    left = np.column_stack([-2 * first, own, np.ones(len(first))])
    return left, np.vstack([second.T, np.ones(len(second)), other])


def _radial(squares: np.ndarray) -> np.ndarray:
    """-r^5 from r^2, in its place."""
    return np.multiply(squares * squares, -np.sqrt(squares), out=squares)
