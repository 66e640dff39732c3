"""The Gaussian whose gradients are nearest to a posterior's (Seyboldt et al. 2024)."""

from typing import NamedTuple

import numpy as np

from spartan_bayes.inference.target import Point


class Frame(NamedTuple):
    """A Gaussian's centre, and a root of its covariance."""

    centre: np.ndarray
    root: np.ndarray

    def standard(self, z: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (z - self.centre).T).T

    def place(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `standard`."""
        return self.centre + x @ self.root.T

    def refitted(self, points: list[Point]) -> "Frame":
        """For a Gaussian posterior it is exact from few draws. This frame counts for some more."""
        x = self.standard(np.array([point.z for point in points]))
        slopes = np.array([point.gradient for point in points]) @ self.root
        weight = x.shape[1] / 2

        def spread(each: np.ndarray) -> np.ndarray:
            gaps = each - each.mean(axis=0)
            return (gaps.T @ gaps + weight * np.eye(len(gaps.T))) / (len(gaps) + weight)

        half = _power(spread(slopes), 0.5)
        inverse = np.linalg.inv(half)
        covariance = inverse @ _power(half @ spread(x) @ half, 0.5) @ inverse
        centre = self.centre + self.root @ (x.mean(axis=0) - covariance @ slopes.mean(axis=0))
        return Frame(centre, self.root @ _power(covariance, 0.5))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, 1e-12) ** exponent @ axes.T
