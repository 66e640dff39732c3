"""Arguments that have no effect. They are named, not refused, so that programs keep working."""

from collections.abc import Iterable, Iterator

from spartan_bayes._checks import listing, suggestion
from spartan_bayes.io.columns import matching_names
from spartan_bayes.model.inputs import Spec
from spartan_bayes.model.model import Model


def by_model(model: Model) -> Iterator[str]:
    spec = model.spec
    if spec.neighbors != Spec.neighbors and model.facts["solver"] != "vecchia":
        yield (
            f"neighbors={spec.neighbors} is ignored, since this fit is exact. It belongs to "
            "solver='vecchia'."
        )
    yield from among_rasters(model, model.inputs.raster_names)


def among_rasters(model: Model, names: Iterable[str]) -> Iterator[str]:
    design, spec = model.design, model.spec
    used = [*design.covariates, *design.responses, spec.exposure, spec.trials]
    if unused := [name for name in names if not matching_names(used, name)]:
        yield (
            f"The raster {listing(map(repr, unused))} is ignored, since the formula does not name "
            f"it.{suggestion(unused[0], design.covariates)}"
        )


def by_sampler(method: str, warmup: int | None, target_accept: float | None) -> Iterator[str]:
    if warmup is not None and method == "laplace":
        yield f"warmup={warmup} is ignored, since method='laplace' has no warm-up."
    if target_accept is not None and method in ("laplace", "svi"):
        yield (
            f"target_accept={target_accept} is ignored, since method={method!r} has no "
            "trajectories. It belongs to method='nuts'."
        )
