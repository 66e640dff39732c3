"""Exact kriging on the host, for many kernels and any number of targets."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from spartan_bayes._parallel import cores, thread_map
from spartan_bayes._types import RealLike
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.dense import pairs
from spartan_bayes.solvers.native import lapack
from spartan_bayes.solvers.points import Kriged
from spartan_bayes.solvers.table import Ruler, Table, accurate_tables, evaluate
from spartan_bayes.solvers.trend import polynomial_terms

# Added to the diagonal, as fractions of the variance, until a factorisation succeeds.
JITTERS = (0.0, 1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
_NUMBERS_A_CHUNK = 2**23
_NUMBERS_A_BLOCK = 2**17


def is_radial(kernel: Kernel) -> bool:
    """Whether one table describes the kernel. A sum's terms may be stretched differently."""
    return getattr(kernel, "shares_anisotropy", True)


def drift_lift(kernel: Kernel, points: Any, sites: np.ndarray) -> Any:
    """F such that C + F F' is positive definite on the sites, for an intrinsic kernel."""
    terms = polynomial_terms(points, sites, kernel.drift_order)
    if kernel.drift_order < 0:
        return terms
    extent: RealLike = np.linalg.norm(np.ptp(sites, axis=0)) or 1.0
    if kernel.anisotropy is not None:
        extent = extent / kernel.anisotropy.scales.min()
    # The factor costs three digits, and serves a power variogram up to alpha = 1.999.
    size = 1e3 * jnp.abs(kernel.covariance(extent * np.linspace(0, 1, 5))).max()
    return terms * jnp.sqrt(size)


