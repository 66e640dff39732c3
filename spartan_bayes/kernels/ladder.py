"""The kernel of `field="multiscale"`."""

from collections.abc import Sequence
from typing import cast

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
