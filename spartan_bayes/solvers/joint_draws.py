"""Joint draws of a field at any number of targets."""

import numpy as np

from spartan_bayes.solvers.covariance import CovarianceLike
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.points import PointSolver, Sampler
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

_MOST_POINTS_DRAWN_EXACTLY = 2000
NEIGHBORS_FOR_DRAWS = 30


def joint_sampler(solver: PointSolver, targets: np.ndarray) -> Sampler:
    """As `conditional_sampler`. On a large map the mean stays exact, and the rest is Vecchia's."""
    if not (is_large(solver, targets) and type(solver) is DenseSolver):
        return solver.conditional_sampler(targets)
    return about_exact_mean(solver, VecchiaSolver(solver.sites, NEIGHBORS_FOR_DRAWS), targets)


def is_large(solver: PointSolver, targets: np.ndarray) -> bool:
    return len(solver.sites) + len(targets) > _MOST_POINTS_DRAWN_EXACTLY


def about_exact_mean(solver: PointSolver, cheaper: PointSolver, targets: np.ndarray) -> Sampler:
    fluctuation = cheaper.conditional_sampler(targets)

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