class _System:
    """The covariances of one kernel: from a table where it has one, and otherwise directly."""

    def __init__(
        self, kernel: Kernel, sites: np.ndarray, table: tuple[Ruler, Table, float] | None
    ) -> None:
        self.kernel, self.sites, self.table = kernel, sites, table
        self.terms = [kernel] if is_radial(kernel) else list(kernel.terms)  # type: ignore[attr-defined]
        self.lift_size = (
            float(drift_lift(kernel, sites[:1], sites)[0, 0]) if kernel.drift_order >= 0 else 0.0
        )
        self.at_zero = table[1].values[0] if table else float(evaluate(kernel, np.zeros(1))[0])

    def lift(self, points: np.ndarray) -> np.ndarray:
        return self.lift_size * np.asarray(
            polynomial_terms(points, self.sites, self.kernel.drift_order)
        )

    def positions(self, first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
        if self.table is None:
            return None
        ruler, _, reach = self.table
        first, second = (_stretched(self.kernel, points) / reach for points in (first, second))
        return pairs.cross_positions(first, second, ruler.marks)

    def cross(
        self, first: np.ndarray, second: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        if self.table is None:
            matrix = np.zeros((len(first), len(second)))
            for term in self.terms:
                matrix += evaluate(term, cdist(_stretched(term, first), _stretched(term, second)))
        else:
            matrix = np.empty((len(first), len(second)))
            found: Any = self.positions(first, second) if positions is None else positions
            pairs.fill_cross(matrix, self.table[1].values, found)
        if self.lift_size:
            matrix += self.lift(first) @ self.lift(second).T
        return matrix

    def factor(self, points: np.ndarray, noise_var: np.ndarray, tolerance: float) -> np.ndarray:
        """The Cholesky factor, in the lower triangle. Drops a table that proves too coarse."""
        for jitter in JITTERS:
            matrix = self.cross(points, points)
            diagonal = np.einsum("ii->i", matrix)
            diagonal += noise_var + jitter * (abs(self.at_zero) + 1e-3 * self.lift_size**2)
            succeeded = lapack.factorise(matrix)
            if self.table is not None and np.isfinite(tolerance):
                pivot = diagonal.min() ** 2 if succeeded else 0.0
                rounding = 1e-14 * np.abs(self.table[1].values).max()
                if self.table[1].error > max(tolerance * pivot, rounding):
                    self.table = None
                    return self.factor(points, noise_var, tolerance)
            if succeeded:
                return matrix
        raise ValueError(
            "The covariance matrix of the sites is not positive definite, even with jitter. "
            "Add noise, or check that the kernel is permissible."
        )


def _stretched(kernel: Kernel, points: np.ndarray) -> np.ndarray:
    if kernel.anisotropy is None:
        return np.ascontiguousarray(points)
    return points @ np.asarray(_stretch(kernel.anisotropy))


@jax.jit
def _stretch(anisotropy: Any) -> jax.Array:
    return anisotropy.matrix


def _systems(kernels: list[Kernel], sites: np.ndarray, targets: np.ndarray) -> list[_System]:
    if not is_radial(kernels[0]):
        return [_System(kernel, sites, None) for kernel in kernels]
    reach = float(np.linalg.norm(np.ptp(np.vstack([sites, targets]), axis=0))) or 1.0
    reach /= min(1 if k.anisotropy is None else float(k.anisotropy.scales.min()) for k in kernels)
    found = accurate_tables(kernels, reach)
    return [
        _System(kernel, sites, found and (found[0], found[1][index], reach))
        for index, kernel in enumerate(kernels)
    ]


def krige_chunks(
    sites: np.ndarray,
    kernels: list[Kernel],
    noise_vars: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    tolerance: float,
) -> Iterator[Kriged]:
    """As `PointSolver.krige_chunks`. Each chunk factorises anew, so one factor a thread is held."""
    with jax.enable_x64(True):
        systems = _systems(kernels, sites, targets)
    noise_vars = np.broadcast_to(noise_vars, (len(kernels), len(sites)))
    shares_positions = len(kernels) > 1 and kernels[0].anisotropy is None
    width = max(len(kernels) * (columns.shape[1] + 1), len(sites) * shares_positions)
    size = max(_NUMBERS_A_CHUNK // width, 4 * len(sites))
    parts = -(-cores() // len(kernels)) if len(targets) > 4 * len(sites) else 1
    for start in range(0, len(targets), size):
        chunk = targets[start : start + size]
        positions = systems[0].positions(chunk, sites) if shares_positions else None
        result = Kriged(
            np.arange(start, start + len(chunk)),
            np.empty((len(kernels), len(chunk), columns.shape[1])),
            np.empty((len(kernels), len(chunk))),
        )
        edges = np.linspace(0, len(chunk), parts + 1).astype(int)
        thread_map(
            functools.partial(
                _krige_part, systems, noise_vars, columns, tolerance, chunk, positions, result
            ),
            [(k, edges[i], edges[i + 1]) for k in range(len(kernels)) for i in range(parts)],
        )
        yield result


def _krige_part(
    systems: list[_System],
    noise_vars: np.ndarray,
    columns: np.ndarray,
    tolerance: float,
    chunk: np.ndarray,
    positions: np.ndarray | None,
    result: Kriged,
    part: tuple[int, int, int],
) -> None:
    index, start, stop = part
    system = systems[index]
    factor = system.factor(system.sites, noise_vars[index], tolerance)
    white = np.array(columns.T, order="C", dtype=np.float64)
    lapack.solve_rows(factor, white)
    # Multiplying by the inverse is up to twice as fast as solving.
    whiten = lapack.solve_rows
    if stop - start > len(factor):
        lapack.invert_triangle(factor)
        whiten = lapack.multiply_rows  # type: ignore[assignment]
    step = max(256, _NUMBERS_A_BLOCK // len(factor))
    for first in range(start, stop, step):
        rows = slice(first, min(first + step, stop))
        cross = system.cross(
            chunk[rows], system.sites, None if positions is None else positions[rows]
        )
        whiten(factor, cross)
        prior = system.at_zero
        if system.lift_size:
            prior = prior + np.sum(system.lift(chunk[rows]) ** 2, axis=1)
        result.mean[index, rows] = cross @ white.T
        result.variance[index, rows] = np.maximum(prior - np.vecdot(cross, cross), 0.0)


def gram_now(
    sites: np.ndarray, kernel: Kernel, noise_var: np.ndarray, columns: np.ndarray, tolerance: float
) -> np.ndarray:
    """columns' K^-1 columns with the jitter that kriging uses, and nothing to compile."""
    with jax.enable_x64(True):
        (system,) = _systems([kernel], sites, sites)
    white = np.array(columns.T, order="C", dtype=np.float64)
    lapack.solve_rows(system.factor(sites, noise_var, tolerance), white)
    return white @ white.T


def covariance_root(kernel: Kernel, points: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the covariance, with the least jitter that it needs."""
    with jax.enable_x64(True):
        (system,) = _systems([kernel], points, points)
        return np.tril(system.factor(points, np.zeros(len(points)), np.inf))


def conditional_draw(
    sites: np.ndarray,
    targets: np.ndarray,
    kernel: Kernel,
    noise_var: np.ndarray,
    residual: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One joint draw of the field at the targets, from one factor of sites and targets together."""
    with jax.enable_x64(True):
        (system,) = _systems([kernel], sites, targets)
        n = len(sites)
        noise_var = np.append(np.broadcast_to(noise_var, n), np.zeros(len(targets)))
        factor = system.factor(np.vstack([sites, targets]), noise_var, np.inf)
    white = np.array(residual[None], dtype=np.float64)
    lapack.solve_rows(np.ascontiguousarray(factor[:n, :n]), white)
    white = np.append(white, rng.standard_normal(len(targets)))[None]
    lapack.multiply_rows(factor, white)
    return white[0, n:]
