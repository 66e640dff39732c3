"""Cubic regression splines, in coordinates in which the penalty is a plain sum of squares."""

import numpy as np
from scipy.interpolate import PPoly
from scipy.linalg import solve_triangular


class SplineBasis:
    """The `len(knots) - 2` curves that, with a constant and a line, span the natural splines.

    A cyclic basis has the period from the first knot to the last, and needs no line. The integral
    of a combination's squared second derivative is proportional to its coefficients' sum of
    squares. Over `fitted`, each curve is orthogonal to the constant and to any line, and standard
    normal coefficients give a mean square of one.
    """

    def __init__(self, knots: np.ndarray, fitted: np.ndarray, is_cyclic: bool) -> None:
        self.knots, self.is_cyclic = knots, is_cyclic
        self._mean, self._sd = fitted.mean(), fitted.std()
        self._curves = _whitened_curves(self._unit(knots), is_cyclic)
        curves, unpenalised = self._curves(self._unit(fitted)), self._unpenalised(fitted)
        self._overlap = unpenalised.T @ curves / len(fitted)
        curves -= unpenalised @ self._overlap
        self._size = np.linalg.norm(curves) / np.sqrt(len(fitted))

    def curves(self, x: np.ndarray) -> np.ndarray:
        """One column a curve. A row is NaN where `x` is."""
        curves = self._curves(self._unit(x))
        curves -= self._unpenalised(x) @ self._overlap
        curves /= self._size
        return curves

    def line(self, x: np.ndarray) -> np.ndarray:
        """With a mean of zero and an sd of one over the fitted rows."""
        return (x - self._mean) / self._sd

    def _unpenalised(self, x: np.ndarray) -> np.ndarray:
        constant = np.ones(len(x))
        return np.column_stack([constant] if self.is_cyclic else [constant, self.line(x)])

    def _unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self.knots[0]) / (self.knots[-1] - self.knots[0])


def _whitened_curves(knots: np.ndarray, is_cyclic: bool) -> PPoly:
    """On knots from 0 to 1. Integrating the second derivative twice is safe for close knots."""
    steps = np.diff(knots)
    second = _whitened_second_derivatives(steps, is_cyclic)
    pieces = np.stack([np.diff(second, axis=0) / steps[:, None], second[:-1]])
    if not is_cyclic:
        # A piece without curvature at each end carries the curve on as a straight line.
        pieces, knots = np.pad(pieces, ((0, 0), (1, 1), (0, 0))), np.r_[-1.0, knots, 2.0]
        return PPoly(pieces, knots).antiderivative(2)
    curves = PPoly(pieces, knots).antiderivative(2)
    # Take off the straight line that keeps the ends from meeting.
    closed, rise = curves.c.copy(), curves(1.0)
    closed[-2] -= rise
    closed[-1] -= knots[:-1, None] * rise
    return PPoly(closed, knots, extrapolate="periodic")


def _whitened_second_derivatives(steps: np.ndarray, is_cyclic: bool) -> np.ndarray:
    """At the knots, between which they are linear. As functions, the columns are orthonormal."""
    widths = np.r_[steps, 0.0] + np.r_[0.0, steps]
    overlaps = np.diag(widths / 3) + np.diag(steps / 6, 1) + np.diag(steps / 6, -1)
    free = np.eye(len(widths))[:, 1:-1]
    if is_cyclic:
        # Both ends share the value that brings the integral to zero, so that the slopes meet.
        free[[0, -1]] = -widths[1:-1] / (widths[0] + widths[-1])
    # Unlike eigenvectors, a Cholesky factor is unique, so saved coefficients keep their meaning.
    factor = np.linalg.cholesky(free.T @ overlaps @ free)
    return solve_triangular(factor, free.T, lower=True).T
