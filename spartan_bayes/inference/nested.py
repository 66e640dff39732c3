"""`method="laplace"` where the likelihood is not Gaussian: parameters, and supports."""

import math

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes._parallel import progress_bar, thread_map
from spartan_bayes._types import Draws
from spartan_bayes.inference.gaussian_fit import Frame
from spartan_bayes.inference.mode import NO_DENSITY
from spartan_bayes.inference.nested_density import TOLERANCE, NestedDensity, Solved
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.surrogate_sampling import ascend, fit_surrogate, walk
from spartan_bayes.inference.target import Point
from spartan_bayes.model.draws import one_draw, thinned_positions
from spartan_bayes.model.engines.propagation import Gaussians
from spartan_bayes.model.engines.supports import Supports

_MOST_CAVITIES_KEPT = 2**23
_MISMATCH_A_ROW, _MOST_MISMATCH = 1e-5, 0.03  # at a support, which needs no gradient
_STARTS_FOR_SEVERAL_MODES, _CLIMBS_FOR_SEVERAL_MODES = 24, 3
_TOLERABLE_MISMATCH, _LARGEST_GAP = 0.1, 10.0


class _Evaluator:
    """It starts each propagation from those that it has done nearby."""

    def __init__(self, density: NestedDensity, bar: tqdm) -> None:
        self._density, self._bar = density, bar
        self._known: list[tuple[np.ndarray, np.ndarray]] = []
        self.frame = Frame(np.zeros(density.size), np.eye(density.size))
        self.count = 0

    def __call__(self, z: np.ndarray, tolerance: float) -> list[Point]:
        return [each.point for each in self.solve(z, max(tolerance, TOLERANCE))]

    def solve(self, z: np.ndarray, tolerance: float) -> list[Solved]:
        tasks = [(each, self._guess(each), tolerance) for each in z]
        found = self._density.map(_solve, tasks, self._bar)
        self.count += len(found)
        for point, cavities, _, mismatch in found:
            if cavities is not None and mismatch <= tolerance:
                self._known.append((point.z, np.array([cavities.mean, np.log(cavities.variance)])))
                del self._known[: -max(_MOST_CAVITIES_KEPT // (len(cavities.mean) + 1), 8)]
        return found

    def _guess(self, z: np.ndarray) -> Gaussians | None:
        """By a local linear regression."""
        if not self._known:
            return None
        lags = self.frame.standard(np.array([own for own, _ in self._known])) - self.frame.standard(
            z
        )
        squares = np.sum(lags**2, axis=1) + 1e-12
        near = np.argsort(squares, kind="stable")[: 2 * len(z) + 2]
        # The combination that lies nearest, where a far point's weight costs by its curvature.
        cost = lags[near] @ lags[near].T + np.diag(0.01 * squares[near] ** 2 / squares[near[0]])
        weights = np.linalg.solve(cost, np.ones(len(near)))
        known = [self._known[at][1] for at in near]
        mean, log_variance = np.tensordot(weights / weights.sum(), known, 1)
        return Gaussians(mean, np.exp(log_variance))


def _solve(density: NestedDensity, task: tuple[np.ndarray, Gaussians | None, float]) -> Solved:
    z, guess, tolerance = task
    found = density.solve(z, guess, tolerance)
    if guess is not None and math.isinf(found.point.potential):
        return density.solve(z, None, tolerance)
    return found


def sample_nested(density: NestedDensity, run: Run) -> Sampled:
    rng, total = np.random.default_rng([run.seed, 0]), run.chains * run.draws
    engine, dim = density.engine, density.size
    with progress_bar("Laplace", None, run.progress) as bar:
        evaluate = _Evaluator(density, bar)
        peak, evaluate.frame = _highest_peak(density, evaluate, rng)
        z, at_edges = np.zeros((total, 0)), 0.0
        stats: Draws = {"lp": np.full(total, -peak.potential), "diverging": np.zeros(total, bool)}
        if dim:
            # The mixture falls from 100 draws to 12 as evaluations get dearer.
            enough = float(np.interp(engine.mixture_size, [12, 100], [0.2, 0.08])) * max(1, dim / 5)
            surrogate, walkers, at_edges = fit_surrogate(
                evaluate, peak, evaluate.frame, enough, rng
            )
            evaluate.frame = surrogate.frame
            z, stats = walk(surrogate, np.resize(walkers, (total, dim)), 1.0, 20, rng)
        places = thinned_positions(total, engine.mixture_size if dim else 1)
        order = _with_strata_at(places, evaluate.frame.standard(z), rng)
        z, stats = z[order], {name: each[order] for name, each in stats.items()}
        tolerance = min(TOLERANCE + _MISMATCH_A_ROW * len(engine.matching.rows), _MOST_MISMATCH)
        solved = evaluate.solve(z[places], tolerance)
    draws = density.draws_at(z) | {"_lp": stats["lp"]}  # which counts them, if nothing else does
    kept = [(at, each.stand_ins) for at, each in zip(places, solved, strict=True) if each.stand_ins]
    if not kept:
        raise ValueError(NO_DENSITY)
    numbers = engine.numbers_of(draws)[[at for at, _ in kept]]
    supports = Supports(numbers, *np.swapaxes([stand_ins for _, stand_ins in kept], 0, 1))
    at_supports = [one_draw(draws, at) for at, _ in kept]
    is_skewed = any(thread_map(engine.with_supports(supports).is_skewed_at, at_supports))
    supports = supports._replace(is_skewed=is_skewed)
    unsettled = np.mean([not each.stand_ins or each.mismatch > tolerance for each in solved])
    # The supports are draws that the surrogate has not seen, but none lies where it has no mass.
    gaps = np.minimum([each.point.potential for each in solved] + stats["lp"][places], _LARGEST_GAP)
    error = max(float(np.sqrt(np.mean(gaps**2))), at_edges / 2)
    facts = {"evaluations": evaluate.count, "surrogate_error": error}
    return Sampled(
        draws, stats, facts, _warnings(error, float(unsettled), density), supports=supports
    )


def _highest_peak(
    density: NestedDensity, evaluate: _Evaluator, rng: np.random.Generator
) -> tuple[Point, Frame]:
    starts = evaluate(np.zeros((1, density.size)), 1.0)
    if density.is_multimodal or math.isinf(starts[0].potential):
        starts += evaluate(rng.standard_normal((_STARTS_FOR_SEVERAL_MODES, density.size)), 1.0)
    starts = sorted((p for p in starts if p.potential < math.inf), key=lambda p: p.potential)
    if not starts:
        raise ValueError(NO_DENSITY)
    # Those were rough, and a climb must not take their errors for a slope.
    starts = evaluate(np.array([point.z for point in starts[:_CLIMBS_FOR_SEVERAL_MODES]]), 0.02)
    peak, frame = min((ascend(evaluate, each) for each in starts), key=lambda x: x[0].potential)
    return evaluate(peak.z[None], 0.0)[0], frame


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


def _warnings(error: float, unsettled: float, density: NestedDensity) -> list[str]:
    exact = "hmc" if density.model.likelihood.is_gaussian else "gibbs"
    found, remedy = [], f"Use method={exact!r} for an exact fit, or narrow the priors."
    if error > max(0.5, 0.25 * math.sqrt(density.size)):
        found.append(
            "method='laplace' could not follow the shape of this posterior: its log density is "
            f"off by about {error:.1f}, so the parameters' intervals are rough. {remedy}"
        )
    if unsettled > _TOLERABLE_MISMATCH:
        found.append(
            f"The Laplace approximation did not settle at {unsettled:.0%} of the draws tried, so "
            f"this fit may be wrong. {remedy}"
        )
    return found
