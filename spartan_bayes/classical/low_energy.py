"""The local low energy estimator (Hristopulos 2006)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from spartan_bayes._checks import check_choice, check_count, warn
from spartan_bayes._numerics import in_float64
from spartan_bayes.classical.eigenstates import characteristic_roots, isotropic_states, plane_states
from spartan_bayes.classical.pairs import rounding_slack
from spartan_bayes.classical.samples import as_sample, as_targets, check_number
from spartan_bayes.kernels.spartan import Spartan
from spartan_bayes.solvers.tabulated import tabulated
from spartan_bayes.space.grid import Places
from spartan_bayes.space.sites import as_floats

_NUMBERS_A_BATCH = 2**19
_MOST_NEIGHBORS = 5000
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class LowEnergyEstimate:
    """What `llee` returns. The arrays have one entry a target, or the shape of the grid.

    Attributes:
        mean: The estimate.
        variance: Its mean squared error under the kernel, without the noise at the target.
        weights: A sparse matrix, targets by rows of `coords`, to apply to the centred values.
        neighbors: The number of data in each neighbourhood.
        kriged: Marks where the data did not determine a state, so that kriging stood in.
    """

    mean: np.ndarray
    variance: np.ndarray
    weights: sparse.csr_array
    neighbors: np.ndarray
    kriged: np.ndarray


@in_float64
def llee(
    kernel: Spartan,
    coords: Places,
    values: ArrayLike,
    new_coords: Places,
    noise_sd: ArrayLike = 0.0,
    mean: float = 0.0,
    *,
    energy: float = 1.0,
    states: str = "isotropic",
    directions: ArrayLike | None = None,
    radius: float | None = None,
    min_neighbors: int = 1,
) -> LowEnergyEstimate:
    """Fit eigenstates of the Spartan energy to the data near each target, by least squares.

    The estimator is linear and does not honour the data. Where a neighbourhood holds fewer data
    than there are states or than `min_neighbors`, or its data leave the value at the target
    undetermined, simple kriging from those data stands in, with a warning. An empty neighbourhood
    thus gives `mean` and the field's variance.

    Args:
        kernel: A `Spartan` kernel. Its `eta1` and `xi` shape the states, and `kc` drops short ones.
        coords: Sites of shape (n, d), or a `Grid`.
        values: One value a site. Missing ones are left out, with a warning.
        new_coords: Targets of shape (m, d), or a `Grid`.
        noise_sd: One number, or one a site. It enters the variance.
        mean: The field's known mean.
        energy: The eigenvalue E, in units where 2 eta0 xi^d = 1. At E = 1 a constant is among the
            states, so the weights sum to 1 and `mean` drops out.
        states: "isotropic" for the two states centred on the target, or "directional" for the four
            plane waves along a direction.
        directions: Vectors of shape (k, d), whose plane waves are fitted together. By default each
            target takes the one direction, of an even fan, with the least error variance.
        radius: Of the neighbourhood; by default the kernel's integral range. With an anisotropy,
            it is measured where the kernel is isotropic.
        min_neighbors: The fewest data to which states are fitted.
    """
    if not isinstance(kernel, Spartan):
        raise ValueError(
            f"llee fits the eigenstates of the Spartan energy, so kernel must be an sb.Spartan; "
            f"got {type(kernel).__name__}. Use sb.krige for other kernels."
        )
    sample = as_sample(coords, values)
    dim = sample.sites.shape[1]
    kernel.check_sites(dim)
    targets, shape = as_targets(new_coords, coords, dim)
    noise_var, mean = sample.noise_variances(noise_sd), check_number("mean", mean)
    min_neighbors = check_count("min_neighbors", min_neighbors)
    radius = check_number(
        "radius", kernel.integral_range if radius is None else radius, positive=True
    )
    stretch = np.eye(dim) if kernel.anisotropy is None else np.asarray(kernel.anisotropy.matrix)
    designs = _designs(kernel, energy, states, directions, radius, stretch)
    reach = radius + rounding_slack(sample.sites @ stretch, radius)
    sites, targets = ((points - sample.sites[0]) @ stretch for points in (sample.sites, targets))

    covariance, sill = tabulated(kernel, 2 * reach), float(kernel.variance)
    tree = KDTree(sites)
    counts = tree.query_ball_point(targets, reach, return_length=True)
    if counts.max(initial=0) > _MOST_NEIGHBORS:
        raise ValueError(
            f"A neighbourhood of radius {radius:g} holds {counts.max():,} data, and the error "
            f"variance needs all their pairs. Lower radius until it holds {_MOST_NEIGHBORS:,}."
        )
    starts = np.append(0, np.cumsum(counts))
    members, weights = np.empty(starts[-1], dtype=np.intp), np.empty(starts[-1])
    variance, kriged = np.full(len(targets), sill), counts == 0
    for rows in _equal_neighbourhoods(counts):
        near = np.array(tree.query_ball_point(targets[rows], reach, return_sorted=True).tolist())
        slots = starts[rows, None] + np.arange(near.shape[1])
        members[slots] = near
        weights[slots], variance[rows], kriged[rows] = _solve(
            sites[near] - targets[rows, None], noise_var[near], designs, covariance, min_neighbors
        )

    _report(kriged, variance > 1.001 * sill, radius)
    matrix = sparse.csr_array(
        (weights, np.flatnonzero(sample.observed)[members], starts),
        shape=(len(targets), len(sample.observed)),
    )
    residual = np.zeros(len(sample.observed))
    residual[sample.observed] = sample.values - mean
    estimate, variance, counts, kriged = (  # type: ignore[assignment]
        array.reshape(shape) for array in (mean + matrix @ residual, variance, counts, kriged)
    )
    return LowEnergyEstimate(estimate, variance, matrix, counts, kriged)


Design = Callable[[np.ndarray], np.ndarray]  # from lags (..., points, d) to (..., points, states)


def _designs(
    kernel: Spartan,
    energy: float,
    states: str,
    directions: ArrayLike | None,
    radius: float,
    stretch: np.ndarray,
) -> list[Design]:
    """The sets of states among which each target chooses."""
    check_choice("states", states, ["isotropic", "directional"])
    if check_number("energy", energy) < 0:
        raise ValueError(f"energy cannot be negative; got {energy}. Try 1.")
    xi, dim = float(kernel.xi), len(stretch)
    band = np.inf if kernel.kc is None else float(kernel.kc) * xi
    roots = characteristic_roots(float(kernel.eta1), float(energy), band)
    if not roots:
        raise ValueError(
            f"Every state of energy {energy:g} lies beyond the cutoff kc = {band / xi:g}. "
            "Take energy closer to 1, or raise kc."
        )
    reach = radius / xi
    if states == "isotropic":
        if directions is not None:
            raise ValueError('directions are for plane waves; add states="directional".')
        return [
            lambda lags: isotropic_states(
                roots, reach, np.linalg.norm(lags, axis=-1) / xi, kernel.dim
            )
        ]

    def along(vectors: np.ndarray) -> Design:
        return lambda lags: np.concatenate(
            [plane_states(roots, reach, lags @ vector / xi) for vector in vectors], axis=-1
        )

    if directions is None:
        return [along(vector[None]) for vector in _fan(dim)]
    vectors = np.atleast_2d(as_floats(directions, "directions"))
    fits = vectors.ndim == 2 and vectors.shape[1] == dim and len(vectors)
    if not (fits and np.isfinite(vectors).all() and vectors.any(axis=1).all()):
        raise ValueError(
            f"directions must be finite, nonzero vectors of shape (k, {dim}); got {directions!r}."
        )
    normals = np.linalg.solve(stretch, vectors.T).T  # keeps the wave fronts normal to each vector
    return [along(normals / np.linalg.norm(normals, axis=1, keepdims=True))]


def _fan(dim: int) -> np.ndarray:
    """Every 15 degrees in the plane; otherwise the axes and the diagonals of a cube."""
    if dim == 2:
        angles = np.radians(np.arange(0, 180, 15))
        return np.column_stack([np.cos(angles), np.sin(angles)])
    vectors = np.array(list(np.ndindex((3,) * dim)))[3**dim // 2 + 1 :] - 1.0
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _equal_neighbourhoods(counts: np.ndarray) -> Iterator[np.ndarray]:
    """Batches of targets with the same, positive number of neighbours."""
    for count in np.unique(counts[counts > 0]):
        rows, size = np.flatnonzero(counts == count), max(1, _NUMBERS_A_BATCH // count**2)
        yield from np.split(rows, range(size, len(rows), size))


def _solve(
    lags: np.ndarray,
    noise_var: np.ndarray,
    designs: list[Design],
    covariance: Callable[[np.ndarray], np.ndarray],
    min_neighbors: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, error variance and the marks of kriged targets, from lags (targets, points, d)."""
    batch, count, dim = lags.shape
    points = np.concatenate([np.zeros((batch, 1, dim)), lags], axis=1)
    squared = sum((points[:, :, None, i] - points[:, None, :, i]) ** 2 for i in range(dim))
    joint = covariance(np.sqrt(squared))
    np.einsum("bii->bi", joint)[:, 1:] += noise_var

    def error_variance(weights: np.ndarray) -> np.ndarray:  # eq. 27
        error = np.column_stack([-np.ones(batch), weights])
        return np.maximum(np.vecdot(error, (joint @ error[..., None])[..., 0]), 0.0)

    best, least = np.zeros((batch, count)), np.full(batch, np.inf)
    for design in designs:
        states = design(points)
        if count >= max(min_neighbors, states.shape[-1]):
            weights, determined = _least_squares_weights(states[:, 1:], states[:, 0])
            variance = error_variance(weights)
            # The margin sends ties to the first direction, whatever the rounding.
            better = determined & (variance < least * (1 - 1e-7))
            best[better], least[better] = weights[better], variance[better]
    kriged = np.isinf(least)
    if kriged.any():
        inverse = np.linalg.pinv(joint[kriged, 1:, 1:], rtol=1e-12, hermitian=True)
        best[kriged] = (inverse @ joint[kriged, 1:, :1])[..., 0]
        least = error_variance(best)
    return best, least, kriged


def _least_squares_weights(
    at_data: np.ndarray, at_target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 26 by the pseudo-inverse, and whether all least-squares fits agree at the target."""
    norms = np.sqrt(np.sum(at_data**2, axis=1) + at_target**2)
    norms[norms == 0] = 1.0
    at_data, at_target = at_data / norms[:, None], at_target / norms
    weights = (at_target[:, None] @ np.linalg.pinv(at_data, rtol=_RANK_TOLERANCE))[:, 0]
    missed = np.abs((weights[:, None] @ at_data)[:, 0] - at_target).max(axis=1)
    return weights, missed <= 1e-6 * np.abs(at_target).max(axis=1)


def _report(kriged: np.ndarray, poor: np.ndarray, radius: float) -> None:
    if kriged.any():
        warn(
            f"At {kriged.sum():,} of {len(kriged):,} targets the data within radius {radius:.4g} "
            "do not determine the states, so simple kriging from those data stands in (see "
            "`kriged` in the result). A larger radius takes in more data."
        )
    if poor.any():
        warn(
            f"At {poor.sum():,} of {len(poor):,} targets the error variance exceeds the field's "
            "variance, so the mean would be a better estimate. Change radius or energy, or raise "
            "min_neighbors."
        )
