"""`method="laplace"` where the likelihood is not Gaussian: parameters, and supports."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spartan_bayes._parallel import progress_bar, thread_map
from spartan_bayes._types import Draws
from spartan_bayes.inference.gaussian_fit import Frame
from spartan_bayes.inference.importance_weights import potentials_of
from spartan_bayes.inference.mode import NO_DENSITY
from spartan_bayes.inference.nested_density import TOLERANCE, NestedDensity, Solved
from spartan_bayes.inference.nested_evaluator import Evaluator
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.surrogate_sampling import ascend, fit_surrogate, walk
from spartan_bayes.inference.target import Point
from spartan_bayes.model.draws import one_draw, thinned_positions
from spartan_bayes.model.engines.nested import NestedEngine
from spartan_bayes.model.engines.supports import Supports

_RIVAL_HEIGHT = 3.0
_MISMATCH_A_ROW, _MOST_MISMATCH = 1e-5, 0.03  # at a support, which needs no gradient
_STARTS_FOR_SEVERAL_MODES, _CLIMBS_FOR_SEVERAL_MODES = 24, 3
_TOLERABLE_MISMATCH, _LARGEST_GAP = 0.1, 10.0


class _Walked(NamedTuple):
    """Draws from a surrogate.

    Attributes:
        potentials: What it says the engine's are.
        at_edges: Its error where it knew least.
        misses_a_mode: Whether it gives no mass to a peak that is nearly the highest.
    """

    z: np.ndarray
    stats: Draws
    potentials: np.ndarray
    at_edges: float = 0.0
    misses_a_mode: bool = False


def sample_nested(density: NestedDensity, run: Run) -> Sampled:
    rng, total = np.random.default_rng([run.seed, 0]), run.chains * run.draws
    engine = density.engine
    with progress_bar("Laplace", None, run.progress) as bar:
        evaluate = Evaluator(density, bar)
        found = _walked(density, evaluate, total, rng)
        places = thinned_positions(total, engine.mixture_size if density.size else 1)
        order = _with_strata_at(places, evaluate.frame.standard(found.z), rng)
        tolerance = min(TOLERANCE + _MISMATCH_A_ROW * len(engine.matching.rows), _MOST_MISMATCH)
        solved = evaluate.solve(found.z[order[places]], tolerance)
    stats = {name: each[order] for name, each in found.stats.items()}
    # The log density counts the draws, if nothing else is sampled.
    draws = density.draws_at(found.z[order]) | {"_lp": stats["lp"]}
    # The supports are draws that the surrogate has not seen, but none lies where it has no mass.
    gaps = potentials_of([each.point for each in solved]) - found.potentials[order[places]]
    error = max(math.sqrt(np.mean(np.minimum(gaps, _LARGEST_GAP) ** 2)), found.at_edges / 2)
    unsettled = np.mean([not each.stand_ins or each.mismatch > tolerance for each in solved])
    facts = {"evaluations": evaluate.count, "surrogate_error": error}
    warnings = _warnings(density, error, float(unsettled), found.misses_a_mode)
    supports = _supports(engine, draws, dict(zip(places, solved, strict=True)))
    return Sampled(draws, stats, facts, warnings, supports=supports)


def _walked(
    density: NestedDensity, evaluate: Evaluator, count: int, rng: np.random.Generator
) -> _Walked:
    (peak, *others), evaluate.frame = _peaks(density, evaluate, rng)
    if not (dim := density.size):
        stats = {"lp": np.full(count, -peak.potential), "diverging": np.zeros(count, bool)}
        stats |= {name: np.zeros(count) for name in ("acceptance_rate", "n_steps", "step_size")}
        return _Walked(np.zeros((count, 0)), stats, -stats["lp"])
    # The mixture falls from 100 draws to 12 as evaluations get dearer.
    enough = float(np.interp(density.engine.mixture_size, [12, 100], [0.2, 0.08])) * max(1, dim / 5)
    surrogate, walkers, at_edges = fit_surrogate(evaluate, peak, evaluate.frame, enough, rng)
    evaluate.frame = frame = surrogate.frame
    slope, starts = evaluate.slope_of_gain(), np.resize(walkers, (count, dim))
    z, stats = walk(replace(surrogate, tilt=slope), starts, 1.0, 20, rng)
    misses_a_mode = any(
        surrogate(frame.standard(each.z[None]))[0][0] > each.potential + _RIVAL_HEIGHT
        for each in others
        if each.potential < peak.potential + _RIVAL_HEIGHT
    )
    return _Walked(z, stats, frame.standard(z) @ slope - stats["lp"], at_edges, misses_a_mode)


def _peaks(
    density: NestedDensity, evaluate: Evaluator, rng: np.random.Generator
) -> tuple[list[Point], Frame]:
    """From the highest, and its frame."""
    starts = evaluate(np.zeros((1, density.size)), 1.0)
    if density.is_multimodal or math.isinf(starts[0].potential):
        starts += evaluate(rng.standard_normal((_STARTS_FOR_SEVERAL_MODES, density.size)), 1.0)
    starts = sorted((p for p in starts if p.potential < math.inf), key=lambda p: p.potential)
    if not starts:
        raise ValueError(NO_DENSITY)
    # Those were rough, and a climb must not take their errors for a slope.
    starts = evaluate(np.array([point.z for point in starts[:_CLIMBS_FOR_SEVERAL_MODES]]), 0.02)
    climbed = sorted((ascend(evaluate, each) for each in starts), key=lambda x: x[0].potential)
    (peak, frame), others = climbed[0], [point for point, _ in climbed[1:]]
    return evaluate(peak.z[None], 0.0) + others, frame


def _supports(engine: NestedEngine, draws: Draws, solved: Mapping[int, Solved]) -> Supports:
    kept = {at: each.stand_ins for at, each in solved.items() if each.stand_ins}
    if not kept:
        raise ValueError(NO_DENSITY)
    means, variances = np.swapaxes(list(kept.values()), 0, 1)
    supports = Supports(engine.numbers_of(draws)[list(kept)], means, variances)
    at_supports = [one_draw(draws, at) for at in kept]
    is_skewed = any(thread_map(engine.with_supports(supports).is_skewed_at, at_supports))
    return supports._replace(is_skewed=is_skewed)


def _with_strata_at(places: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An order of the draws in which those at `places` come one from each of equal strata.

    Thinning then picks them, and so few stand for the whole posterior with little error.
    """

    def picks(members: np.ndarray, count: int) -> list[int]:
        if count == 1:
            return [int(rng.choice(members))]
        members = members[np.argsort(x[members, np.argmax(x[members].var(axis=0))])]
        cut = len(members) * (count // 2) // count
        return picks(members[:cut], count // 2) + picks(members[cut:], count - count // 2)

    every = np.arange(len(x))
    chosen, order = picks(every, len(places)), np.empty(len(x), int)
    order[places] = rng.permutation(chosen)
    order[np.setdiff1d(every, places)] = rng.permutation(np.setdiff1d(every, chosen))
    return order


def _warnings(
    density: NestedDensity, error: float, unsettled: float, misses_a_mode: bool
) -> list[str]:
    exact = "hmc" if density.model.likelihood.is_gaussian else "gibbs"
    found, remedy = [], f"Use method={exact!r} for an exact fit, or narrow the priors."
    if error > max(0.5, 0.25 * math.sqrt(density.size)):
        found.append(
            "method='laplace' could not follow the shape of this posterior: its log density is "
            f"off by about {error:.1f}, so the parameters' intervals are rough. {remedy}"
        )
    if misses_a_mode:
        found.append(
            "This posterior has several peaks, and method='laplace' describes only the highest, so "
            f"the parameters' intervals are too narrow. {remedy}"
        )
    if unsettled > _TOLERABLE_MISMATCH:
        found.append(
            f"The Laplace approximation did not settle at {unsettled:.0%} of the draws tried, so "
            f"this fit may be wrong. {remedy}"
        )
    return found
