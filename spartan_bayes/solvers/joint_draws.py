"""Joint draws of a field at any number of targets."""

import numpy as np

from spartan_bayes.solvers.covariance import CovarianceLike
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.points import PointSolver, Sampler
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

_MOST_POINTS_DRAWN_EXACTLY = 2000
_NEIGHBORS_FOR_DRAWS = 30


def joint_sampler(solver: PointSolver, targets: np.ndarray) -> Sampler:
    """As `conditional_sampler`. On a large map the mean stays exact, and the rest is Vecchia's."""
    is_large = len(solver.sites) + len(targets) > _MOST_POINTS_DRAWN_EXACTLY
    if not (is_large and isinstance(solver, DenseSolver)):
        return solver.conditional_sampler(targets)
    fluctuation = VecchiaSolver(solver.sites, _NEIGHBORS_FOR_DRAWS).conditional_sampler(targets)

    def sample(
        kernel: CovarianceLike,
        noise_var: np.ndarray,
        residual: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        chunks = solver.krige_chunks([kernel], noise_var, residual[:, None], targets)
        mean = np.concatenate([chunk.mean[0, :, 0] for chunk in chunks])
        return mean + fluctuation(kernel, noise_var, 0 * residual, rng)

    return sample
