"""Each component by itself: its effects from white noise, and their extension to targets."""

import jax

from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.block_table import block_of
from spartan_bayes.solvers.choice import for_distinct_sites
from spartan_bayes.solvers.components import Component, Continuous, Loading
from spartan_bayes.solvers.points import PointSolver
from spartan_bayes.solvers.sparse.blocks import Block, ContinuousBlock


class _LatentPoints(ContinuousBlock):
    """It forms no precision, so any solver on points can serve it."""

    def __init__(self, component: Continuous, loading: Loading, neighbors: int | None) -> None:
        super().__init__(component, loading)
        self._solver = for_distinct_sites(
            self.sites,
            component.example.is_markov,
            "exact" if neighbors is None else "vecchia",
            neighbors=neighbors or 1,
            resolution=component.resolution,
        )

    @property
    def points(self) -> PointSolver:
        return self._solver

    def colour(self, prior: Kernel, white: jax.Array) -> jax.Array:
        return self._solver.colour_latent(prior, self.jitter(prior), white[:1].T)[:, 0]


def latent_block(component: Component, loading: Loading, neighbors: int | None) -> Block:
    """A field at points gets Vecchia's approximation if `neighbors` is given."""
    if type(component) is Continuous:
        return _LatentPoints(component, loading, neighbors)
    return block_of(component, loading, neighbors)
