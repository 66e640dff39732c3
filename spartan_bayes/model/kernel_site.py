"""`sb.sample_kernel`: the priors of `sb.fit`, for a model written by hand."""

import functools
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_choice
from spartan_bayes._numerics import is_traced
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.model.priors.declaration import (
    GivenPrior,
    Prior,
    Priors,
    PriorSource,
    checked_mapping,
)
from spartan_bayes.model.priors.kernel_priors import Scales
from spartan_bayes.model.priors.kernel_sum import SumPriors
from spartan_bayes.model.priors.ladder import LadderPriors
from spartan_bayes.model.sites import SiteLog
from spartan_bayes.model.spaces.points import Points
from spartan_bayes.model.terms.fields import fields_on, own_fields
from spartan_bayes.model.terms.multiscale_field import MULTISCALE
from spartan_bayes.space.sites import as_sites, diameter, nearest_distances


def sample_kernel(
    field: str | Sequence[str],
    coords: ArrayLike,
    *,
    spread: float = 1.0,
    priors: Mapping[str, GivenPrior] | None = None,
    anisotropy: bool = False,
) -> Kernel:
    """Inside a NumPyro model, sample a kernel under the priors that `sb.fit` would use.

    The sites have the names of a fit's posterior. For a second kernel, wrap the call in
    `numpyro.handlers.scope`.

    Args:
        field: Any of `sb.fit`'s fields on points, or a list of them for their sum.
        coords: The sites, (n, d), whose spacing and extent set the priors of the lengths.
        spread: The size of the variation that you expect, such as the sd of the data about their
            trend. The field's sd is HalfNormal(2 spread).
        priors: As for `sb.fit`. A prior's arguments, or a fixed value, may be draws of other sites.
        anisotropy: Whether to sample a direction of longer correlation.
    """
    names = list(field) if isinstance(field, list | tuple) else [str(field)]
    for name in names or [field]:
        check_choice("field", name, fields_on(Points))
    own_fields(names)
    if is_traced(coords, spread):
        raise ValueError(
            "sample_kernel sets its priors before compiling, so coords and spread cannot be "
            "traced. Close over them, and compute spread with NumPy."
        )
    sites = as_sites(coords)
    lengths = _spacing_and_extent(sites.tobytes(), sites.shape[1])
    scales = Scales(*lengths, float(parameters.positive("sample_kernel", "spread", spread)))
    declared = _PriorsInAModel(PriorSource(checked_mapping(priors)))
    arguments = sites.shape[1], scales, declared, bool(anisotropy)
    family = LadderPriors(*arguments) if names == [MULTISCALE] else SumPriors(names, *arguments)
    declared.refuse_unknown()
    with SiteLog() as log:
        values = family.sample()
    log.record(values)
    return family.kernel(values)


class _PriorsInAModel(Priors):
    """A user's prior may depend on other sites here, so nothing may be worked out from it."""

    standardises_given = False

    def declare(
        self,
        name: str,
        default: dist.Distribution | float,
        lower: float = 0.0,
        upper: float = math.inf,
        **options: bool | str,
    ) -> Prior:
        if not isinstance(given := self.given.get(name), jax.Array):
            return super().declare(name, default, lower, upper, **options)  # type: ignore[arg-type]
        if given.shape:
            raise ValueError(f"priors[{name!r}] must be one number; got shape {given.shape}.")
        self.known.append(name)
        self.declared[name] = Prior(name, given, is_default=False)
        return self.declared[name]


@functools.lru_cache(maxsize=8)
def _spacing_and_extent(content: bytes, dim: int) -> tuple[float, float]:
    sites = np.frombuffer(content).reshape(-1, dim)
    if (extent := diameter(sites)) == 0:
        raise ValueError("coords needs two or more different sites, to set the priors' lengths.")
    return float(np.median(nearest_distances(sites))), extent
