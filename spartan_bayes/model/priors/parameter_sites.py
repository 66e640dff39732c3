"""Priors as NumPyro sites, in the user's units, whose unconstrained scale is the standard one.

NumPyro unconstrains a site through its support. So each of these has a support of its own, onto
which `biject_to` gives the map from z. NumPyro's samplers and guides then start, as ours do, in the
bulk of the prior, whatever the units.
"""

import abc
import copy
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtri
from numpyro.distributions import constraints, transforms

from spartan_bayes._types import Array, Real
from spartan_bayes.distributions.attached import Attached
from spartan_bayes.model.priors import standardise
from spartan_bayes.model.priors.standardise import SoftHalfNormal


class Truncated(dist.Distribution):
    """A prior of one number within (lower, upper), each of which may be None."""

    pytree_data_fields = ("prior", "lower", "upper")

    def __init__(self, prior: dist.Distribution, lower: Real | None, upper: Real | None) -> None:
        self.prior, self.lower, self.upper = prior, lower, upper
        shapes = [np.shape(edge) for edge in (lower, upper) if edge is not None]
        super().__init__(np.broadcast_shapes(*shapes), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        lower = getattr(self.prior.support, "lower_bound", None)
        upper = getattr(self.prior.support, "upper_bound", None)
        lower, upper = tighter(self.lower, lower, max), tighter(self.upper, upper, min)
        if lower is None:
            return constraints.real if upper is None else constraints.less_than(upper)
        return (
            constraints.greater_than(lower) if upper is None else constraints.interval(lower, upper)
        )

    def quantile(self, z: Real) -> jax.Array:
        """At the probability Phi(z)."""
        return standardise.truncated(self.prior, z, self.lower, self.upper)

    def score(self, value: Real) -> jax.Array:
        """The inverse of `quantile`."""
        below, above = standardise.probabilities_below(self.prior, self.lower, self.upper)
        return ndtri((self.prior.cdf(value) - below) / (above - below))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.quantile(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: Real) -> jax.Array:
        below, above = standardise.probabilities_below(self.prior, self.lower, self.upper)
        found = log_density(self.prior, value) - jnp.log(above - below)
        return jnp.where(self.support(jnp.asarray(value)), found, -jnp.inf)


class Standardised(dist.Distribution):
    """`prior`, with a map onto it from a z that is about standard normal.

    Attributes:
        stretch: NumPyro's unconstrained value, which starts between -2 and 2, is z times this.
    """

    stretch = 1.0
    pytree_data_fields: tuple[str, ...] = ("prior",)

    def __init__(self, prior: dist.Distribution) -> None:
        self.prior = prior
        super().__init__(prior.batch_shape, prior.event_shape, validate_args=False)

    @abc.abstractmethod
    def from_standard(self, z: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def to_standard(self, value: jax.Array) -> jax.Array: ...

    def standard_log_prob(self, z: jax.Array) -> jax.Array:
        return dist.Normal(validate_args=False).log_prob(z)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return _Image(self)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.from_standard(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: Real) -> jax.Array:
        return log_density(self.prior, value)


class ByNormalForm(Standardised):
    def from_standard(self, z: jax.Array) -> jax.Array:
        return self._maps[0](z)

    def to_standard(self, value: jax.Array) -> jax.Array:
        return self._maps[1](value)

    @property
    def _maps(self) -> tuple[standardise.Map, standardise.Map]:
        form = standardise.normal_form(self.prior)
        assert form is not None
        return form


class ByQuantile(Standardised):
    prior: Truncated

    def from_standard(self, z: jax.Array) -> jax.Array:
        return self.prior.quantile(z)

    def to_standard(self, value: jax.Array) -> jax.Array:
        return self.prior.score(value)


class ReachingZero(Standardised):
    """For a half normal whose posterior may press against zero."""

    # Below z = -1.3 there is next to no noise, and a smooth kernel's density is then all rounding.
    stretch = 2.0

    def from_standard(self, z: jax.Array) -> jax.Array:
        return self.prior.scale * SoftHalfNormal.value(z)

    def to_standard(self, value: jax.Array) -> jax.Array:
        return SoftHalfNormal.inverse(value / self.prior.scale)

    def standard_log_prob(self, z: jax.Array) -> jax.Array:
        return SoftHalfNormal.log_prob(z)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.prior.sample(key, sample_shape)


class ByFrame(Standardised):
    """The prior's own unconstrained value is centre + spread z; for a vector, a matrix spread."""

    pytree_data_fields = ("centre", "spread")

    def __init__(self, prior: dist.Distribution, centre: Real, spread: Real) -> None:
        self.centre, self.spread = centre, spread
        super().__init__(prior)

    def from_standard(self, z: jax.Array) -> jax.Array:
        return transforms.biject_to(self.prior.support)(self._unconstrained(z))

    def to_standard(self, value: jax.Array) -> jax.Array:
        gap = transforms.biject_to(self.prior.support).inv(value) - self.centre
        return gap @ jnp.linalg.inv(self.spread).T if self.event_dim else gap / self.spread

    def standard_log_prob(self, z: jax.Array) -> jax.Array:
        transform, unconstrained = transforms.biject_to(self.prior.support), self._unconstrained(z)
        value, stretch = transform(unconstrained), np.linalg.slogdet(np.atleast_2d(self.spread))[1]
        return self.log_prob(value) + transform.log_abs_det_jacobian(unconstrained, value) + stretch

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.prior.sample(key, sample_shape)

    def _unconstrained(self, z: jax.Array) -> jax.Array:
        return (z @ np.transpose(self.spread) if self.event_dim else z * self.spread) + self.centre


class _Image(Attached[Standardised], constraints.Constraint):
    @property
    def event_dim(self) -> int:  # type: ignore[override]
        return self.structure.event_dim

    def __call__(self, value: Array) -> Array:
        return self.structure.prior.support(value)

    def feasible_like(self, prototype: Array) -> jax.Array:
        return self.structure.from_standard(jnp.zeros_like(prototype, float))


class _FromStandard(Attached[Standardised], transforms.Transform):
    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector if self.structure.event_dim else constraints.real

    @property
    def codomain(self) -> constraints.Constraint:
        return _Image(self.structure)

    def __call__(self, z: Array) -> jax.Array:
        return self.structure.from_standard(jnp.asarray(z) / self.structure.stretch)

    def _inverse(self, value: Array) -> jax.Array:
        return self.structure.to_standard(jnp.asarray(value)) * self.structure.stretch

    def log_abs_det_jacobian(self, z: Array, value: Array, intermediates: None = None) -> jax.Array:
        site = self.structure
        of_z = site.standard_log_prob(jnp.asarray(z) / site.stretch) - math.log(site.stretch)
        return of_z - site.log_prob(value)


@transforms.biject_to.register(_Image)
def _onto_image(constraint: _Image) -> _FromStandard:
    return _FromStandard(constraint.structure)


def log_density(prior: dist.Distribution, value: Real) -> jax.Array:
    """-inf outside the support."""
    value = jnp.asarray(value)
    return jnp.where(prior.support(value), unvalidated(prior).log_prob(value), -math.inf)


def unvalidated(prior: dist.Distribution) -> dist.Distribution:
    """Validation would compare each value with its support, eagerly and to no purpose."""
    prior = copy.copy(prior)
    prior._validate_args = False
    return prior


def tighter(
    first: Real | None, second: Real | None, pick: Callable[[float, float], float]
) -> Real | None:
    """`pick` is max or min. Two known edges give a known one."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, int | float) and isinstance(second, int | float):
        return pick(first, second)
    return (jnp.maximum if pick is max else jnp.minimum)(first, second)
