"""Latent fields as functions of white noise."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.infer.reparam import Reparam

from spartan_bayes._numerics import warn_if_float32
from spartan_bayes._types import Array


class LatentField(dist.Distribution):
    """A Gaussian field that is linear in standard normal numbers of its own shape."""

    @abc.abstractmethod
    def _from_white(self, white: jax.Array) -> jax.Array:
        """Differentiable in `white` and in the parameters, with which it broadcasts."""

    @abc.abstractmethod
    def _is_permissible(self) -> bool | Array: ...


class NonCenteredReparam(Reparam):
    """Samples a latent field as white noise, in NumPyro's `reparam` handler.

    It serves `GaussianProcess`, `Leroux`, `Besag` and the lattices. A site "field" becomes
    deterministic, and the sampler moves the standard normal site "field_base". That removes the
    funnel between a field and its sd, and suits data that say little about each site.
    """

    def __call__(
        self, name: str, fn: dist.Distribution, obs: Array | None
    ) -> tuple[dist.Distribution | None, Array | None]:
        field, batch_shape, event_dim = self._unwrap(fn)
        if not isinstance(field, LatentField):
            raise ValueError(
                f"NonCenteredReparam is for this package's fields, but the site {name!r} is a "
                f"{type(field).__name__}. Use one of numpyro.infer.reparam for it."
            )
        if obs is not None:
            return fn, obs
        warn_if_float32()
        is_permissible = jnp.broadcast_to(field._is_permissible(), batch_shape)
        noise = self._wrap(WhiteNoise(is_permissible, field.event_shape), batch_shape, event_dim)
        white = jnp.asarray(numpyro.sample(base_of(name), noise))
        is_kept = is_permissible.reshape(batch_shape + (1,) * field.event_dim)
        return None, jnp.where(is_kept, field._from_white(white), 0.0)


class WhiteNoise(dist.Distribution):
    """Standard normal, but with a log density of -inf where the field is impermissible."""

    pytree_data_fields = ("is_permissible",)

    def __init__(self, is_permissible: jax.Array, event_shape: tuple[int, ...]) -> None:
        self.is_permissible = is_permissible
        super().__init__(is_permissible.shape, event_shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jax.random.normal(key, self.shape(sample_shape))

    def log_prob(self, value: Any) -> jax.Array:  # noqa: ANN401
        each = jax.scipy.stats.norm.logpdf(value)
        return jnp.where(self.is_permissible, each.sum(range(-self.event_dim, 0)), -jnp.inf)


def base_of(name: str) -> str:
    """The site of the standard numbers behind a value, named as by NumPyro's TransformReparam."""
    return f"{name}_base"
