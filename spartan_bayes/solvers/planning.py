"""Which solver serves some components."""

from collections.abc import Sequence

from spartan_bayes.solvers.base import Solver
from spartan_bayes.solvers.components import Component, Continuous, Loading
from spartan_bayes.solvers.kernel_solver import KernelSolver, weighted_repeats
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.sparse.solver import SparseSolver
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
    if not fields:
        return SparseSolver(components, loadings)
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
        return KernelSolver(fields, loadings, request, neighbors)
    if request == "exact":
        raise ValueError(
            f"Beside a group of many levels, solver='exact' serves up to {limit // len(fields):,} "
            f"sites; got {unknowns // len(fields):,}. Use solver='auto'."
        )
    return GroupedVecchia(components, loadings, neighbors)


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
    fields = [each for each in components if isinstance(each, Continuous)]
    unknowns = latent_values(components, loadings)
    if request == "exact" and unknowns > MOST_LATENT_VALUES:
        raise ValueError(
            f"For these data solver='exact' serves up to {MOST_LATENT_VALUES // len(fields):,} "
            f"sites; got {unknowns // len(fields):,}. Use solver='auto'."
        )
    has_cutoff = any(each.has_cutoff for each in fields)
    nested = _MOST_NESTED_WITH_A_CUTOFF if has_cutoff else _MOST_NESTED
    auto = MOST_LATENT_VALUES if is_sampled else nested
    if unknowns <= {"vecchia": 0, "exact": MOST_LATENT_VALUES, "auto": auto}[request]:
        return SparseSolver(components, loadings)
    return LatentVecchia(components, loadings, neighbors)


def latent_values(components: Sequence[Component], loadings: Sequence[Loading]) -> int:
    """The distinct sites times the fields at them."""
    pairs = zip(components, loadings, strict=True)
    sites = [own.where for each, own in pairs if isinstance(each, Continuous)]
    return len(sites) * len(Repeats(sites[0]).sites) if sites else 0
