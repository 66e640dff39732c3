"""The variables of a posterior that a fit does not keep, and draws when they are first read."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from spartan_bayes._numerics import in_float64
from spartan_bayes._types import Draws
from spartan_bayes.model.draws import flat_draws
from spartan_bayes.model.engines.base import Unstored
from spartan_bayes.model.model import Model
from spartan_bayes.results.deferred import deferred

_MOST_NUMBERS = 1_000_000_000


def with_unstored(model: Model, posterior: xr.Dataset, seed: int) -> xr.Dataset:
    whole, labels = posterior.copy(), model.declared.coords
    for number, unstored in enumerate(model.engine.unstored):
        rng = np.random.default_rng([seed, 8, number])
        draw = functools.cache(functools.partial(_draw, unstored, posterior, rng))
        for name in unstored.names:
            coords = {dim: labels[dim] for dim in model.declared.dims[name]}
            shape = posterior.sizes["chain"], posterior.sizes["draw"], *map(len, coords.values())
            if np.prod(shape) <= _MOST_NUMBERS:
                values = deferred(functools.partial(_pick, draw, name), shape)
                whole = whole.assign_coords(coords)
                whole[name] = xr.Variable(("chain", "draw", *coords), values)
    return whole


@in_float64
def _draw(unstored: Unstored, posterior: xr.Dataset, rng: np.random.Generator) -> Draws:
    return unstored.draw(flat_draws(posterior), rng)


def _pick(draw: Callable[[], Draws], name: str) -> np.ndarray:
    return draw()[name]
