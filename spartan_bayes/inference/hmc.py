"""`method="hmc"`: Hamiltonian Monte Carlo about a Gaussian that is fitted to the posterior.

The Gaussian's part of the motion is a rotation, which is exact, and only the rest is stepped
(Shahbaba et al. 2014). A quarter turn gives a draw that is almost independent of the last. In tens
of dimensions that takes a few gradients, where NUTS needs fifteen and independent proposals fail.
Where the vector is mostly hidden values, the few parameters also jump by themselves.
"""

import math
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes._parallel import progress_bar
from spartan_bayes.inference.chains import Chain, Segment, StepSize, advance, with_common_step
from spartan_bayes.inference.convergence import convergence
from spartan_bayes.inference.density import MarginalDensity
from spartan_bayes.inference.diagnostics import GOOD_ESS, GOOD_R_HAT
from spartan_bayes.inference.gaussian_fit import Frame
from spartan_bayes.inference.importance_weights import potentials_of, vectors_of
from spartan_bayes.inference.jumps import TRIES, Jumps
from spartan_bayes.inference.mode import climb, covariance_at, prior_points
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import Point, Target, in_numpy, stack_values
from spartan_bayes.inference.trajectory import DIVERGENCE, Statistics
from spartan_bayes.model.draws import stack
from spartan_bayes.model.engines.integrated import GRAM, MISFIT
from spartan_bayes.model.priors.anisotropy import ANGLE

_TARGET_ACCEPT, _TARGET_ACCEPT_WITH_JUMPS = 0.87, 0.93
_TURN = 1.3, 2.4  # radians; a trajectory's is drawn from between these
_MOST_STEPS = 24
_WINDOWS = (0.25, 0.5, 0.85, 1.0)  # shares of the warm-up; the last sets only the step size
_MOST_CLIMBS = 4
_DRAWS_TO_JUDGE = 1000


class Tuning(NamedTuple):
    """The Gaussian's centre and a root of its covariance."""

    centre: np.ndarray
    root: np.ndarray
    target_accept: float | None  # None once the step size is fixed
    jumps: Jumps | None = None


class _InBatches(Target):
    """The same density through its batched gradient alone, so that no other is traced."""

    def __init__(self, target: Target) -> None:
        self._target, self.size = target, target.size

    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        return self._target.gradients_at(z[None])[0]


def sample_hmc(target: Target, run: Run) -> Sampled:
    """A `Chain` here is a team of walkers that step together, and share their step size.

    Where a batch has the room, each chain that is returned is two walkers, end to end. Split R-hat
    and ESS take a chain's halves apart again.
    """
    rng, width = np.random.default_rng([run.seed, 0]), target.gradient_batch
    walkers = run.chains * (2 if 2 * run.chains <= width else 1)
    with progress_bar("Finding the mode", None, run.progress) as bar:
        peak, root = _mode(target, rng, bar)
    few = target.few_parameters if isinstance(target, MarginalDensity) else np.empty(0, int)
    usual = _TARGET_ACCEPT_WITH_JUMPS if few.size else _TARGET_ACCEPT
    tuning = Tuning(peak.z, root, run.target_accept or usual)
    starts = [_start(_InBatches(target), peak, root, rng) for _ in range(walkers)]
    step, firsts = StepSize.start(math.log(0.4)), range(0, walkers, width)
    teams = [Chain(n, 0, starts[at : at + width], step) for n, at in enumerate(firsts)]
    with progress_bar("HMC", len(teams) * (run.warmup + run.draws), run.progress) as bar:
        history: list[Point] = []
        for share in _WINDOWS:
            stop = round(share * run.warmup)
            teams, visited = advance(target, _run_segment, teams, tuning, run.seed, stop, bar)
            new = [point for team in visited for each in team for point, _ in each]
            history = history + new if share > _WINDOWS[1] else new
            if share < 1 and new:
                centre, root = Frame(tuning.centre, tuning.root).refitted(history)
                tuning = tuning._replace(centre=centre, root=root)
            if few.size and new:
                tuning = tuning._replace(jumps=Jumps.fitted(few, history, tuning.root, rng))
            teams = with_common_step(teams)
        tuning = tuning._replace(target_accept=None)
        return _sample(target, teams, tuning, run, bar)


