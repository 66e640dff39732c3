"""The kernel of `field="multiscale"`."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._types import Array
from spartan_bayes.kernels.base import Sum
from spartan_bayes.kernels.matern import Matern
from spartan_bayes.space.anisotropy import Anisotropy

SMOOTHNESS = 1.5


class Ladder(Sum):
    """A sum of Matérn-3/2 kernels, (1 + x) exp(-x), which the solvers know in closed form.

    Args:
        anisotropies: One a rung, or one that they share.
    """

    def __init__(
        self, sds: Array, lengths: Array, dim: int, anisotropies: Sequence[Anisotropy | None]
    ) -> None:
        self.shares_anisotropy = len(anisotropies) == 1
        each = list(anisotropies) * (len(lengths) if self.shares_anisotropy else 1)
        self.terms = tuple(
            Matern(sds[rung] ** 2, lengths[rung], SMOOTHNESS, dim, anisotropy=anisotropy)
            for rung, anisotropy in enumerate(each)
        )

    @property
    def rungs(self) -> tuple[Matern, ...]:
        return cast(tuple[Matern, ...], self.terms)

    def metrics(self, dim: int) -> jax.Array:
        """For each rung, M M' for its anisotropy's `matrix` M, in a few operations for them all."""
        each = [rung.anisotropy for rung in self.terms if rung.anisotropy is not None]
        if not each:
            return jnp.eye(dim)[None]
        scales, angles = jax.tree.leaves(jax.tree.map(lambda *own: jnp.stack(own), *each))
        rates, turned = scales**-2, 2 * jnp.deg2rad(angles)[:, None, None]
        half_gap = (rates[:, 0] - rates[:, 1])[:, None, None] / 2
        along, across = np.zeros((2, dim, dim))
        along[:2, :2], across[:2, :2] = [[1, 0], [0, -1]], [[0, 1], [1, 0]]
        rotation = (jnp.cos(turned) - 1) * along + jnp.sin(turned) * across
        return rates[:, None] * np.eye(dim) + half_gap * rotation
