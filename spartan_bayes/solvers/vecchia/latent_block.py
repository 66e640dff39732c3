"""Vecchia's approximation to a field itself, as a block with a sparse precision."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.components import Continuous, Loading
from spartan_bayes.solvers.points import PointSolver
from spartan_bayes.solvers.sparse.blocks import BlockPrecision, ContinuousBlock, Regression
from spartan_bayes.solvers.sparse.terms import Terms
from spartan_bayes.solvers.vecchia import root
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

_SITES_WITH_ALL_NEIGHBORS = 8000


def neighbors_at(ranks: np.ndarray, neighbors: int) -> np.ndarray:
    """Late sites keep as few as half. They cause most of the factor's fill, and matter least."""
    share = np.clip(np.sqrt(_SITES_WITH_ALL_NEIGHBORS / (ranks + 1)), 0.5, 1.0)
    return np.ceil(neighbors * share).astype(int)


class VecchiaBlock(ContinuousBlock):
    """A target is a regression on near sites, whatever else is predicted."""

    is_interpolated = False

    def __init__(self, component: Continuous, loading: Loading, neighbors: int) -> None:
        super().__init__(component, loading)
        whole = self._vecchia(neighbors)
        counts = neighbors_at(np.arange(self.count), whole.neighbors)
        self._solver, self.least_neighbors = whole.tapered(counts), int(counts[-1])
        self._of_a_target = min(int(neighbors_at(np.array(self.count), neighbors)), self.count)
        self._pattern = root.RootPattern(self._solver.sets)

    @property
    def points(self) -> PointSolver:
        return self._solver

    def terms(self) -> Terms:
        return self._pattern.triangle.terms()

    def precision(self, prior: Kernel) -> BlockPrecision:
        least = self.jitter(prior) + self._slack(prior, self._solver.neighbors + 1)
        variances, _, weights = self._solver.regressions(prior, least, np.zeros((self.count, 1)))
        is_valid = jnp.all(variances > 0) & prior.is_permissible
        variances = jnp.where(is_valid, variances, 1.0)
        roots = jnp.column_stack([-jnp.where(is_valid, weights, 0.0), jnp.ones(self.count)])
        roots /= jnp.sqrt(variances)[:, None]
        return BlockPrecision(
            root.precision_entries(self._pattern, roots),
            jnp.where(is_valid, -jnp.log(variances).sum(), -jnp.inf),
            lambda vectors: root.multiply(self._pattern, roots, vectors),
        )

    def colour(self, prior: Kernel, white: jax.Array) -> jax.Array:
        return self._solver.colour(prior, self.jitter(prior), white[:1].T)[:, 0]

    def table_shift(self, prior: Kernel) -> float:
        """Errors of either sign add up like a random walk over the sets."""
        return super().table_shift(prior) * min(1.0, self._solver.neighbors / self.count**0.5)

    def target_design(self, targets: Loading) -> sparse.csr_array:
        if not targets.weights.any():
            return super().target_design(targets)
        sets = self._solver.target_sets(targets.where, self._of_a_target)[:, :-1]
        return root.as_matrix(sets, np.ones(sets.shape), self.count)

    def regression(self, targets: Loading) -> Regression[Kernel] | None:
        if not targets.weights.any():
            return None
        sets = self._solver.target_sets(targets.where, self._of_a_target)

        def regress(kernel: Kernel) -> tuple[sparse.csr_array, np.ndarray]:
            jitter = self._least_noise(kernel)
            rows = self._solver.target_regressions(kernel, jitter, sets, targets.where)
            variances, _, weights = map(np.asarray, rows)
            design = root.as_matrix(sets[:, :-1], weights * targets.weights, self.count)
            return design, targets.weights[:, 0] ** 2 * variances

        return regress

    def _vecchia(self, neighbors: int) -> VecchiaSolver:
        return VecchiaSolver(self.sites, neighbors, resolution=self._resolution, fallback=False)
