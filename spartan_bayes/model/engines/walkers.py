"""Hamiltonian Monte Carlo for many walkers at once, on a density that is cheap and nearly white."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from spartan_bayes._types import Draws

# From points, with a row each, to their potentials and the gradients of those.
Potential: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_STEPS = 16


@np.errstate(over="ignore", invalid="ignore")  # in trajectories that diverge, and are rejected
def walked(
    potential_at: Potential, x: np.ndarray, power: float, turns: int, rng: np.random.Generator
) -> tuple[np.ndarray, Draws]:
    """Where each row of `x` gets to, under the density to a power, and the last statistics."""
    x, step = x.copy(), 0.6 / x.shape[1] ** 0.25
    potential, gradient = potential_at(x)
    for _ in range(turns):
        steps = min(math.ceil(rng.uniform(1.2, 2.4) / step), _MOST_STEPS)
        # Some walkers take short steps, and so get out of where the density is steep.
        sizes = step / math.sqrt(power) * np.minimum(rng.uniform(0.1, 3.0, (len(x), 1)), 1.0)
        momentum = rng.standard_normal(x.shape)
        energy = power * potential + np.sum(momentum**2, axis=1) / 2
        there, slope = x, gradient
        for _ in range(steps):
            momentum = momentum - sizes / 2 * power * slope
            there = there + sizes * momentum
            height, slope = potential_at(there)
            momentum -= sizes / 2 * power * slope
        excess = power * height + np.sum(momentum**2, axis=1) / 2 - energy
        chances = np.exp(-np.maximum(np.nan_to_num(excess, nan=np.inf), 0.0))
        moves = rng.random(len(x)) < chances
        x[moves], potential[moves], gradient[moves] = there[moves], height[moves], slope[moves]
        step *= math.exp(chances.mean() - 0.85)
    stats = {"diverging": np.zeros(len(x), bool), "lp": -potential, "acceptance_rate": chances}
    stats |= {"n_steps": np.full(len(x), steps), "step_size": sizes[:, 0]}
    return x, stats
