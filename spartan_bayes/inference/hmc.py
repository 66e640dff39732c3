"""`method="hmc"`: Hamiltonian Monte Carlo about a Gaussian that is fitted to the posterior.

The Gaussian's part of the motion is a rotation, which is exact, and only the rest is stepped
(Shahbaba et al. 2014). A quarter turn gives a draw that is almost independent of the last. In tens
of dimensions that takes a few gradients, where NUTS needs fifteen and independent proposals fail.
"""

import math
import os
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes._parallel import progress_bar
from spartan_bayes.inference.chains import Chain, Segment, StepSize, advance, with_common_step
from spartan_bayes.inference.mode import climb, covariance_at, prior_points
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import Point, Target, in_numpy, stack_values
from spartan_bayes.inference.trajectory import DIVERGENCE, Statistics
from spartan_bayes.model.draws import stack

_TARGET_ACCEPT = float(os.environ.get("ACC", 0.8))
_TURN = float(os.environ.get("TURN", 1.4)), float(os.environ.get("TURN", 1.4)) + 0.6  # radians; a trajectory's is drawn from between these
_MOST_STEPS = 24
_WINDOWS = (0.25, 0.5, 0.85, 1.0)  # shares of the warm-up; the last sets only the step size
_MOST_CLIMBS = 4


class Tuning(NamedTuple):
    """The Gaussian's centre and a root of its covariance."""

    centre: np.ndarray
    root: np.ndarray
    target_accept: float | None  # None once the step size is fixed


def sample_hmc(target: Target, run: Run) -> Sampled:
    rng = np.random.default_rng([run.seed, 0])
    with progress_bar("Finding the mode", None, run.progress) as bar:
        peak, root = _mode(target, rng, bar)
    tuning = Tuning(peak.z, root, run.target_accept or _TARGET_ACCEPT)
    step = StepSize.start(math.log(0.4))
    chains = [Chain(n, 0, _start(target, peak, root, rng), step) for n in range(run.chains)]
    with progress_bar("HMC", run.chains * (run.warmup + run.draws), run.progress) as bar:
        history: list[Point] = []
        for share in _WINDOWS:
            stop = round(share * run.warmup)
            chains, visited = advance(target, _run_segment, chains, tuning, run.seed, stop, bar)
            new = [point for chain in visited for point, _ in chain]
            history = history + new if share > _WINDOWS[1] else new
            if share < 1 and new:
                tuning = _refitted(tuning, history)
            chains = with_common_step(chains)
        tuning, stop = tuning._replace(target_accept=None), run.warmup + run.draws
        _, visited = advance(target, _run_segment, chains, tuning, run.seed, stop, bar)
    kept, stats = zip(*(entry for chain in visited for entry in chain), strict=True)
    return Sampled(stack_values(kept), stack(stats), {}, [])


def _mode(target: Target, rng: np.random.Generator, bar: tqdm) -> tuple[Point, np.ndarray]:
    """The peak, and a root of the covariance there. Each climb starts from the last curvature."""
    peak, root = target.at(np.zeros(target.size)), None
    if not np.isfinite(peak.potential):
        (peak,) = prior_points(target, 1, rng)
    for _ in range(_MOST_CLIMBS):
        peak = climb(target, peak, bar, root, most_steps=60)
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


def _refitted(tuning: Tuning, points: list[Point]) -> Tuning:
    """The Gaussian whose gradients are nearest to the posterior's (Seyboldt et al. 2024).

    For a Gaussian posterior it is exact from few draws. The last fit counts for some more.
    """
    x = np.linalg.solve(tuning.root, np.array([point.z - tuning.centre for point in points]).T).T
    slopes = np.array([point.gradient for point in points]) @ tuning.root
    weight = x.shape[1] / 2

    def spread(each: np.ndarray) -> np.ndarray:
        gaps = each - each.mean(axis=0)
        return (gaps.T @ gaps + weight * np.eye(len(gaps.T))) / (len(gaps) + weight)

    half = _power(spread(slopes), 0.5)
    inverse = np.linalg.inv(half)
    covariance = inverse @ _power(half @ spread(x) @ half, 0.5) @ inverse
    centre = tuning.centre + tuning.root @ (x.mean(axis=0) - covariance @ slopes.mean(axis=0))
    return tuning._replace(centre=centre, root=tuning.root @ _power(covariance, 0.5))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, 1e-12) ** exponent @ axes.T


def _run_segment(
    target: Target, segment: Segment[Point, Tuning]
) -> tuple[Chain[Point], list[tuple[Point, Statistics]]]:
    chain, tuning = segment.chain, segment.tuning
    point, step, visited = chain.state, chain.step, []
    for rng in segment.iterations():
        point, stats = _transition(target, point, tuning, math.exp(step.current), rng)
        if tuning.target_accept is not None:
            step = step.update(tuning.target_accept - stats["acceptance_rate"], math.log(_TURN[1]))
        visited.append((in_numpy(point), stats))
    return Chain(chain.number, chain.iteration + len(visited), point, step), visited


def _transition(
    target: Target, start: Point, tuning: Tuning, step: float, rng: np.random.Generator
) -> tuple[Point, Statistics]:
    centre, root, _ = tuning
    # Now and then the steps are short, to free a chain from where the posterior is steep.
    turn, step = rng.uniform(*_TURN), step * (0.4 if rng.random() < 0.1 else 1.0)
    steps = max(int(turn / step + rng.random()), 1)
    step, steps = turn / steps, min(steps, _MOST_STEPS)
    x, momentum = np.linalg.solve(root, start.z - centre), rng.standard_normal(target.size)
    point, energy, error, taken = start, start.potential + momentum @ momentum / 2, 0.0, 0
    while taken < steps and error < DIVERGENCE:
        momentum = momentum - step / 2 * (point.gradient @ root - x)
        x, momentum = (
            math.cos(step) * x + math.sin(step) * momentum,
            math.cos(step) * momentum - math.sin(step) * x,
        )
        point, taken = target.at(centre + root @ x), taken + 1
        with np.errstate(all="ignore"):
            momentum = momentum - step / 2 * (point.gradient @ root - x)
            error = point.potential + momentum @ momentum / 2 - energy
    has_diverged = not error < DIVERGENCE
    chance = 0.0 if has_diverged else math.exp(min(-error, 0.0))
    is_accepted = rng.random() < chance
    point = point if is_accepted else start
    return point, {
        "diverging": has_diverged,
        "energy": energy + error if is_accepted else energy,
        "acceptance_rate": chance,
        "n_steps": taken,
        "step_size": step,
        "lp": -point.potential,
    }
