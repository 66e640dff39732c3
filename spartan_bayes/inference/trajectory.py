"""One transition of the No-U-Turn sampler, with multinomial sampling (Betancourt 2017).

It runs on the host and calls the compiled gradient. A spatial likelihood costs far more than this
bookkeeping, while compiling the tree around it would take longer than a small fit does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from spartan_bayes.inference.target import Point

DIVERGENCE = 1000.0  # an error in the energy
TARGET_ACCEPT = 0.9

Statistics: TypeAlias = dict[str, float]  # of one transition, named as in ArviZ's sample_stats


class _State(NamedTuple):
    point: Point
    momentum: np.ndarray
    velocity: np.ndarray
    energy: float


class _Tree(NamedTuple):
    first: _State
    last: _State
    chosen: _State
    log_weight: float
    momentum: np.ndarray  # summed over its states
    has_turned: bool = False


class Trajectory:
    """Call `run` once. `inverse_mass` is a matrix, or its diagonal."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Point],
        inverse_mass: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._evaluate, self._inverse_mass, self._rng = evaluate, inverse_mass, rng
        self._energy, self._steps, self._accepted, self._diverged = 0.0, 0, 0.0, False

    def run(
        self, point: Point, momentum: np.ndarray, step: float, max_depth: int
    ) -> tuple[Point, Statistics]:
        start = self._state(point, momentum)
        self._energy = start.energy
        tree, depth = _Tree(start, start, start, 0.0, momentum), 0
        while depth < max_depth and not tree.has_turned:
            if self._rng.random() < 0.5:
                tree, step = tree._replace(first=tree.last, last=tree.first), -step
            new = self._grow(tree.last, step, depth)
            depth += 1
            if new.has_turned:
                break
            tree = self._join(tree, new, tree.log_weight)
        return tree.chosen.point, {
            "diverging": self._diverged,
            "energy": tree.chosen.energy,
            "acceptance_rate": self._accepted / self._steps,
            "n_steps": self._steps,
            "tree_depth": depth,
            "step_size": abs(step),
        }

    def _state(self, point: Point, momentum: np.ndarray) -> _State:
        velocity = self._velocity(momentum)
        return _State(point, momentum, velocity, point.potential + momentum @ velocity / 2)

    def _velocity(self, momentum: np.ndarray) -> np.ndarray:
        mass = self._inverse_mass
        return mass @ momentum if mass.ndim == 2 else mass * momentum

    def _grow(self, state: _State, step: float, depth: int) -> _Tree:
        if depth == 0:
            return self._leapfrog(state, step)
        near = self._grow(state, step, depth - 1)
        if near.has_turned:
            return near
        far = self._grow(near.last, step, depth - 1)
        if far.has_turned:
            return far
        return self._join(near, far, np.logaddexp(near.log_weight, far.log_weight))

    def _leapfrog(self, state: _State, step: float) -> _Tree:
        momentum = state.momentum - step / 2 * state.point.gradient
        point = self._evaluate(state.point.z + step * self._velocity(momentum))
        with np.errstate(all="ignore"):
            new = self._state(point, momentum - step / 2 * point.gradient)
        error = new.energy - self._energy
        self._steps += 1
        if not error < DIVERGENCE:
            self._diverged = True
            return _Tree(state, state, state, -math.inf, momentum, has_turned=True)
        self._accepted += math.exp(min(-error, 0.0))
        return _Tree(new, new, new, -error, new.momentum)

    def _join(self, near: _Tree, far: _Tree, log_rival: float) -> _Tree:
        """`far`'s choice wins with the ratio of its weight to the rival's."""
        wins = -self._rng.exponential() < far.log_weight - log_rival
        total = near.momentum + far.momentum
        spans = (
            (near.first, far.last, total),
            (near.first, far.first, near.momentum + far.first.momentum),
            (near.last, far.last, far.momentum + near.last.momentum),
        )
        return _Tree(
            near.first,
            far.last,
            (far if wins else near).chosen,
            np.logaddexp(near.log_weight, far.log_weight),
            total,
            any(min(a.velocity @ sum_, b.velocity @ sum_) <= 0 for a, b, sum_ in spans),
        )
