"""Which block serves each kind of component."""

import functools
from collections.abc import Callable

from spartan_bayes.solvers.components import (
    Component,
    Continuous,
    Levels,
    Loading,
    Markov,
    Scatter,
)
from spartan_bayes.solvers.mixed import Mixed, MixedBlock
from spartan_bayes.solvers.sparse.blocks import Block, ContinuousBlock, LevelsBlock, MarkovBlock
from spartan_bayes.solvers.time.components import Scattered, Slices
from spartan_bayes.solvers.time.relaxing import RelaxingSlices
from spartan_bayes.solvers.time.scattered import ScatteredBlock, ScatteredVecchiaBlock
from spartan_bayes.solvers.time.separable import NodeSlices, StationSlices
from spartan_bayes.solvers.vecchia.latent_block import VecchiaBlock


def _slices(component: Slices, loading: Loading) -> Block:
    if component.relaxes:
        return RelaxingSlices(component, loading)
    return (StationSlices if component.space.is_kriged else NodeSlices)(component, loading)


_EXACT: dict[type, Callable[..., Block]] = {
    Levels: LevelsBlock,
    Scatter: LevelsBlock,
    Markov: MarkovBlock,
    Continuous: ContinuousBlock,
    Scattered: ScatteredBlock,
    Slices: _slices,
}
_VECCHIA: dict[type, Callable[..., Block]] = {
    Continuous: VecchiaBlock,
    Scattered: ScatteredVecchiaBlock,
}


def block_of(component: Component, loading: Loading, neighbors: int | None = None) -> Block:
    """With `neighbors`, a field at scattered points gets Vecchia's approximation."""
    if isinstance(component, Mixed):
        return MixedBlock(component, loading, functools.partial(block_of, neighbors=neighbors))
    if neighbors is not None and type(component) in _VECCHIA:
        return _VECCHIA[type(component)](component, loading, neighbors)
    return _EXACT[type(component)](component, loading)
