"""Randomised quantile residuals (Dunn and Smyth 1996), from the leave-one-out predictive."""

import numpy as np
from scipy.special import ndtri

from spartan_bayes._types import Draws, Values
from spartan_bayes.inference import pareto
from spartan_bayes.model.draws import thin
from spartan_bayes.model.model import Model
from spartan_bayes.results.checks.loo import for_each_draw, warn_of_unreliable

_MOST_DRAWS = 400
_LEAST_CHANCE = 1e-9  # the accuracy of a cdf near 1


def left_out_chances(model: Model, draws: Draws, progress: bool) -> np.ndarray:
    """P(Y < y) above P(Y <= y) for each fitted row, given the other rows."""
    draws, likelihood = thin(draws, min(model.engine.loo_size, _MOST_DRAWS)), model.likelihood

    def terms(draw: Values) -> tuple[np.ndarray, ...]:
        own = *model.engine.cavity(draw), draw
        return likelihood.log_marginal(*own), *likelihood.chances(*own)

    found = np.array(for_each_draw(terms, draws, "Leave-one-out", progress))
    log_weights, pareto_k = pareto.pareto_smooth(-found[:, 0].T)
    warn_of_unreliable(model.design.rows, pareto_k, pareto.good_k(len(found)))
    return np.einsum("rd,dkr->kr", np.exp(log_weights), found[:, 1:])


def quantile_residuals(chances: np.ndarray, seed: int) -> np.ndarray:
    """The normal score of a level that is drawn evenly between each row's two chances."""
    levels = np.random.default_rng([seed, 7]).random(chances.shape[1])
    levels = chances[0] + levels * (chances[1] - chances[0])
    return ndtri(np.clip(levels, _LEAST_CHANCE, 1 - _LEAST_CHANCE))
