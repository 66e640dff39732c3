"""Priors as maps from a standard normal.

Every hyperparameter is sampled as a z that is standard normal a priori, or nearly so. One start,
one step size and one test of "the data said nothing" then serve all units and all priors, and a
truncation whose edge moves with other parameters makes no funnel.
"""

import math
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import erf, erfinv, ndtr, ndtri
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Real
from spartan_bayes.execution.program import Program, fixed_size

Map: TypeAlias = Callable[[jax.Array], jax.Array]

_ENDS = ("lower_bound", -math.inf), ("upper_bound", math.inf)


class SinhNormal(dist.Distribution):
    """x such that asinh(x) is normal: like a normal near zero, and a lognormal far from it."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.real

    def __init__(self, loc: Real, scale: Real) -> None:
        self.loc, self.scale = loc, scale
        super().__init__(validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.sinh(self.loc + self.scale * jax.random.normal(key, sample_shape))

    def log_prob(self, value: Real) -> jax.Array:
        normal = dist.Normal(self.loc, self.scale)
        return normal.log_prob(jnp.arcsinh(value)) - 0.5 * jnp.log1p(value**2)

    def cdf(self, value: Real) -> jax.Array:
        return ndtr((jnp.arcsinh(value) - self.loc) / self.scale)


class SoftHalfNormal:
    """z such that `value(z)` is half normal. The map is straight until very close to zero.

    Noise trades off with a rough field all the way down to none. A map that stretched the small
    values would make that ridge a long, thin arm.
    """

    _MEAN, _SD, _KNEE = 0.8, 0.6, 0.04

    @classmethod
    def value(cls, z: Real) -> jax.Array:
        return cls._KNEE * jax.nn.softplus((cls._MEAN + cls._SD * z) / cls._KNEE)

    @classmethod
    def inverse(cls, value: Real) -> jax.Array:
        return (value + cls._KNEE * jnp.log(-jnp.expm1(-value / cls._KNEE)) - cls._MEAN) / cls._SD

    @classmethod
    def log_prob(cls, z: Real) -> jax.Array:
        log_slope = jax.nn.log_sigmoid((cls._MEAN + cls._SD * z) / cls._KNEE)
        return log_slope + math.log(cls._SD * math.sqrt(2 / math.pi)) - cls.value(z) ** 2 / 2


@fixed_size  # even where the rest of a prior is not, since it is hundreds of scalar operations
def _half_normal(z: jax.Array) -> jax.Array:
    below = math.sqrt(2) * erfinv(ndtr(jnp.minimum(z, 0.0)))
    return jnp.where(z < 0, below, -ndtri(ndtr(jnp.where(z < 0, 0.0, -z)) / 2))


def normal_form(prior: dist.Distribution) -> tuple[Map, Map] | None:
    """The maps from z to the value and back, for priors that have them in closed form."""
    links = {
        dist.Normal: (lambda t: t, lambda x: x),
        dist.LogNormal: (jnp.exp, jnp.log),
        SinhNormal: (jnp.sinh, jnp.arcsinh),
    }
    if type(prior) in links:
        forward, back = links[type(prior)]
        return (
            lambda z: forward(prior.loc + prior.scale * z),
            lambda x: (back(x) - prior.loc) / prior.scale,
        )
    if type(prior) is dist.HalfNormal:
        return (
            lambda z: prior.scale * _half_normal(z),
            lambda x: ndtri(erf(x / (prior.scale * math.sqrt(2)))),
        )
    if type(prior) is dist.Uniform:
        width = prior.high - prior.low
        return lambda z: prior.low + width * ndtr(z), lambda x: ndtri((x - prior.low) / width)
    return None


def support_of(prior: dist.Distribution) -> tuple[float, float]:
    """The ends of a prior's support; NaN for one that is known only at run time."""
    if is_traced(prior.support):
        ends = [getattr(prior.support, *each) for each in _ENDS]
        low, high = (math.nan if is_traced(end) else float(end) for end in ends)
        return low, high
    found = Program(lambda x: biject_to(prior.support)(x))(np.array([-np.inf, np.inf]))
    return float(found.min()), float(found.max())


def probabilities_below(
    prior: dist.Distribution, lower: Real | None, upper: Real | None
) -> tuple[Real, Real]:
    """At two edges, each of which may be None."""
    below = 0.0 if lower is None else _probability_below(prior, lower)
    return below, 1.0 if upper is None else _probability_below(prior, upper)


def truncated(
    prior: dist.Distribution, z: Real, lower: Real | None, upper: Real | None
) -> jax.Array:
    """The quantile Phi(z) of the prior within (lower, upper), each of which may be None."""
    below, above = probabilities_below(prior, lower, upper)
    probability = below + (above - below) * ndtr(z)
    form = normal_form(prior)
    if form is not None:
        return form[0](ndtri(probability))
    inside = biject_to(prior.support)

    def quantile(level: jax.Array) -> jax.Array:
        return inside(jnp.sinh(solve(lambda t: prior.cdf(inside(jnp.sinh(t))) - level, -40, 40)))

    return jnp.vectorize(quantile)(probability)


def _probability_below(prior: dist.Distribution, edge: Real) -> jax.Array:
    inside = biject_to(prior.support)
    is_inside = prior.support(edge) & jnp.isfinite(inside.inv(edge))
    middle = inside(jnp.zeros(()))
    return jnp.where(is_inside, prior.cdf(jnp.where(is_inside, edge, middle)), edge > middle)


def solve(increasing: Map, low: Real, high: Real) -> jax.Array:
    """The root in (low, high), differentiable in what the function closes over; NaN if none."""

    def bisect(function: Map, bracket: tuple[Real, Real]) -> jax.Array:
        def halve(_: int, ends: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            middle = (ends[0] + ends[1]) / 2
            is_past = function(middle) > 0
            return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

        start = tuple(jnp.asarray(end, float) for end in bracket)
        left, right = jax.lax.fori_loop(0, 56, halve, start)
        return jnp.where((left > start[0]) & (right < start[1]), right, jnp.nan)

    ends = jax.lax.stop_gradient((low, high))
    return jax.lax.custom_root(
        increasing,
        jnp.zeros(()),
        lambda function, _: bisect(function, ends),
        lambda linear, value: value / linear(jnp.ones(())),
    )
