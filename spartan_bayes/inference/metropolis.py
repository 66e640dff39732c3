"""`method="metropolis"`: independence Metropolis-Hastings, from a proposal fitted to the posterior.

The proposals do not depend on the chains, so they are evaluated first, in parallel and without
gradients, and they cross between modes as easily as within one. Their importance weights tell how
long a chain would stick at each, and so how many proposals make an almost independent draw.
"""

import numpy as np
from scipy.special import ndtri
from tqdm.auto import tqdm

from spartan_bayes._parallel import progress_bar
from spartan_bayes._types import Draws
from spartan_bayes.inference.convergence import convergence
from spartan_bayes.inference.importance_sampling import resample
from spartan_bayes.inference.importance_weights import (
    Exploration,
    Pool,
    WeightedDraws,
    explore,
    vectors_of,
)
from spartan_bayes.inference.proposal import normalised
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import Point, Target, stack_values

_TUNING_ESS = 300
# Proposals aim at these powers of the posterior. The flatter follows its thin arms outwards.
_TUNING_POWER, _POWER = 0.5, 0.8
_ESS_A_DRAW, _LEAST_ESS_A_DRAW = 0.82, 0.7  # as foreseen from the weights, and as then measured
_MOST_EXTENSIONS, _DRAWS_TO_JUDGE_ESS = 3, 1000
# While a draw needs more proposals than the next of these, a new proposal is fitted.
_TRIES_FOR_REFIT = (0, 4, 8)
_TRIES = np.arange(1, 24.1, 0.25)  # beyond the last, NUTS is about as quick
_MOST_TRIES_OF_ESTIMATES = 8  # more are due to their noise, which no new proposal would cure
_LEAST_PROPOSALS = 800  # by which to judge a proposal


def sample_metropolis(target: Target, run: Run) -> Sampled | None:
    """None if no proposal is good enough."""
    rng, total = np.random.default_rng([run.seed, 0]), run.chains * run.draws
    with progress_bar("Metropolis", None, run.progress) as bar:
        exploration = explore(target, rng)[0]
        found = exploration.until(max(_TUNING_ESS, run.chains * run.warmup / 3), _TUNING_POWER, bar)
        if found.ess <= _TUNING_ESS / 2:
            return None
        hopeless = _MOST_TRIES_OF_ESTIMATES if target.noise else np.inf
        if (pool := _fill_pool(exploration, found, total, hopeless, bar)) is None:
            return None
        starts = [found.points[at] for at in resample(found.weights, run.chains, rng)]
        draws, stats = _run_chains(pool, starts, run.draws, rng)
        for _ in range(_MOST_EXTENSIONS if total >= _DRAWS_TO_JUDGE_ESS else 0):
            if _least_ess(draws, run.chains) >= _LEAST_ESS_A_DRAW * total:
                break
            exploration.extend(pool, len(pool.points) // 3, bar)
            draws, stats = _run_chains(pool, starts, run.draws, rng)
    return Sampled(draws, stats, {"evaluations": exploration.evaluations}, [])


def _run_chains(
    pool: Pool, starts: list[Point], draws: int, rng: np.random.Generator
) -> tuple[Draws, Draws]:
    """Each walks through its own share of the pool. Returns their draws and statistics."""
    parts = np.array_split(np.arange(len(pool.points)), len(starts))
    kept, chances, steps = [], [], []
    for start, of_start, own in zip(starts, pool.weigh(starts), parts, strict=True):
        visited, chance = _walk(of_start, pool.log_weights[own], rng)
        ends = np.linspace(0, len(own), draws + 1).astype(int)
        kept += [start if at < 0 else pool.points[own[at]] for at in visited[ends[1:] - 1]]
        steps.append(np.diff(ends))
        chances.append(np.add.reduceat(chance, ends[:-1]) / steps[-1])
    return stack_values(kept), _statistics(kept, np.concatenate(chances), np.concatenate(steps))


def _least_ess(draws: Draws, chains: int) -> float:
    """In the bulk, of the scalars and short vectors."""
    few = [x for x in draws.values() if x.ndim <= 2 and 0 < x[0].size <= 8]
    columns = [x.reshape(chains, len(x) // chains, -1) for x in few]
    return convergence(np.concatenate(columns, axis=2))[0].min()


def _fill_pool(
    exploration: Exploration, found: WeightedDraws, draws: int, hopeless: float, bar: tqdm
) -> Pool | None:
    """Enough proposals for so many draws, from whichever of a few fits needs the fewest more.

    It gives up at once if every fit so far needs more than `hopeless` proposals a draw.
    """
    tries: dict[Pool, float] = {}
    refits = list(_TRIES_FOR_REFIT)
    while True:
        missing = {pool: tries[pool] * draws - len(pool.points) for pool in tries}
        pool = min(missing, key=missing.__getitem__, default=None)
        if pool and missing[pool] < 1:
            return pool
        if pool is None or (refits and tries[pool] > refits[0] and missing[pool] > 2 * draws):
            del refits[0]
            pool = exploration.adapt(exploration.weighted() if tries else found, _POWER)
            count = max(draws, _LEAST_PROPOSALS)
        elif np.isinf(missing[pool]):
            return None
        else:  # in steps, since a heavy weight counts for less as the pool grows
            count = int(min(missing[pool], len(pool.points)))
        exploration.extend(pool, count, bar)
        tries[pool] = _tries_needed(vectors_of(pool.points), pool.log_weights)
        if min(tries.values()) > hopeless:
            return None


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
    # Each point's share in the variance of each coordinate's normal scores, as in the bulk ESS.
    shares, by_rank = np.empty(z.shape), np.argsort(z, axis=0)
    levels = np.cumsum(weights[by_rank], axis=0) - weights[by_rank] / 2
    squares = ndtri(np.clip(levels, 1e-9, 1 - 1e-9)) ** 2
    np.put_along_axis(shares, by_rank, weights[by_rank] * squares, axis=0)
    shares = np.column_stack([weights, shares / np.maximum(shares.sum(axis=0), 1e-300)])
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
