"""Importance sampling from a heavy-tailed approximation at the mode, adapted until it serves.

Each batch is weighted against the mixture of all proposals so far (Cornuet et al. 2012), so no
evaluation of the likelihood is wasted. The weights are Pareto smoothed (Vehtari et al. 2024).
"""

import numpy as np
from scipy.special import logsumexp

from spartan_bayes._parallel import progress_bar
from spartan_bayes.workflow import arviz_bridge
from spartan_bayes.workflow.density import Density, Point, stack_values, value_at
from spartan_bayes.workflow.mode import find_modes
from spartan_bayes.workflow.model import Run, Sampled
from spartan_bayes.workflow.proposal import Proposal, normalised

GOOD_K_HAT = 0.7
_BUDGET = 8  # evaluations for each effective draw wanted


def sample_laplace(density: Density, run: Run) -> Sampled:
    rng = np.random.default_rng([run.seed, 0])
    model, total = density.model, run.chains * run.draws
    wanted = max(model.importance_ess * total / (4 * model.default_draws), 50)
    with progress_bar("Finding the mode", None, run.progress) as bar:
        modes = find_modes(density, rng, bar)
    proposal = Proposal.around(
        normalised(np.array([mode.log_mass for mode in modes])) + 0.05,
        np.array([mode.point.z for mode in modes]),
        np.array([mode.covariance for mode in modes]),
    )
    batches: list[tuple[Proposal, int]] = []
    points: list[Point] = []
    count = int(max(wanted / 4, 25 * density.size))
    with progress_bar("Importance sampling", count, run.progress) as bar:
        while True:
            batches.append((proposal, count))
            points += density.map(value_at, list(proposal.draw(count, rng)), bar)
            z = np.array([point.z for point in points])
            log_mixture = logsumexp([np.log(n) + q.log_density(z) for q, n in batches], axis=0)
            log_weights = -np.array([point.potential for point in points]) - log_mixture
            smoothed, k_hat = arviz_bridge.pareto_smooth(log_weights)
            weights = normalised(smoothed)
            worth = _worth(weights)
            is_good = worth >= wanted and k_hat <= GOOD_K_HAT
            if is_good or len(points) >= _BUDGET * wanted:
                break
            flattened = _flatten(log_weights, 8 * density.size)
            proposal = Proposal.fit(z, flattened, modes[0].covariance, rng)
            count = int(np.clip(1.5 * (wanted - worth), wanted / 8, len(points)))
            bar.total += count
    warnings = []
    if k_hat > GOOD_K_HAT or worth < wanted / 2:
        warnings.append(
            f"method='laplace' could not fit this posterior: k-hat is {k_hat:.2f} (above "
            f"{GOOD_K_HAT} is unreliable), and {len(points):,} evaluations are worth "
            f"{worth:.0f} draws. Use method='nuts', or narrow the priors."
        )
    chosen = [points[index] for index in _resample(weights, total, rng)]
    stats = {"lp": -np.array([point.potential for point in chosen])}
    facts = {"k_hat": float(k_hat), "importance_ess": worth, "evaluations": len(points)}
    return Sampled(stack_values(chosen), stats, facts, warnings)


def _worth(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))


def _flatten(log_weights: np.ndarray, least_worth: float) -> np.ndarray:
    """Temper the weights until they are worth enough to fit a proposal to."""
    for power in 0.7 ** np.arange(40):
        weights = normalised(power * log_weights)
        if _worth(weights) >= least_worth:
            break
    return weights


def _resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling in a random order.

    Copies of a draw stay side by side, so that the usual ESS and R-hat count them honestly.
    """
    order = rng.permutation(len(weights))
    marks = (rng.random() + np.arange(count)) / count
    totals = np.cumsum(weights[order])
    return order[np.searchsorted(totals / totals[-1], marks)]
