"""Which solver serves some components."""

from collections.abc import Sequence

from spartan_bayes.solvers.base import Solver
from spartan_bayes.solvers.components import Component, Continuous, Levels, Loading
from spartan_bayes.solvers.kernel_solver import KernelSolver, weighted_repeats
from spartan_bayes.solvers.mixed import Mixed
from spartan_bayes.solvers.sparse.solver import SparseSolver
from spartan_bayes.solvers.time.components import Scattered
from spartan_bayes.solvers.time.filter import FilterSolver
from spartan_bayes.solvers.time.scattered import TimedKernelSolver
from spartan_bayes.solvers.vecchia.groups import GroupedVecchia
from spartan_bayes.solvers.vecchia.latent import LatentVecchia

# Limits on the values that fields at points have as unknowns of the joint sparse system.
MOST_LATENT_VALUES = 3000
# As without groups, Vecchia takes over where it is the cheaper, and later for a cutoff.
_MOST_BESIDE_GROUPS, _MOST_WITH_A_CUTOFF = 300, 500
_MOST_FOR_CROWDED_SITES = 2000
_MOST_NESTED, _MOST_NESTED_WITH_A_CUTOFF = 600, 2000


def plan_solver(
    components: Sequence[Component], loadings: Sequence[Loading], request: str, neighbors: int
) -> Solver:
    """For Gaussian data. `request` is "auto", "exact" or "vecchia".

    Whatever "auto" chooses, one of the other two chooses too, so a saved fit can name it.
    """
    fields = [each for each in components if isinstance(each, Continuous)]
    if not fields or not all(isinstance(each, Continuous | Levels) for each in components):
        return plan_latent_solver(components, loadings, request, neighbors, is_sampled=False)
    of_kernels = TimedKernelSolver if isinstance(fields[0], Scattered) else KernelSolver
    unknowns, has_groups = latent_values(components, loadings), len(fields) < len(components)
    of_fields = [own for each, own in zip(components, loadings, strict=True) if each in fields]
    # Where a site's rows load differently, one unknown a site and field is far fewer than the rows.
    is_crowded = len(weighted_repeats(of_fields).sites) > 1.5 * unknowns
    has_cutoff = any(each.has_cutoff for each in fields)
    beside_groups = _MOST_WITH_A_CUTOFF if has_cutoff else _MOST_BESIDE_GROUPS
    limit = {
        "vecchia": 0,
        "exact": MOST_LATENT_VALUES,
        "auto": _MOST_FOR_CROWDED_SITES if is_crowded else beside_groups,
    }[request]
    if (has_groups or is_crowded) and unknowns <= limit:
        return SparseSolver(components, loadings)
    if not has_groups:
        return of_kernels(fields, loadings, request, neighbors)
    if request == "exact":
        raise ValueError(
            f"Beside a group of many levels, solver='exact' serves up to {limit // len(fields):,} "
            f"sites; got {unknowns // len(fields):,}. Use solver='auto'."
        )
    return GroupedVecchia(components, loadings, neighbors, of_kernels)


def plan_latent_solver(
    components: Sequence[Component],
    loadings: Sequence[Loading],
    request: str,
    neighbors: int,
    is_sampled: bool,
) -> SparseSolver:
    """For stand-ins, whose noise is too large for Vecchia's approximation of the observations.

    Where the effects are sampled, the fit is asked to be exact, and so Vecchia waits the longer.
    """
    fields = [field for each in components if isinstance(field := each.at_points, Continuous)]
    unknowns = latent_values(components, loadings)
    if request == "exact" and unknowns > MOST_LATENT_VALUES:
        copies = sum(
            each.count if isinstance(each, Mixed) else 1 for each in components if each.at_points
        )
        raise ValueError(
            f"For these data solver='exact' serves up to {MOST_LATENT_VALUES // copies:,} "
            f"sites; got {unknowns // copies:,}. Use solver='auto'."
        )
    has_cutoff = any(each.has_cutoff for each in fields)
    nested = _MOST_NESTED_WITH_A_CUTOFF if has_cutoff else _MOST_NESTED
    auto = MOST_LATENT_VALUES if is_sampled else nested
    if unknowns <= {"vecchia": 0, "exact": MOST_LATENT_VALUES, "auto": auto}[request]:
        filtered = None if is_sampled else FilterSolver.if_it_suits(components, loadings)
        return filtered or SparseSolver(components, loadings)
    return LatentVecchia(components, loadings, neighbors)


def latent_values(components: Sequence[Component], loadings: Sequence[Loading]) -> int:
    """The distinct sites times the fields at them."""
    pairs = zip(components, loadings, strict=True)
    return sum(each.unknowns(own)[0] for each, own in pairs if each.at_points)
