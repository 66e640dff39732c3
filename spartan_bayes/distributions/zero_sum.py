"""Vectors that sum to zero in each component of a graph."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from spartan_bayes._types import Array
from spartan_bayes.distributions.attached import Attached
from spartan_bayes.solvers.sparse.graph import Intrinsic


class ComponentsSumToZero(Attached[Intrinsic], constraints.Constraint):
    event_dim = 1

    def __call__(self, x: ArrayLike) -> jax.Array:
        x, structure = jnp.asarray(x, float), self.structure
        # Loose enough for a field that was stored in float32.
        tolerance = 1e-5 * structure.sizes * jnp.abs(x).max(-1, keepdims=True)
        return jnp.all((jnp.abs(structure.sums(x)) <= tolerance) | ~structure.is_tied, axis=-1)

    def feasible_like(self, prototype: Array) -> jax.Array:
        return jnp.zeros_like(prototype)


class ComponentReflection(Attached[Intrinsic], transforms.Transform):
    """An isometry: in each component, the reflection that swaps a spare axis with the constant."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> ComponentsSumToZero:
        return ComponentsSumToZero(self.structure)

    def __call__(self, x: ArrayLike) -> jax.Array:
        x = jnp.asarray(x, float)
        padded = jnp.zeros(self.forward_shape(x.shape)).at[..., ~self._is_spare()].set(x)
        return self._reflect(padded)

    def _inverse(self, y: ArrayLike) -> jax.Array:
        return self._reflect(jnp.asarray(y, float))[..., ~self._is_spare()]

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: None = None
    ) -> jax.Array:
        return jnp.zeros(np.shape(x)[:-1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], self.structure.size)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], self.structure.rank)

    def _is_spare(self) -> np.ndarray:
        firsts = np.unique(self.structure.labels, return_index=True)[1]
        return np.isin(np.arange(self.structure.size), firsts[self.structure.is_tied])

    def _reflect(self, x: jax.Array) -> jax.Array:
        structure = self.structure
        unit = structure.sizes[structure.labels] ** -0.5
        normal = (unit + self._is_spare()) * ~structure.is_free
        return x - normal / (1 + unit) * structure.sums(x * normal)[..., structure.labels]


@transforms.biject_to.register(ComponentsSumToZero)
def _onto_zero_sums(constraint: ComponentsSumToZero) -> ComponentReflection:
    return ComponentReflection(constraint.structure)
