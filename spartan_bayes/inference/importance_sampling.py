"""`method="laplace"`: the mode and its curvature, corrected by importance sampling."""

import numpy as np

from spartan_bayes._parallel import progress_bar
from spartan_bayes.inference.importance_weights import explore
from spartan_bayes.inference.pareto import good_k
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import Target, stack_values

# Of the default effort. With much less, calibration shows that the tails are missed.
_LEAST_SHARE = 0.5
# Of the posterior, at which the proposals aim. Many data leave lighter tails to allow for.
_POWER, _POWER_FOR_MANY_DATA = 0.7, 0.8
_ESS_FOR_MANY_DATA = 600


def sample_by_importance(target: Target, run: Run) -> Sampled:
    rng = np.random.default_rng([run.seed, 0])
    total = run.chains * run.draws
    wanted_ess = target.importance_ess * max(total / (4 * target.default_draws), _LEAST_SHARE)
    with progress_bar("Finding the mode", None, run.progress) as bar:
        exploration = explore(target, rng, bar)[0]
    with progress_bar("Importance sampling", None, run.progress) as bar:
        power = _POWER if target.importance_ess > _ESS_FOR_MANY_DATA else _POWER_FOR_MANY_DATA
        found = exploration.until(wanted_ess, power, bar)
    warnings = []
    if not found.is_reliable(wanted_ess):
        warnings.append(
            f"method='laplace' could not fit this posterior: k-hat is {found.k_hat:.2f} (above "
            f"{good_k(len(found.points)):.2g} is unreliable), and {len(found.points):,} "
            f"evaluations are worth {found.ess:.0f} draws. "
            "Use method='nuts', or narrow the priors."
        )
    chosen = [found.points[index] for index in resample(found.weights, total, rng)]
    stats = {"lp": -np.array([point.potential for point in chosen])}
    facts = {"k_hat": found.k_hat, "importance_ess": found.ess, "evaluations": len(found.points)}
    return Sampled(stack_values(chosen), stats, facts, warnings)


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling in a random order.

    Copies of a draw stay side by side, so that the usual ESS and R-hat count them honestly.
    """
    order = rng.permutation(len(weights))
    marks = (rng.random() + np.arange(count)) / count
    totals = np.cumsum(weights[order])
    return order[np.searchsorted(totals / totals[-1], marks)]
