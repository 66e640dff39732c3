"""The exponential kernel."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from spartan_bayes.kernels.base import Kernel
from spartan_bayes.space.anisotropy import Anisotropy


class Exponential(Kernel):
    """C(r) = variance exp(-r / scale)."""

    _variance: Any
    scale: Any
    dim: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self, variance: Any, scale: Any, dim: int = 2, *, anisotropy: Anisotropy | None = None
    ) -> None:
        self._variance, self.scale, self.dim, self.anisotropy = variance, scale, dim, anisotropy

    def covariance(self, r: Any) -> jax.Array:
        return self._variance * jnp.exp(-jnp.asarray(r) / self.scale)

    def scaled(self, factor: Any) -> "Exponential":
        return eqx.tree_at(lambda kernel: kernel._variance, self, self._variance * factor)

    @property
    def is_permissible(self) -> jax.Array:
        return jnp.asarray((self._variance > 0) & (self.scale > 0))
