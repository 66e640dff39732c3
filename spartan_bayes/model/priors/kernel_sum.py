"""The priors of a field at points that has one kernel, or a sum of them."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp

from spartan_bayes._types import Array, Values
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.model.priors.anisotropy import AnisotropyPriors
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.priors.kernel_priors import KernelPriors, Scales
from spartan_bayes.space.anisotropy import Anisotropy


class SumPriors:
    def __init__(
        self,
        names: Sequence[str],
        dim: int,
        scales: Scales,
        priors: Priors,
        is_anisotropic: bool,
        suffix: str = "",
        owns_anisotropy: bool = True,
    ) -> None:
        self.summands = [
            KernelPriors(name, FIELDS[name], dim, scales, priors, (index, len(names)), suffix)
            for index, name in enumerate(names)
        ]
        of_anisotropy = priors if owns_anisotropy else priors.apart()
        self.anisotropy = AnisotropyPriors(dim, of_anisotropy) if is_anisotropic else None
        self._suffix, self._sampled = suffix, self.anisotropy if owns_anisotropy else None

    def sample(self) -> dict[str, Array]:
        values: dict[str, Array] = {}
        last_range: dict[str, Array] = {}
        for each in self.summands:
            # Like kernels could swap places, so their default ranges are kept in order.
            key = each.default_range
            values |= each.sample(last_range.get(each.name) if key else None)
            if key:
                last_range[each.name] = values[key]
        if len(self.summands) > 1 and all(each.field.range_name for each in self.summands):
            total = self._sum(values, None)
            values["sd" + self._suffix] = jnp.sqrt(total.variance)
            values["integral_range" + self._suffix] = total.integral_range
        return values | (self._sampled.sample() if self._sampled else {})

    def kernel(self, values: Values) -> Kernel:
        return self._sum(values, self.anisotropy.anisotropy(values) if self.anisotropy else None)

    def _sum(self, values: Values, stretch: Anisotropy | None) -> Kernel:
        kernels = [each.kernel(values, stretch) for each in self.summands]
        return functools.reduce(operator.add, kernels)
