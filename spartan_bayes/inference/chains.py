"""Running Markov chains side by side, with a warm-up that they share."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spartan_bayes.inference.density import Density

_WINDOWS = (0.1, 0.2, 0.25, 0.3, 0.15)  # shares of the warm-up
_SECONDS_A_LEG = 0.5  # between updates of the progress bar and chances to stop


@dataclass(frozen=True)
class StepSize:
    """Its logarithm, tuned by stochastic approximation to a target acceptance rate."""

    current: float
    averaged: float
    count: int = 0

    @classmethod
    def start(cls, log_step: float) -> "StepSize":
        return cls(log_step, log_step)

    def update(self, shortfall: float, highest: float = math.inf) -> "StepSize":
        count = self.count + 1
        current = min(self.current - 3 * shortfall / (count + 4) ** 0.75, highest)
        return StepSize(current, self.averaged + (current - self.averaged) * 2 / (count + 1), count)


class Chain(NamedTuple):
    number: int
    iteration: int
    state: Any
    step: StepSize


class Leg(NamedTuple):
    """A chain's next few iterations."""

    chain: Chain
    tuning: Any
    seed: int
    stop: int

    def iterations(self) -> Iterator[np.random.Generator]:
        """Each has its own random stream, so results do not depend on where a leg ends."""
        deadline = time.monotonic() + _SECONDS_A_LEG
        for iteration in range(self.chain.iteration, self.stop):
            yield np.random.default_rng([self.seed, 1, self.chain.number, iteration])
            if time.monotonic() > deadline:
                return


def window_ends(warmup: int) -> np.ndarray:
    """The iterations at which to retune. After the last, only the step size is set."""
    return np.round(np.cumsum(_WINDOWS) * warmup).astype(int)


def with_common_step(chains: list[Chain]) -> list[Chain]:
    step = StepSize.start(float(np.mean([chain.step.averaged for chain in chains])))
    return [chain._replace(step=step) for chain in chains]


def advance(
    density: Density,
    run_leg: Callable[[Any, Leg], tuple[Chain, list[Any]]],
    chains: list[Chain],
    tuning: Any,
    seed: int,
    stop: int,
    bar: Any,
) -> tuple[list[Chain], list[list[Any]]]:
    """Run every chain up to iteration `stop`, and collect what each iteration records."""
    chains = list(chains)
    visited: list[list[Any]] = [[] for _ in chains]
    while running := [chain for chain in chains if chain.iteration < stop]:
        for chain, new in density.map(run_leg, [Leg(c, tuning, seed, stop) for c in running]):
            chains[chain.number] = chain
            visited[chain.number] += new
            bar.update(len(new))
    return chains, visited
