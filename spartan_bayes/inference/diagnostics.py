"""Summaries of draws, and plain warnings about them."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._checks import listing
from spartan_bayes._types import Draws
from spartan_bayes.distributions.non_centered import base_of
from spartan_bayes.inference.convergence import convergence
from spartan_bayes.model.priors.declaration import Priors, standard_of

GOOD_R_HAT = 1.01
GOOD_ESS = 400
# On its standard normal scale, a posterior this wide and this central is just the prior.
_PRIOR_SD, _PRIOR_SHIFT = 0.8, 0.6


class Keywords(NamedTuple):
    """What a sampler calls its settings."""

    target_accept: str
    lengths: str


OURS = Keywords("target_accept", "draws and warmup")
NUMPYROS = Keywords("target_accept_prob", "num_samples and num_warmup, or a guide's sample_shape")


def summary_table(posterior: xr.Dataset, prob: float) -> pd.DataFrame:
    """One row for each scalar, and for each entry of a vector, such as beta[Intercept]."""
    labels, columns = [], []
    for name, variable in posterior.items():
        entries = itertools.product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        labels += [f"{name}[{', '.join(map(str, e))}]" if e else str(name) for e in entries]
        columns.append(variable.to_numpy().reshape(*variable.shape[:2], -1))
    draws = np.concatenate(columns, axis=2)
    flat = draws.reshape(-1, len(labels))
    quantiles = np.quantile(flat, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0)
    spread = (flat - flat[0]).std(axis=0, ddof=min(1, len(flat) - 1))
    return pd.DataFrame(
        np.vstack([flat.mean(axis=0), spread, quantiles, convergence(draws)]).T,
        index=labels,
        columns=["mean", "sd", "median", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"],
    )


def chain_warnings(summary: pd.DataFrame, stats: Draws, words: Keywords = OURS) -> list[str]:
    """For Markov chains: divergences, and poor R-hat or ESS."""
    found = []
    diverging = stats.get("diverging", np.zeros(1, bool))
    if diverging.any():
        found.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, so part of the posterior may "
            f"be missed. Pass {words.target_accept}=0.995, or narrow the priors."
        )
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    is_fixed = summary["sd"] <= 1e-12 * summary["mean"].abs()
    faults = []
    if (unmixed := summary.index[summary["r_hat"] >= GOOD_R_HAT]).size:
        faults.append(f"R-hat reaches {summary['r_hat'].max():.3f} ({listing(unmixed)})")
    if (scarce := summary.index[(ess < GOOD_ESS) & ~is_fixed]).size:
        faults.append(
            f"the effective sample size (ESS) falls to {ess.min():.0f} ({listing(scarce)})"
        )
    if faults:
        found.append(
            f"The chains are too short to trust: {' and '.join(faults)}; aim for R-hat below "
            f"{GOOD_R_HAT} and ESS above {GOOD_ESS}. Raise {words.lengths}."
        )
    return found


def left_at_prior(priors: Priors, draws: Draws) -> list[str]:
    """The parameters whose posterior is about their prior."""
    sites = {name: priors[name].site for name in priors.free if not priors[name].is_safeguard}
    standard = {
        name: draws.get(standard_of(site), draws.get(standard_of(base_of(site))))
        for name, site in sites.items()
    }
    return [
        name
        for name, z in standard.items()
        if z is not None and z.std() > _PRIOR_SD and abs(z.mean()) < _PRIOR_SHIFT
    ]


def prior_warnings(names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        f"The data say little about {' and '.join(names)}: the posterior is close to the prior. "
        "Maps allow for that, but do not read it as an estimate. If you know more, say so in "
        f"priors={{{names[0]!r}: ...}}."
    ]
