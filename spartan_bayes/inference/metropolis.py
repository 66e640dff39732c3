"""`method="metropolis"`: independence Metropolis-Hastings, from a proposal fitted to the posterior.

The proposals do not depend on the chains, so they are evaluated first, in parallel and without
gradients, and they cross between modes as easily as within one. Their importance weights tell how
long a chain would stick at each, and so how many proposals make an almost independent draw.
"""

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes._parallel import progress_bar
from spartan_bayes.inference import arviz_bridge
from spartan_bayes.inference.importance_sampling import resample
from spartan_bayes.inference.importance_weights import Exploration, WeightedDraws, explore
from spartan_bayes.inference.proposal import normalised
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import Point, Target, stack_values

_TUNING_ESS = 300
# Proposals aim at these powers of the posterior. The flatter follows its thin arms outwards.
_TUNING_POWER, _POWER = 0.5, 0.8
_ESS_A_DRAW = 0.82
# The most proposals for one draw. A proposal that needs more is fitted again, and the last gives up.
_MOST_TRIES = (3, 8, 16)
_LEAST_PROPOSALS = 400  # by which to judge a proposal
_TRIES = np.arange(1, max(_MOST_TRIES) + 0.1, 0.25)


def sample_metropolis(target: Target, run: Run) -> Sampled | None:
    """None if no proposal is good enough."""
    rng = np.random.default_rng([run.seed, 0])
    with progress_bar("Metropolis", None, run.progress) as bar:
        exploration = explore(target, rng)[0]
        found = exploration.until(_TUNING_ESS, _TUNING_POWER, bar)
        for most in _MOST_TRIES:
            if found.ess < _TUNING_ESS / 2:
                return None
            exploration.adapt(found, _POWER)
            if sampled := _attempt(exploration, found, most, run, rng, bar):
                return sampled
            found = exploration.weighted()
    return None


def _attempt(
    exploration: Exploration,
    earlier: WeightedDraws,
    most_tries: int,
    run: Run,
    rng: np.random.Generator,
    bar: tqdm,
) -> Sampled | None:
    starts = [earlier.points[at] for at in resample(earlier.weights, run.chains, rng)]
    total, burnt = run.chains * run.draws, run.chains * run.warmup
    points, log_weights = exploration.draw(max(burnt + total, _LEAST_PROPOSALS), bar)
    while True:
        tries = _tries_needed(np.array([point.z for point in points]), log_weights)
        if tries > most_tries:
            return None
        if (missing := int(burnt + tries * total) - len(points)) <= 0:
            break
        more, their_weights = exploration.draw(missing, bar)
        points, log_weights = points + more, np.append(log_weights, their_weights)
    facts = {"k_hat": float(arviz_bridge.pareto_smooth(log_weights)[1])}
    facts["evaluations"] = len(exploration.points)
    of_starts = exploration.log_weights(starts)
    kept, chances, steps = [], [], []
    for chain, own in enumerate(np.array_split(np.arange(len(points)), run.chains)):
        visited, chance = _walk(of_starts[chain], log_weights[own], rng)
        ends = np.linspace(run.warmup, len(own), run.draws + 1).astype(int)
        kept += [starts[chain] if at < 0 else points[own[at]] for at in visited[ends[1:] - 1]]
        steps.append(np.diff(ends))
        chances.append(np.add.reduceat(chance, ends[:-1]) / steps[-1])
    stats = _statistics(kept, np.concatenate(chances), np.concatenate(steps))
    return Sampled(stack_values(kept), stats, facts, [])


def _tries_needed(z: np.ndarray, log_weights: np.ndarray) -> float:
    """How many proposals a draw needs to be worth `_ESS_A_DRAW` independent ones.

    A chain stays at a point for a geometric time, and is taken to forget it once it leaves.
    """
    if not np.isfinite(log_weights).any():
        return np.inf
    order = np.argsort(log_weights)
    z, weights = z[order], normalised(log_weights[order])
    lighter = np.cumsum(weights) / np.maximum(weights, 1e-300)
    staying = 1 - (lighter + np.arange(len(z))[::-1]) / len(z)
    shares = weights[:, None] * np.column_stack([np.ones(len(z)), (z - weights @ z) ** 2])
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    stuck = np.clip(staying, 0, 1 - 1e-9) ** _TRIES[:, None]
    is_enough = ((1 + stuck) / (1 - stuck) @ shares).max(axis=1) <= 1 / _ESS_A_DRAW
    return float(_TRIES[is_enough][0]) if is_enough.any() else np.inf


def _walk(
    start: float, log_weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """After each proposal, which one the chain is at (-1 for its start), and the chance it had."""
    visited, log_ratios = np.empty(len(log_weights), int), np.empty(len(log_weights))
    at, here = -1, start
    for trial, slack in enumerate(rng.exponential(size=len(log_weights))):
        log_ratios[trial] = log_weights[trial] - here
        if log_ratios[trial] > -slack:
            at, here = trial, log_weights[trial]
        visited[trial] = at
    return visited, np.exp(np.minimum(log_ratios, 0.0))


def _statistics(kept: list[Point], chances: np.ndarray, steps: np.ndarray) -> dict[str, np.ndarray]:
    """Under NUTS's names, which programs read. Nothing here can diverge, or has a step size."""
    potentials, count = np.array([point.potential for point in kept]), len(kept)
    return {
        "diverging": np.zeros(count, bool),
        "energy": potentials,
        "acceptance_rate": chances,
        "n_steps": steps,
        "tree_depth": np.zeros(count, int),
        "step_size": np.zeros(count),
        "lp": -potentials,
    }
