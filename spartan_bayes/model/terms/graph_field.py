"""Leroux, Besag and BYM2 fields on the areas of a graph."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from spartan_bayes._checks import listing
from spartan_bayes._types import Array, Real, Values
from spartan_bayes.distributions.areal import leroux_polynomial
from spartan_bayes.execution.program import sized_by_data
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.spaces.areas import Areas
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.field import FIELD, NODE, FieldTerm, unweighted
from spartan_bayes.solvers.components import Markov, Precision
from spartan_bayes.solvers.sparse.graph import graph_laplacian, intrinsic
from spartan_bayes.space.graph import Graph


@dataclass(frozen=True, eq=False)
class GraphField(FieldTerm):
    """`sd` is the root of the field's expected variance across the areas.

    Attributes:
        graph: Of the areas.
        size_key: The parameter that has the prior: sd or tau.
        rho_excludes: For a field with a rho, the end that it cannot take, and what to use there.
    """

    rho_excludes: ClassVar[tuple[float, str] | None] = None

    graph: Graph
    size_key: str

    @classmethod
    def build(cls, names: Sequence[str], setting: Setting, suffix: str = "") -> Self:
        space, priors = setting.space, Priors(setting.priors)
        assert isinstance(space, Areas)
        if len(space.graph.pairs) == 0:
            raise ValueError("The graph has no edges, so there is no spatial field to fit.")
        size_key = priors.choose(["sd" + suffix, "tau" + suffix], "the size of the field")
        priors.declare(size_key, dist.HalfNormal(priors.defaults.term_spreads * setting.spread))
        if cls.rho_excludes:
            end, other = cls.rho_excludes
            rho = priors.declare("rho" + suffix, dist.Uniform(0.0, 1.0), 0.0, 1.0, closed=True)
            if rho.is_fixed and rho.value == end:
                raise ValueError(f"{names[0]} cannot have rho = {end:g}. Use {other}.")
        declared = Declared(
            priors,
            shown=[name + suffix for name in ("tau", "rho", "sd")],
            dims={FIELD + suffix: (NODE,)},
            coords={NODE: np.asarray(space.graph.ids)},
            notices=cls.notices_on(space.graph),
        )
        component, fitted = cls.component_on(space.graph), unweighted(space.fitted)
        return cls(
            FIELD, FIELD + suffix, declared, component, fitted, space, suffix, space.graph, size_key
        )

    @staticmethod
    @abc.abstractmethod
    def component_on(graph: Graph) -> Markov: ...

    @staticmethod
    def notices_on(graph: Graph) -> list[str]:
        return []

    @abc.abstractmethod
    def precision(self, tau: Array, rho: Real) -> Precision: ...

    @abc.abstractmethod
    def unit_variance(self, rho: Real) -> Real:
        """The expected variance across the areas at tau = 1."""

    def sample(self) -> dict[str, Array]:
        priors, (rho, sd, tau) = self.declared.priors, map(self._key, ("rho", "sd", "tau"))
        size = priors.sample(self.size_key)
        values: dict[str, Array] = {rho: priors.sample(rho)} if self.rho_excludes else {}
        unit = self.unit_variance(values.get(rho, 1.0))
        if self.size_key == sd:
            return values | {sd: size, tau: unit / size**2}
        return values | {sd: jnp.sqrt(unit / size), tau: size}

    def prior(self, values: Values) -> Precision:
        return self.precision(values[self._key("tau")], values.get(self._key("rho"), 1.0))

    def _key(self, name: str) -> str:
        return name + self.suffix


class LerouxField(GraphField):
    rho_excludes = (1.0, "field='besag'")

    @staticmethod
    def component_on(graph: Graph) -> Markov:
        return Markov(graph_laplacian(graph))

    def precision(self, tau: Array, rho: Real) -> Precision:
        return Precision(_stacked(leroux_polynomial(tau, rho)))

    def unit_variance(self, rho: Real) -> Real:
        spread = sized_by_data(graph_laplacian(self.graph).spread)
        return spread(jnp.stack(leroux_polynomial(1.0, rho)))


class BesagField(GraphField):
    @staticmethod
    def component_on(graph: Graph) -> Markov:
        return Markov(intrinsic(graph, scaled=False))

    @staticmethod
    def notices_on(graph: Graph) -> list[str]:
        islands = graph.ids[np.bincount(graph.components)[graph.components] == 1]
        if len(islands) == 0:
            return []
        return [
            f"A Besag field is zero on areas without neighbours: {listing(islands)}. "
            "Use field='bym2' or 'leroux' to give them an effect."
        ]

    def precision(self, tau: Array, rho: Real) -> Precision:
        return Precision(_stacked([tau]))

    def unit_variance(self, rho: Real) -> Real:
        return float(intrinsic(self.graph, scaled=False).variances.mean())


class Bym2Field(GraphField):
    rho_excludes = (0.0, "field='leroux' with it")

    @staticmethod
    def component_on(graph: Graph) -> Markov:
        return Markov(intrinsic(graph, scaled=True), has_nugget=True)

    def precision(self, tau: Array, rho: Real) -> Precision:
        return Precision(_stacked([tau / rho]), (1 - rho) / tau)

    def unit_variance(self, rho: Real) -> Real:
        return 1.0


def _stacked(coefficients: Sequence[Real]) -> Array:
    """In NumPy for a stored draw, where JAX would take far longer."""
    is_jax = any(isinstance(each, jnp.ndarray) for each in coefficients)
    return jnp.stack(list(coefficients)) if is_jax else np.array(coefficients)


# The first is the default.
GRAPH_FIELDS: dict[str, type[GraphField]] = {
    "leroux": LerouxField,
    "besag": BesagField,
    "bym2": Bym2Field,
}
