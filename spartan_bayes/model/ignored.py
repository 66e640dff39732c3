"""Arguments that have no effect. They are named, not refused, so that programs keep working."""

from collections.abc import Iterable, Iterator, Sequence

from spartan_bayes._checks import listing, suggestion
from spartan_bayes.io.columns import matching_names
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.terms.dynamics import options_given
from spartan_bayes.options import Spec
from spartan_bayes.solvers.base import Solver


def by_solver(spec: Spec, solver: Solver) -> Iterator[str]:
    if solver.neighbors is not None:
        return
    if spec.neighbors != Spec.neighbors:
        yield (
            f"neighbors={spec.neighbors} is ignored, since this fit is exact. It belongs to "
            "solver='vecchia'."
        )
    if spec.solver == "vecchia":
        yield "solver='vecchia' is ignored, since this model has no field to approximate."


def without_a_field(spec: Spec, names: Sequence[str]) -> Iterator[str]:
    for option in () if names else options_given(spec):
        yield f"{option} is ignored, since this model has no field."


def among_rasters(names: Iterable[str], design: Design, declared: Declared) -> Iterator[str]:
    used = [*design.responses, *declared.columns]
    if unused := [name for name in names if not matching_names(used, name)]:
        yield (
            f"The raster {listing(map(repr, unused))} is ignored, since the formula does not name "
            f"it.{suggestion(unused[0], design.covariates)}"
        )


def by_sampler(method: str, warmup: int | None, target_accept: float | None) -> Iterator[str]:
    if warmup is not None and method == "laplace":
        yield f"warmup={warmup} is ignored, since method='laplace' has no warm-up."
    if target_accept is not None and method in ("metropolis", "laplace", "svi"):
        yield (
            f"target_accept={target_accept} is ignored, since method={method!r} has no "
            "trajectories. It belongs to method='nuts'."
        )
