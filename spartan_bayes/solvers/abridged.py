"""The likelihood of fields at points, for a model with many parameters.

Their sampler needs thousands of gradients. So of many sites it reads only some of Vecchia's terms:
all the first, which alone see the long distances, and patches of the later ones. Each term is the
density of a site given earlier ones, so their product is a partial likelihood (Cox 1975). Its
posterior is right, and wider than that of all the data.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._types import Array
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.ladder import Ladder
from spartan_bayes.solvers.base import Abridged, Priors
from spartan_bayes.solvers.covariance import Covariance
from spartan_bayes.solvers.ladder.dense import DenseLadder
from spartan_bayes.solvers.ladder.vecchia import VecchiaLadder
from spartan_bayes.solvers.points import PointSolver
from spartan_bayes.solvers.pooling import Pooling, Repeats
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

MOST_TERMS = 3000
_TERMS_A_PATCH = 3  # Sets in a patch share their sites and pairs.

_Pair = tuple[jax.Array, jax.Array]


def abridged(
    solver: PointSolver, repeats: Repeats, weights: np.ndarray | None, is_ladder: bool
) -> Abridged:
    """`solver` and the fields' `weights` are those of the distinct sites."""
    read = counted = np.arange(len(solver.sites))
    of_sites: Callable[[Priors, Array, Array], _Pair]
    if isinstance(solver, VecchiaSolver):
        sets = solver.sets[_chosen(solver.ranks)]
        read, counted = np.unique(sets[sets >= 0]), sets[:, -1]
        sets = np.where(sets < 0, -1, np.searchsorted(read, sets)).astype(np.int32)
        of_sites = _vecchia(solver, read, sets, _at(weights, read), is_ladder)
    elif is_ladder:
        exact = DenseLadder(solver.sites - solver.sites.mean(axis=0))
        of_sites = lambda priors, *data: exact.gram(cast(Ladder, priors[0]), *data)  # noqa: E731
    else:
        of_sites = functools.partial(_in_general, solver.gram, weights)
    rows = np.flatnonzero(np.isin(repeats.site_of, read))
    is_counted = np.isin(repeats.site_of[rows], counted)
    if repeats.exist:
        of_sites = _pooled(of_sites, repeats.site_of[rows], is_counted)
    caveat = None
    if len(counted) < len(solver.sites):
        caveat = (
            f"the parameters rest on {is_counted.sum():,} rows, chosen across all distances; "
            "maps and coefficients use every row"
        )
    return Abridged(of_sites, rows, is_counted, is_ladder, caveat)


def _chosen(ranks: np.ndarray) -> np.ndarray:
    """About `MOST_TERMS` of the sets, as many from each doubling of the rank.

    The sets are in an order that keeps to one place at a time, so a run of them is a patch.
    """
    if len(ranks) <= MOST_TERMS:
        return np.arange(len(ranks))
    levels = np.log2(len(ranks) / (ranks + 1)).astype(int)
    sizes = np.bincount(levels)
    totals = np.minimum(sizes, np.arange(MOST_TERMS + 1)[:, None]).sum(axis=1)
    quota, chosen = np.searchsorted(totals, MOST_TERMS), []
    for level in np.flatnonzero(sizes):
        own = np.flatnonzero(levels == level)
        patch = np.arange(len(own)) // _TERMS_A_PATCH
        share = min(quota / len(own), 1.0)
        chosen.append(own[np.floor((patch + 1) * share + 0.5) > np.floor(patch * share + 0.5)])
    return np.concatenate(chosen)


def _at(weights: np.ndarray | None, sites: np.ndarray) -> np.ndarray | None:
    return None if weights is None else weights[sites]


def _in_general(
    gram: Callable[[Covariance, Array, Array], _Pair],
    weights: np.ndarray | None,
    priors: Priors,
    noise_var: Array,
    columns: Array,
) -> _Pair:
    covariance = Covariance(cast(tuple[Kernel, ...], tuple(priors)), weights)
    log_det, products = gram(covariance, noise_var, columns)
    return jnp.where(covariance.is_permissible, log_det, jnp.inf), products


def _vecchia(
    solver: VecchiaSolver,
    read: np.ndarray,
    sets: np.ndarray,
    weights: np.ndarray | None,
    is_ladder: bool,
) -> Callable[[Priors, Array, Array], _Pair]:
    if is_ladder:
        ladder = VecchiaLadder(solver.sites[read] - solver.origin, sets)
        return lambda priors, *data: solver.gram_of(
            ladder.regressions(cast(Ladder, priors[0]), *data)
        )

    def gram(given: Covariance, noise_var: Array, columns: Array) -> _Pair:
        return solver.gram_of(solver.some_regressions(sets, read, given, noise_var, columns))

    return functools.partial(_in_general, gram, weights)


def _pooled(
    of_sites: Callable[[Priors, Array, Array], _Pair], site_of: np.ndarray, is_counted: np.ndarray
) -> Callable[[Priors, Array, Array], _Pair]:
    """Every site that is read gives its mean, but only those counted give their contrasts."""
    counted = np.flatnonzero(is_counted)
    read, own = Repeats(site_of[:, None]), Repeats(site_of[counted, None])

    def gram(priors: Priors, noise_var: Array, columns: Array) -> _Pair:
        pooling = Pooling(read, jnp.asarray(noise_var))
        of_means = of_sites(priors, pooling.noise_var, pooling.means(columns))
        return Pooling(own, jnp.asarray(noise_var)[counted]).gram(*of_means, columns[counted])

    return gram
