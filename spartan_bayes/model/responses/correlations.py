"""A matrix of correlations between responses, from partial correlations."""

from collections.abc import Sequence

import numpyro.distributions as dist

from spartan_bayes._types import Array, Values
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.terms.effect_prior import correlation_factor


class Correlations:
    """Those with the first response have a prior themselves; the others, given those before.

    Attributes:
        shown: The names of the plain correlations, in the order of `np.tril_indices`.
        partials: Likewise of those that have the priors.
    """

    def __init__(self, stem: str, names: Sequence[str], priors: Priors) -> None:
        self._priors, self._count = priors, len(names)
        self.pairs = [(i, j) for i in range(len(names)) for j in range(i)]
        self.shown = [f"{stem}_{names[j]}_{names[i]}" for i, j in self.pairs]
        self.partials = [
            f"partial_{name}" if j else name
            for name, (_, j) in zip(self.shown, self.pairs, strict=True)
        ]
        for name in self.partials:
            priors.declare(name, dist.Uniform(-1.0, 1.0), -1.0, 1.0)

    @property
    def unlisted(self) -> list[str]:
        return [name for name in self.partials if name not in self.shown]

    def sample(self) -> dict[str, Array]:
        values: dict[str, Array] = {name: self._priors.sample(name) for name in self.partials}
        factor = self.factor(values)
        plain = {
            name: factor[i] @ factor[j] for name, (i, j) in zip(self.shown, self.pairs, strict=True)
        }
        return plain | values

    def factor(self, values: Values) -> Array:
        """The lower Cholesky factor."""
        return correlation_factor([values[name] for name in self.partials], self._count)[0]
