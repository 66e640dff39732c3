"""The Spartan parameters that give a valid covariance (Hristopulos and Elogne 2007, theorem 1)."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.quartic import lowest_eta1


def eta1_lower_bound(xi: ArrayLike, kc: ArrayLike | None = None) -> jax.Array:
    """The value that eta1 must exceed: -2, or -(U^2 + U^-2) if U = kc * xi is below 1.

    Args:
        xi: The characteristic length; a number or an array.
        kc: The cutoff wavenumber, or None for the infinite band.
    """
    for name, value in (("xi", xi), ("kc", kc)):
        if value is not None and not is_traced(value) and not np.all(np.asarray(value) > 0):
            raise ValueError(f"eta1_lower_bound needs a positive {name}; got {value!r}.")
    if kc is None:
        return jnp.full(np.shape(xi), -2.0)
    return lowest_eta1(jnp.asarray(xi) * jnp.asarray(kc))


class _Permissible(constraints.ParameterFreeConstraint):
    """The vectors (eta0, eta1, xi, kc) that give a valid Spartan covariance."""

    event_dim = 1

    def __call__(self, x: ArrayLike) -> jax.Array:
        eta0, eta1, xi, kc = components(x)
        inside = (eta1 > lowest_eta1(kc * xi)) & (eta1 < jnp.inf) & (kc > 0)
        return parameters.all_positive(eta0, xi) & inside

    def feasible_like(self, prototype: Array) -> jax.Array:
        return jnp.ones_like(prototype)


permissible = _Permissible()


class PermissibleTransform(transforms.ParameterFreeTransform):
    """From R^4 onto `permissible`: the logarithms of eta0, eta1 less its bound, xi and kc."""

    domain = constraints.real_vector
    codomain = permissible

    def __call__(self, x: ArrayLike) -> jax.Array:
        eta0, excess, xi, kc = components(jnp.exp(jnp.asarray(x)))
        bound = lowest_eta1(kc * xi)
        # Rounding must not put the result on the edge, which is outside the set.
        least = -8 * jnp.finfo(bound.dtype).eps * bound
        return jnp.stack([eta0, bound + jnp.maximum(excess, least), xi, kc], axis=-1)

    def _inverse(self, y: ArrayLike) -> jax.Array:
        eta0, eta1, xi, kc = components(y)
        return jnp.log(jnp.stack([eta0, eta1 - lowest_eta1(kc * xi), xi, kc], axis=-1))

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: None = None
    ) -> jax.Array:
        return jnp.sum(jnp.asarray(x), axis=-1)  # the Jacobian is triangular


def components(x: ArrayLike) -> jax.Array:
    x = jnp.asarray(x)
    if x.shape[-1:] != (4,):
        raise ValueError(f"permissible takes vectors (eta0, eta1, xi, kc); got shape {x.shape}.")
    return jnp.moveaxis(x, -1, 0)


@transforms.biject_to.register(_Permissible)
def _onto_permissible(constraint: _Permissible) -> PermissibleTransform:
    return PermissibleTransform()
