"""The sampler for counts: Hamiltonian steps for the field, Metropolis steps for its parameters.

Both act on the white noise of `CountModel`, so a change of parameters carries the field with it.
A Metropolis step costs one factorisation, and a Hamiltonian step only solves with it. The
integrator follows the noise's Gaussian part exactly (Shahbaba et al. 2014).
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import progress_bar, stop_if_cancelled
from spartan_bayes.inference.chains import (
    Chain,
    Segment,
    StepSize,
    advance,
    window_ends,
    with_common_step,
)
from spartan_bayes.inference.density import Density
from spartan_bayes.inference.mode import find_modes, prior_points
from spartan_bayes.inference.proposal import Proposal
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import NO_GRADIENT, Point
from spartan_bayes.inference.trajectory import DIVERGENCE, TARGET_ACCEPT
from spartan_bayes.model.count_model import Approximation, CountModel, Counts
from spartan_bayes.model.draws import stack

_QUARTER_TURN = math.pi / 2  # takes Gaussian noise to an independent draw
_MAX_STEPS = 64
_DIFFERENCE = 1e-4


class ParameterDensity(Density):
    """The posterior of the few parameters under the stand-ins, which `response` holds."""

    model: CountModel

    def __init__(self, model: CountModel) -> None:
        super().__init__(model)
        self.response = model.first_counts(model.design.response)
        self.correction = quick_jit(jax.value_and_grad(model.correct, argnums=1, has_aux=True))

    def sample_prior(self) -> Any:
        return self.model.hyperparameters()

    def potential(self, z: jax.Array, response: Any) -> tuple[jax.Array, Any]:
        log_prior, values, approximation = self.unpack(
            z, lambda: self.model.approximate(self.sample_prior(), response)
        )
        return -(log_prior + approximation.log_likelihood), (values, approximation)

    def approximate(self, z: np.ndarray) -> tuple[Point, Approximation]:
        stop_if_cancelled()
        potential, (values, approximation) = self.compiled_value(z, self.response)
        potential = float(potential) if np.isfinite(potential) else math.inf
        return Point(z, potential, NO_GRADIENT, values), approximation

    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        """The gradient is by differences: only the search for a start needs it."""
        point = self.approximate(z)[0]._replace(values={})
        if not gradient or math.isinf(point.potential):
            return point._replace(gradient=np.zeros(self.size))
        beside = [self.approximate(z + step)[0].potential for step in _DIFFERENCE * np.eye(len(z))]
        slope = (np.array(beside) - point.potential) / _DIFFERENCE
        return point._replace(gradient=slope, potential=point.potential + 0 * slope.sum())


class _Tuning(NamedTuple):
    counts: Counts
    jumps: Proposal | None
    walk: np.ndarray  # a square root of the random walk's covariance
    target_accept: float | None  # None once the step size is fixed


class _State(NamedTuple):
    point: Point
    approximation: Approximation
    white: np.ndarray
    correction: float
    gradient: np.ndarray
    extras: Any  # the linear predictor, and what to record

    @property
    def log_density(self) -> float:
        total = self.correction - self.point.potential - self.white @ self.white / 2
        return total if math.isfinite(total) else -math.inf


def sample_gibbs(density: ParameterDensity, run: Run) -> Sampled:
    with progress_bar("Sampling", run.chains * (run.warmup + run.draws), run.progress) as bar:
        chains, tuning = warm_up(density, run, bar)
        tuning, stop = tuning._replace(target_accept=None), run.warmup + run.draws
        visited = advance(density, _run_segment, chains, tuning, run.seed, stop, bar)[1]
    values, stats = zip(*(entry for chain in visited for entry in chain), strict=True)
    return Sampled(stack(values), stack(stats), {}, [])


def warm_up(density: ParameterDensity, run: Run, bar: Any) -> tuple[list[Chain], _Tuning]:
    rng, model = np.random.default_rng([run.seed, 0]), density.model
    starts, tuning = _start(density, run, rng)
    step = StepSize.start(math.log(0.4))
    chains = [
        Chain(number, 0, (z, 0.3 * rng.standard_normal(model.white_size)), step)
        for number, z in enumerate(starts)
    ]
    stops = window_ends(run.warmup)
    history: list[Any] = []
    for stop in stops:
        chains, visited = advance(density, _run_segment, chains, tuning, run.seed, stop, bar)
        recent = [entry for chain in visited for entry in chain[len(chain) // 5 :]]
        if stop < stops[-1] and len(recent) >= 20:
            history = [*history[-1:], stack(recent)]
            both = {name: np.concatenate([each[name] for each in history]) for name in history[0]}
            tuning = _retune(model, tuning, both, history[-1]["walked"].mean(), rng)
        chains = with_common_step(chains)
    return chains, tuning


def _start(density: ParameterDensity, run: Run, rng: Any) -> tuple[np.ndarray, _Tuning]:
    """Alternate between the parameters' mode and the stand-ins at the field's."""
    model, z, modes = density.model, np.zeros(density.size), []
    for _ in range(2):
        for _ in range(4):
            state = _evaluate(density, *density.approximate(z), np.zeros(model.white_size))
            if np.isfinite(eta := np.asarray(state.extras[0])).all():
                concentration = np.array([float(state.approximation.concentration)])
                counts = _stand_ins(model, density.response.y, eta[None], concentration)
                density = density.with_response(counts)
        if density.size:
            modes = find_modes(density, rng)
            z = modes[0].point.z
    accept = run.target_accept or TARGET_ACCEPT
    if not modes:
        tuning = _Tuning(density.response, None, np.zeros((0, 0)), accept)
        return np.zeros((run.chains, 0)), tuning
    covariances = np.array([mode.covariance for mode in modes])
    jumps = Proposal.around(np.ones(len(modes)), np.array([m.point.z for m in modes]), covariances)
    walk = np.linalg.cholesky(covariances[0]) * 2 / math.sqrt(density.size)
    starts = z + rng.standard_normal((run.chains, density.size)) @ walk.T / 2
    if model.is_multimodal:
        starts = np.array([point.z for point in prior_points(density, run.chains, rng)])
    return starts, _Tuning(density.response, jumps, walk, accept)


def _stand_ins(model: CountModel, y: Any, eta: np.ndarray, concentration: np.ndarray) -> Counts:
    """Those with the likelihood's mean slope and curvature over draws of the linear predictor."""
    slope, curvature = model.family.slopes(y, model.sizes, eta, concentration[:, None])
    slope, curvature = slope.mean(axis=0), curvature.mean(axis=0)
    # Far below its count, a Poisson likelihood is all slope, and a Newton step would overshoot.
    variance = 1 / np.maximum(curvature, np.abs(slope) / 4 + 1e-6)
    own = np.maximum(variance - np.mean(1 / concentration), variance / 20)
    return Counts(y, eta.mean(axis=0) + slope * variance, own)


