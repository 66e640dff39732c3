"""Vectors that sum to zero in each component of a graph."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints, transforms

from spartan_bayes.solvers.sparse.graph import Intrinsic


class _OnStructure:
    def __init__(self, structure: Intrinsic) -> None:
        self.structure = structure

    def tree_flatten(self) -> Any:
        return (), ((), {"structure": self.structure})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, type(self)) and self.structure is other.structure


class ComponentsSumToZero(_OnStructure, constraints.Constraint):
    event_dim = 1

    def __call__(self, x: Any) -> jax.Array:
        x, structure = jnp.asarray(x, float), self.structure
        # Loose enough for a field that was stored in float32.
        tolerance = 1e-5 * structure.sizes * jnp.abs(x).max(-1, keepdims=True)
        return jnp.all((jnp.abs(structure.sums(x)) <= tolerance) | ~structure.is_tied, axis=-1)

    def feasible_like(self, prototype: Any) -> jax.Array:
        return jnp.zeros_like(prototype)


class ComponentReflection(_OnStructure, transforms.Transform):
    """An isometry: in each component, the reflection that swaps a spare axis with the constant."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> ComponentsSumToZero:
        return ComponentsSumToZero(self.structure)

    def __call__(self, x: Any) -> jax.Array:
        x = jnp.asarray(x, float)
        padded = jnp.zeros(self.forward_shape(x.shape)).at[..., ~self._is_spare()].set(x)
        return self._reflect(padded)

    def _inverse(self, y: Any) -> jax.Array:
        return self._reflect(jnp.asarray(y, float))[..., ~self._is_spare()]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> jax.Array:
        return jnp.zeros(jnp.shape(x)[:-1])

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
