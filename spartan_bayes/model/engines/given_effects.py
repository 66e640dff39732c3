"""Prediction from draws that hold the effects of every term."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from spartan_bayes._types import Draws, Values
from spartan_bayes.model.draws import count_draws, each_draw
from spartan_bayes.model.engines.base import Predictive
from spartan_bayes.model.predictor import LinearPredictor, Targets
from spartan_bayes.solvers.base import Priors
from spartan_bayes.solvers.components import Loading

# As `SparseSolver.extend`.
Extend: TypeAlias = Callable[
    [Sequence[Priors], Sequence[np.ndarray], Sequence[Loading]], tuple[np.ndarray, np.ndarray]
]

_NUMBERS_A_CHUNK = 2**21


def predictive(
    predictor: LinearPredictor, extend: Extend, targets: Targets, draws: Draws
) -> Iterator[Predictive]:
    each = each_draw(draws)
    gammas = np.array([predictor.gamma(draw) for draw in each])
    of_draws = [solver_effects(predictor, draw) for draw in each]
    effects = [np.array(own) for own in zip(*of_draws, strict=True)]
    priors = [predictor.priors(draw) for draw in each] if predictor.is_kriged else []
    # Summaries spread each Gaussian over several points.
    size = max(1, _NUMBERS_A_CHUNK // (8 * count_draws(draws)))
    for start in range(0, len(targets.rows), size):
        chunk = targets.take(slice(start, start + size))
        layout = predictor.lay_out(chunk.offset, chunk.loadings)
        mean, variance = layout.shift + gammas @ layout.basis.T, np.zeros(())
        if effects:
            of_solver, variance = extend(priors, effects, layout.for_solver)
            mean += of_solver
        if layout.on_new_levels:
            variance = variance + [predictor.new_level_variance(layout, draw) for draw in each]
        if chunk.sd_basis.shape[1]:
            factors = np.array([predictor.sd_factor(chunk.sd_basis, draw) for draw in each])
            trends = layout.shift + (gammas * predictor.is_trend) @ layout.basis.T
            mean, variance = trends + factors * (mean - trends), factors**2 * variance
        rows = start + np.arange(len(chunk.rows))
        yield Predictive(rows, mean, np.broadcast_to(variance, mean.shape))


def solver_effects(predictor: LinearPredictor, draw: Values) -> list[np.ndarray]:
    return [np.asarray(term.effects(draw[term.effect_name])) for term in predictor.in_solver]