def _retune(model: CountModel, tuning: _Tuning, draws: Any, walked: float, rng: Any) -> _Tuning:
    tuning = tuning._replace(
        counts=_stand_ins(model, tuning.counts.y, draws["eta"], draws["concentration"])
    )
    if tuning.jumps is None:
        return tuning
    z, old = draws["z"], tuning.walk @ tuning.walk.T
    gaps, dim = z - z.mean(axis=0), z.shape[1]
    covariance = (gaps.T @ gaps + dim**2 * old) / (len(z) + 4 * dim)
    size = math.sqrt(np.trace(np.linalg.solve(covariance, old)) / dim)
    size = min(size * math.exp(2 * (walked - 0.3)), 3 / math.sqrt(dim))
    jumps = Proposal.fit(z[::3], np.ones(len(z[::3])), covariance, rng)
    return tuning._replace(jumps=jumps, walk=size * np.linalg.cholesky(covariance))


def _evaluate(
    density: ParameterDensity, point: Point, approximation: Approximation, white: np.ndarray
) -> _State:
    (correction, extras), gradient = density.correction(approximation, white, density.response)
    return _State(point, approximation, white, float(correction), np.asarray(gradient), extras)


def _run_segment(density: ParameterDensity, segment: Segment) -> tuple[Chain, list[Any]]:
    (number, iteration, (z, white), step), tuning = segment.chain, segment.tuning
    density = density.with_response(tuning.counts)
    visited: list[Any] = []
    state: Any = _evaluate(density, *density.approximate(z), white)
    for rng in segment.iterations():
        state, stats = _move_field(density, state, math.exp(step.current), rng)
        state, walked = _move_parameters(density, state, tuning, rng)
        if tuning.target_accept is None:
            values = jax.device_get(state.point.values | state.extras[1])
            visited.append((values, stats | {"lp": state.log_density}))
        else:
            shortfall = tuning.target_accept - stats["acceptance_rate"]
            step = step.update(shortfall, math.log(_QUARTER_TURN / 2))
            eta, concentration = jax.device_get((state.extras[0], state.approximation[-1]))
            visited.append(
                {"z": state.point.z, "eta": eta, "concentration": concentration, "walked": walked}
            )
    return Chain(number, iteration + len(visited), (state.point.z, state.white), step), visited


