"""Running Markov chains side by side, with a warm-up that they share."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes.inference.target import Target

State = TypeVar("State")
Tuning = TypeVar("Tuning")
Record = TypeVar("Record")
AnyTarget = TypeVar("AnyTarget", bound=Target)

_WINDOWS = (0.1, 0.2, 0.25, 0.3, 0.15)  # shares of the warm-up
_SEGMENT_SECONDS = 0.5  # between updates of the progress bar and chances to stop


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


class Chain(NamedTuple, Generic[State]):
    number: int
    iteration: int
    state: State
    step: StepSize


class Segment(NamedTuple, Generic[State, Tuning]):
    """A chain's next few iterations."""

    chain: Chain[State]
    tuning: Tuning
    seed: int
    stop: int

    def iterations(self) -> Iterator[np.random.Generator]:
        """Each has its own random stream, so results do not depend on where a segment ends."""
        deadline = time.monotonic() + _SEGMENT_SECONDS
        for iteration in range(self.chain.iteration, self.stop):
            yield np.random.default_rng([self.seed, 1, self.chain.number, iteration])
            if time.monotonic() > deadline:
                return


def window_ends(warmup: int) -> np.ndarray:
    """The iterations at which to retune. After the last, only the step size is set."""
    return np.round(np.cumsum(_WINDOWS) * warmup).astype(int)


def with_common_step(chains: list[Chain[State]]) -> list[Chain[State]]:
    step = StepSize.start(float(np.mean([chain.step.averaged for chain in chains])))
    return [chain._replace(step=step) for chain in chains]


def advance(
    target: AnyTarget,
    run_segment: Callable[[AnyTarget, Segment[State, Tuning]], tuple[Chain[State], list[Record]]],
    chains: list[Chain[State]],
    tuning: Tuning,
    seed: int,
    stop: int,
    bar: tqdm,
) -> tuple[list[Chain[State]], list[list[Record]]]:
    """Run every chain up to iteration `stop`, and collect what each iteration records."""
    chains = list(chains)
    visited: list[list[Record]] = [[] for _ in chains]
    while running := [chain for chain in chains if chain.iteration < stop]:
        segments = [Segment(chain, tuning, seed, stop) for chain in running]
        for chain, new in target.map(run_segment, segments):
            chains[chain.number] = chain
            visited[chain.number] += new
            bar.update(len(new))
    return chains, visited
