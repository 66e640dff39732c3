"""The one form of covariance that the solvers on points serve."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array, Real, RealLike
from spartan_bayes.kernels.base import Kernel, Sum
from spartan_bayes.solvers.trend import polynomial_terms


def array_module(*trees: object) -> ModuleType:
    """NumPy, which compiles nothing, unless some value is a JAX array."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


class Points(NamedTuple):
    """Sites or targets, with all else that their covariances depend on."""

    coords: Array  # (n, d)
    weights: Array | None = None  # (n, terms); None stands for ones
    times: Array | None = None  # (n,)

    def take(self, rows: Array | slice) -> "Points":
        coords, weights, times = (None if part is None else part[rows] for part in self)
        assert coords is not None
        return Points(coords, weights, times)

    @staticmethod
    def joined(*parts: "Points") -> "Points":
        def join(arrays: Sequence[Array | None]) -> Array | None:
            given = [array for array in arrays if array is not None]
            if not given:
                return None
            filled = [
                np.ones((len(part.coords), *given[0].shape[1:])) if array is None else array
                for part, array in zip(parts, arrays, strict=True)
            ]
            return array_module(given).concatenate(filled)

        coords, weights, times = map(join, zip(*parts, strict=True))
        assert coords is not None
        return Points(coords, weights, times)