def _move_field(
    density: ParameterDensity, start: _State, step: float, rng: np.random.Generator
) -> tuple[_State, dict[str, Any]]:
    steps = min(math.ceil(_QUARTER_TURN / step * rng.uniform(0.7, 1.1)), _MAX_STEPS)
    angle = step * rng.uniform(0.7, 1.0)
    cos, sin = math.cos(angle), math.sin(angle)
    state, momentum = start, rng.standard_normal(len(start.white))
    before = momentum @ momentum / 2 - start.log_density
    with np.errstate(all="ignore"):
        for _ in range(steps):
            momentum = momentum + angle / 2 * state.gradient
            white, momentum = cos * state.white + sin * momentum, cos * momentum - sin * state.white
            state = _evaluate(density, state.point, state.approximation, white)
            momentum += angle / 2 * state.gradient
        error = float(momentum @ momentum / 2 - state.log_density - before)
    chance = math.exp(min(-error, 0.0)) if error < DIVERGENCE else 0.0
    stats = {"diverging": not error < DIVERGENCE, "acceptance_rate": chance, "n_steps": steps}
    return state if rng.random() < chance else start, stats | {"step_size": step}


def _move_parameters(
    density: ParameterDensity, state: _State, tuning: _Tuning, rng: np.random.Generator
) -> tuple[_State, bool]:
    """An independent proposal, then a local one. Says whether the second was accepted."""
    if tuning.jumps is None:
        return state, False

    def attempt(state: _State, z: np.ndarray, log_odds: float) -> _State:
        point, approximation = density.approximate(z)
        if math.isinf(point.potential):
            return state
        trial = _evaluate(density, point, approximation, state.white)
        return (
            trial
            if -rng.exponential() < trial.log_density - state.log_density + log_odds
            else state
        )

    (z,) = tuning.jumps.draw(1, rng)
    here, there = tuning.jumps.log_density(np.stack([state.point.z, z]))
    state = attempt(state, z, here - there)
    walked = attempt(state, state.point.z + tuning.walk @ rng.standard_normal(len(z)), 0.0)
    return walked, walked is not state


def joint_density(density: ParameterDensity, run: Run) -> Density:
    """The density of parameters and noise together, for NUTS and SVI, with tuned stand-ins."""
    with progress_bar("Approximating", run.chains * run.warmup, run.progress) as bar:
        chains, tuning = warm_up(density, run, bar)
    joint = Density(density.model).with_response(tuning.counts)
    joint.cluster = density.cluster
    joint.starts = np.array([np.concatenate(chain.state) for chain in chains])
    joint.scales = np.append(np.linalg.norm(tuning.walk, axis=1), np.ones(len(chains[0].state[1])))
    return joint