def _sample(
    target: Target, teams: list[Chain[list[Point]]], tuning: Tuning, run: Run, bar: tqdm
) -> Sampled:
    """Chains that have not converged go on while the budget lasts, and are then thinned."""
    walks: list[list[tuple[Point, Statistics]]] = [[] for team in teams for _ in team.state]
    pieces, total = len(walks) // run.chains, run.chains * run.draws
    length = wanted = -(-run.draws // pieces)
    while True:
        bar.total = len(teams) * (run.warmup + length)
        teams, visited = advance(
            target, _run_segment, teams, tuning, run.seed, run.warmup + length, bar
        )
        new = [walk for team in visited for walk in zip(*team, strict=True)]
        walks = [[*old, *more] for old, more in zip(walks, new, strict=True)]
        joined, span = [each for walk in walks for each in walk], pieces * length
        in_a_chain = np.linspace(0, span - 1, run.draws).round().astype(int)
        chosen = np.add.outer(span * np.arange(run.chains), in_a_chain).ravel()
        kept, stats = zip(*(joined[at] for at in chosen), strict=True)
        gradients = sum(each["n_steps"] + TRIES * bool(tuning.jumps) for _, each in joined)
        sampled = Sampled(stack_values(kept), stack(stats), {"evaluations": gradients}, [])
        longer = length + max(wanted // 2, 1)
        is_spent = gradients * longer / length > target.gradients_a_draw * total
        if total < _DRAWS_TO_JUDGE or is_spent or _has_converged(target, sampled, run.chains):
            return sampled
        length = longer


def _has_converged(target: Target, sampled: Sampled, chains: int) -> bool:
    """Angles may wrap, so the coordinates that give them count in their place."""
    draws = sampled.draws
    if isinstance(target, MarginalDensity):
        draws = target.engine.parameters_of(draws)
    own = [each for name, each in draws.items() if name not in (ANGLE, GRAM, MISFIT)]
    columns = np.concatenate([x.reshape(chains, len(x) // chains, -1) for x in own], axis=2)
    bulk, tail, r_hat = convergence(columns)
    return bool(min(bulk.min(), tail.min()) >= GOOD_ESS and r_hat.max() < GOOD_R_HAT)


def _mode(target: Target, rng: np.random.Generator, bar: tqdm) -> tuple[Point, np.ndarray]:
    """The peak, and a root of the covariance there. Each climb starts from the last curvature."""
    one_by_one, root = _InBatches(target), None
    peak = one_by_one.at(np.zeros(target.size))
    if not np.isfinite(peak.potential):
        (peak,) = prior_points(one_by_one, 1, rng)
    for _ in range(_MOST_CLIMBS):
        peak = climb(one_by_one, peak, bar, root, most_steps=60)
        root = np.linalg.cholesky(covariance_at(target, peak))
        if np.linalg.norm(peak.gradient @ root) < 1:
            break
    assert root is not None
    return peak, root


def _start(target: Target, peak: Point, root: np.ndarray, rng: np.random.Generator) -> Point:
    """A draw of the Gaussian, moved inwards while it lies far up a wall."""
    offset = root @ rng.standard_normal(target.size)
    for share in 0.6 ** np.arange(8):
        if (point := target.at(peak.z + share * offset)).potential < peak.potential + target.size:
            return point
    return peak


def _run_segment(
    target: Target, segment: Segment[list[Point], Tuning]
) -> tuple[Chain[list[Point]], list[list[tuple[Point, Statistics]]]]:
    team, tuning = segment.chain, segment.tuning
    points, step, visited = team.state, team.step, []
    for rng in segment.iterations():
        if tuning.jumps:
            points = tuning.jumps.move(target, points, rng)
        points, stats = _transition(target, points, tuning, math.exp(step.current), rng)
        if tuning.target_accept is not None:
            rate = float(np.mean([each["acceptance_rate"] for each in stats]))
            step = step.update(tuning.target_accept - rate, math.log(_TURN[1]))
        visited.append(list(zip(map(in_numpy, points), stats, strict=True)))
    return Chain(team.number, team.iteration + len(visited), points, step), visited


def _transition(
    target: Target, starts: list[Point], tuning: Tuning, step: float, rng: np.random.Generator
) -> tuple[list[Point], list[Statistics]]:
    centre, root = tuning.centre, tuning.root
    # Now and then the steps are short, to free a chain from where the posterior is steep.
    turn, step = rng.uniform(*_TURN), step * (0.4 if rng.random() < 0.1 else 1.0)
    steps = max(int(turn / step + rng.random()), 1)
    step, steps = turn / steps, min(steps, _MOST_STEPS)
    x = np.linalg.solve(root, (vectors_of(starts) - centre).T).T
    momentum, points = rng.standard_normal(x.shape), starts
    energy = first = potentials_of(starts) + np.sum(momentum**2, axis=1) / 2
    has_diverged = np.zeros(len(starts), bool)

    def kick() -> np.ndarray:
        force = np.array([point.gradient for point in points]) @ root - x
        return np.where(has_diverged[:, None], 0.0, step / 2 * force)

    with np.errstate(all="ignore"):
        for _ in range(steps):
            momentum = momentum - kick()
            x, momentum = (
                math.cos(step) * x + math.sin(step) * momentum,
                math.cos(step) * momentum - math.sin(step) * x,
            )
            points = target.gradients_at(centre + x @ root.T)
            momentum = momentum - kick()
            energy = potentials_of(points) + np.sum(momentum**2, axis=1) / 2
            has_diverged |= ~(energy - first < DIVERGENCE)
            x[has_diverged] = momentum[has_diverged] = 0.0  # it waits for the others at the centre
        chances = np.where(has_diverged, 0.0, np.exp(np.minimum(first - energy, 0.0)))
    is_accepted = rng.random(len(starts)) < chances
    points = [(points if is_new else starts)[at] for at, is_new in enumerate(is_accepted)]
    return points, [
        {
            "diverging": has_diverged[at],
            "energy": (energy if is_accepted[at] else first)[at],
            "acceptance_rate": chances[at],
            "n_steps": steps,
            "step_size": step,
            "lp": -point.potential,
        }
        for at, point in enumerate(points)
    ]