# Not an Equinox module, whose slow method calls would show in every block of a map.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Covariance:
    """K(i, j) = sum over terms k of w_k(i) w_k(j) kernel_k(s_i - s_j) in_time_k(t_i - t_j).

    Sites may coincide. Solvers differentiate in the kernels and the weights, but not in the times.

    Attributes:
        kernels: One a term, each with its own anisotropy. An intrinsic one must have weight one
            at every site, and no kernel in time.
        weights: (sites, terms), of any sign. None stands for ones.
        target_weights: (targets, terms), likewise. Zero leaves a term out of a prediction.
        in_time: For each term a stationary kernel or None. It may be empty if all are None.
        times: (sites,), needed if a term has a kernel in time.
        target_times: (targets,), likewise.
    """

    kernels: tuple[Kernel, ...]
    weights: Array | None = None
    target_weights: Array | None = None
    in_time: tuple[Kernel | None, ...] = ()
    times: Array | None = None
    target_times: Array | None = None

    def __post_init__(self) -> None:
        if not self.kernels or len(self.in_time) not in (0, len(self.kernels)):
            raise ValueError(
                "A covariance needs one or more kernels, and in_time needs a kernel or None for "
                f"each; got {len(self.kernels)} kernels and {len(self.in_time)} entries in in_time."
            )

    @staticmethod
    def of(given: "Kernel | Covariance") -> "Covariance":
        """The same covariance, in which every kernel is a function of one distance."""
        whole = given if isinstance(given, Covariance) else Covariance((given,))
        groups = [
            kernel.terms if isinstance(kernel, Sum) and not kernel.shares_anisotropy else (kernel,)
            for kernel in whole.kernels
        ]
        owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        if len(owners) == len(groups):
            return whole
        return Covariance(
            tuple(kernel for group in groups for kernel in group),
            None if whole.weights is None else whole.weights[:, owners],
            None if whole.target_weights is None else whole.target_weights[:, owners],
            whole.in_time and tuple(whole.in_time[owner] for owner in owners),
            whole.times,
            whole.target_times,
        )

    def in_numpy(self) -> "Covariance":
        """The same concrete covariance, with weights and times that host code can use."""

        def convert(array: Array | None) -> np.ndarray | None:
            return None if array is None else np.asarray(array, np.float64)

        weights, target_weights = convert(self.weights), convert(self.target_weights)
        times, target_times = convert(self.times), convert(self.target_times)
        return Covariance(self.kernels, weights, target_weights, self.in_time, times, target_times)

    @property
    def factors(self) -> tuple[Kernel, ...]:
        """Every kernel: those in space, then those in time."""
        return *self.kernels, *(kernel for kernel in self.in_time if kernel is not None)

    @property
    def time_factors(self) -> tuple[int, ...]:
        """For each term, the place in `factors` of its kernel in time, or -1."""
        places = iter(range(len(self.kernels), len(self.factors)))
        in_time = self.in_time or (None,) * len(self.kernels)
        return tuple(-1 if kernel is None else next(places) for kernel in in_time)

    @property
    def drift_order(self) -> int:
        return max(kernel.drift_order for kernel in self.kernels)

    @property
    def is_permissible(self) -> jax.Array:
        """Whether every kernel is."""
        return functools.reduce(operator.and_, (kernel.is_permissible for kernel in self.factors))

    def at_sites(self, coords: Array) -> Points:
        return self._points(Points(coords, self.weights, self.times), "")

    def at_targets(self, coords: Array) -> Points:
        return self._points(Points(coords, self.target_weights, self.target_times), "target_")

    def factor_coords(self, points: Points) -> list[Array]:
        """For each of `factors`, the coordinates that it reads."""
        in_time = [] if points.times is None else [points.times[:, None]]
        terms = len(self.kernels)
        return [points.coords] * terms + in_time * (len(self.factors) - terms)

    def combine(self, of_factors: Sequence[Real], of_weights: Sequence[Real] | None) -> Array:
        """The sum over terms, from a value for each factor and a product of weights a term."""
        terms = []
        for term, time in enumerate(self.time_factors):
            value = of_factors[term] if time < 0 else of_factors[term] * of_factors[time]
            terms.append(value if of_weights is None else value * of_weights[term])
        return functools.reduce(operator.add, terms)  # type: ignore[return-value]

    def matrix(
        self,
        first: Points,
        second: Points,
        of_kernel: Callable[[Kernel, Array, Array], Array] = Kernel.matrix,
    ) -> Array:
        """Covariances between two sets of points, with every kernel evaluated at every pair."""
        coords = zip(self.factor_coords(first), self.factor_coords(second), strict=True)
        matrices = [of_kernel(k, *pair) for k, pair in zip(self.factors, coords, strict=True)]
        if first.weights is None and second.weights is None:
            return self.combine(matrices, None)
        left, right = (
            np.ones((1, len(self.kernels))) if points.weights is None else points.weights
            for points in (first, second)
        )
        products = [left[:, term, None] * right[:, term] for term in range(len(self.kernels))]
        return self.combine(matrices, products)

    def bound(self, of_factors: Sequence[Real], points: Points) -> Array:
        """`combine`, with each term's largest squared weight among the points."""
        if points.weights is None:
            return self.combine(of_factors, None)
        return self.combine(of_factors, list((points.weights**2).max(axis=0)))

    def variance_bound(self, points: Points) -> Array:
        """No point has a larger variance. The kernels must be stationary."""
        return self.bound([kernel.variance for kernel in self.factors], points)

    def drift(self, sites: Array) -> Callable[[Points], Array]:
        """From points to the polynomials F with which K + F F' is positive definite on the sites.

        Only intrinsic terms have any. A flat trend absorbs them, so they have no derivative.
        """
        sizes = {
            term: _drift_size(jax.lax.stop_gradient(kernel), np.asarray(sites))
            for term, kernel in enumerate(self.kernels)
            if kernel.drift_order >= 0
        }

        def polynomials(points: Points) -> Array:
            parts: list[Array] = [np.zeros((len(points.coords), 0))]
            for term, size in sizes.items():
                order = self.kernels[term].drift_order
                part = size * polynomial_terms(points.coords, np.asarray(sites), order)
                parts.append(part if points.weights is None else part * points.weights[:, [term]])
            return array_module(parts).concatenate(parts, axis=1)

        return polynomials

    def _points(self, points: Points, prefix: str) -> Points:
        """The points, checked, since the compiled loops check no bounds."""
        count, terms = len(points.coords), len(self.kernels)
        if points.weights is not None and points.weights.shape != (count, terms):
            raise ValueError(
                f"{prefix}weights needs a row a point and a column a kernel, so shape "
                f"{(count, terms)}; got {points.weights.shape}."
            )
        if len(self.factors) == terms:
            return points._replace(times=None)
        if points.times is None or points.times.shape != (count,):
            raise ValueError(f"A kernel in time needs {prefix}times, of shape ({count},).")
        return points._replace(
            times=jax.lax.stop_gradient(points.times) if is_traced(points.times) else points.times
        )


CovarianceLike: TypeAlias = Kernel | Covariance


def _drift_size(kernel: Kernel, sites: np.ndarray) -> Real:
    extent: RealLike = np.linalg.norm(np.ptp(sites, axis=0)) or 1.0
    if kernel.anisotropy is not None:
        extent = extent / kernel.anisotropy.scales.min()
    # The factor costs three digits, and serves a power variogram up to alpha = 1.999.
    size = jnp.sqrt(1e3 * jnp.abs(kernel.covariance(extent * np.linspace(0, 1, 5))).max())
    return size if is_traced(size) else float(size)
