"""Which solver serves a kernel on given sites."""

from typing import Any

from spartan_bayes._checks import check_choice
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.base import PointSolver
from spartan_bayes.solvers.dense import DenseSolver
from spartan_bayes.solvers.state_space import StateSpaceSolver
from spartan_bayes.solvers.vecchia import VecchiaSolver

MOST_SITES_EXACT_BY_DEFAULT = 2000


def choose_solver(
    kernel: Kernel,
    sites: Any,
    solver: str = "auto",
    *,
    neighbors: int = 20,
    backend: str = "auto",
    resolution: int = 1,
    fallback: bool = True,
) -> PointSolver:
    """Build the solver. Only the kernel's kind matters, so its parameters may be traced."""
    check_choice("solver", solver, ["auto", "exact", "vecchia"])
    if solver != "vecchia" and sites.shape[1] == 1 and kernel.is_markov:
        return StateSpaceSolver(sites)
    if solver == "vecchia" or (solver == "auto" and len(sites) > MOST_SITES_EXACT_BY_DEFAULT):
        return VecchiaSolver(
            sites, neighbors, backend=backend, resolution=resolution, fallback=fallback
        )
    return DenseSolver(sites, backend=backend, resolution=resolution, fallback=fallback)
