"""Sums of plane waves, each less the first terms of its Taylor series (the Lagrange remainder).

Low frequencies have huge amplitudes. Taking out a polynomial of the field's order changes no
increment, and leaves numbers of a sensible size (Emery and Lantuéjoul 2008, eq. 13).
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from spartan_bayes._compiled import compiled
from spartan_bayes._parallel import thread_map
from spartan_bayes.space.grid import Grid

_NUMBERS_A_BLOCK = 2**21
_CHEBYSHEV_NODES = 14  # beyond the order; enough for waves that turn by under a radian


class Waves(NamedTuple):
    """The sum of amplitudes * cos(x @ vectors' + phases), less its Taylor terms up to `order`."""

    amplitudes: np.ndarray
    vectors: np.ndarray
    phases: np.ndarray
    order: int

    def derivative(self, orders: np.ndarray) -> Self:
        total = int(orders.sum())
        return self._replace(
            amplitudes=self.amplitudes * np.prod(self.vectors[:, : len(orders)] ** orders, axis=1),
            phases=self.phases + total * math.pi / 2,
            order=max(self.order - total, -1),
        )

    def at_points(self, points: np.ndarray, is_polynomial_only: bool = False) -> np.ndarray:
        vectors = np.ascontiguousarray(self.vectors[:, : points.shape[1]])
        arrays = self.amplitudes, vectors, self.phases, np.cos(self.phases), np.sin(self.phases)
        count = 1 + len(points) * len(vectors) // _NUMBERS_A_BLOCK

        def of_block(block: np.ndarray) -> np.ndarray:
            return _sum(np.ascontiguousarray(block), *arrays, self.order, is_polynomial_only)

        if count == 1:
            return of_block(points)
        return np.concatenate(thread_map(of_block, np.array_split(points, count)))

    def on_grid(self, grid: Grid) -> np.ndarray:
        """Fast waves separate by axis. Slow ones, and the polynomials, are interpolated."""
        nodes = _CHEBYSHEV_NODES + self.order
        if grid.dim not in (2, 3) or grid.size < 4 * nodes**grid.dim:
            return self.at_points(grid.points).reshape(grid.shape)
        if self.order < 0:
            return self._separable(grid)
        reach = np.array([np.abs(axis).max() for axis in grid.axes])
        is_slow = np.abs(self.vectors[:, : grid.dim]) @ reach < 1
        slow, fast = self._where(is_slow), self._where(~is_slow)
        unit = chebyshev.chebpts1(nodes)
        axes = [axis[0] + np.ptp(axis) * (unit + 1) / 2 for axis in grid.axes]
        coarse = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, grid.dim)
        smooth = (slow.at_points(coarse) + fast.at_points(coarse, True)).reshape([nodes] * grid.dim)
        to_series = np.linalg.inv(chebyshev.chebvander(unit, nodes - 1))
        for count in grid.shape:
            expand = chebyshev.chebvander(np.linspace(-1, 1, count), nodes - 1) @ to_series
            smooth = np.tensordot(smooth, expand, (0, 1))
        return smooth + fast._separable(grid)

    def _where(self, chosen: np.ndarray) -> "Waves":
        return Waves(self.amplitudes[chosen], self.vectors[chosen], self.phases[chosen], self.order)

    def _separable(self, grid: Grid) -> np.ndarray:
        """cos(a + b) = cos a cos b - sin a sin b, which makes the sum a product of matrices."""
        total, axes = np.zeros((grid.size // grid.shape[-1], grid.shape[-1])), grid.axes
        size = max(16, _NUMBERS_A_BLOCK // sum(total.shape))
        for start in range(0, len(self.phases), size):
            part = slice(start, start + size)
            *others, last = (
                np.exp(1j * axis[:, None] * self.vectors[part, i]) for i, axis in enumerate(axes)
            )
            product = self.amplitudes[None, part] * np.exp(1j * self.phases[part])
            for factor in others:
                product = (product[:, None] * factor).reshape(-1, factor.shape[1])
            total += product.view(float) @ last.conj().view(float).T
        return total.reshape(grid.shape)


@compiled()
def _sum(
    points: np.ndarray,
    amplitudes: np.ndarray,
    vectors: np.ndarray,
    phases: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    order: int,
    is_polynomial_only: bool,
) -> np.ndarray:
    values = np.zeros(len(points))
    for row in range(len(points)):
        for line in range(len(phases)):
            t = 0.0
            for axis in range(points.shape[1]):
                t += points[row, axis] * vectors[line, axis]
            # Term p of the series is power * cos, and each derivative turns the phase a quarter.
            power, cos, sin, wave = 1.0, cosines[line], sines[line], 0.0
            for p in range(order + 1):
                wave -= power * cos
                power, cos, sin = power * t / (p + 1), -sin, cos
            if order >= 0 and abs(t) < 0.1 * (1 + order) and not is_polynomial_only:
                wave, p, least = 0.0, order + 1, 1e-17 * abs(power)
                while abs(power) > least:
                    wave, p = wave + power * cos, p + 1
                    power, cos, sin = power * t / p, -sin, cos
            elif not is_polynomial_only:
                wave += math.cos(t + phases[line])
            values[row] += amplitudes[line] * wave
    return values
