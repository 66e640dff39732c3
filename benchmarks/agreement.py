"""Our samplers beside NumPyro's NUTS, on the model that `fit.numpyro_model()` gives.

A new field, family or term adds a line to CASES; a test fails until it does.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import special, stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb

SIDE = 7
# The formula and the options. Fields on a graph get the grid's cells as their areas.
CASES: dict[str, tuple[str | list[str], dict[str, Any]]] = {
    "spartan": ("z ~ w + (1 | group)", {}),
    "spartan-band": ("z ~ 1", {"field": "spartan-band"}),
    # With a free cutoff this posterior has several modes, between which NumPyro's NUTS cannot go.
    "bessel-lommel": ("z ~ 1", {"field": "bessel-lommel", "priors": {"kc": 0.02}}),
    "bg": ("z ~ s(w, k=5)", {"field": "bg"}),
    "bg-band": ("z ~ 1", {"field": "bg-band", "error": "error"}),
    "matern": ("z ~ w", {"field": "matern", "solver": "vecchia", "neighbors": 8}),
    "power": ("z ~ w", {"field": "power"}),
    "sum": ("z ~ 1", {"field": ["exponential", "exponential"], "anisotropy": True}),
    "flexible": ("positive ~ 1", {"flexible": True}),
    "spartan-lattice": ("z ~ 1", {"field": "spartan-lattice"}),
    "leroux": ("z ~ vary(w)", {"field": "leroux"}),
    "poisson": ("cases ~ w", {"field": "exponential", "family": "poisson", "exposure": "size"}),
    "bym2": ("cases ~ w", {"field": "bym2", "family": "poisson", "exposure": "size"}),
    "besag": ("cases ~ 1", {"field": "besag", "family": "negative-binomial", "exposure": "size"}),
    "bg-lattice": ("yes ~ w", {"field": "bg-lattice", "family": "binomial", "trials": "size"}),
    "none": (
        "yes ~ s(w, k=5) + (1 | group)",
        {"field": "none", "family": "binomial", "trials": "size"},
    ),
    "bernoulli": ("found ~ w", {"field": "exponential", "family": "bernoulli"}),
    "student-t": ("spoilt ~ w", {"field": "exponential", "family": "student-t"}),
    "gamma": ("amount ~ w", {"field": "leroux", "family": "gamma"}),
    "beta": ("share ~ w + (1 | group)", {"field": "none", "family": "beta"}),
    "tweedie": ("catch ~ w", {"field": "exponential", "family": "tweedie"}),
    "time": ("z ~ w", {"field": "exponential", "time": "group"}),
    "relaxation": (
        "cases ~ 1",
        {"field": "leroux", "family": "poisson", "time": "year", "dynamics": "relaxation"},
    ),
    "responses": (["z ~ w", "log(amount) ~ 1"], {"field": "exponential"}),
}
ON_A_GRAPH = {"leroux", "besag", "bym2"}


class Agreement(NamedTuple):
    """The largest differences.

    Attributes:
        scores: Of every parameter's centre and spread, in Monte Carlo standard errors.
        mean: Of the maps, in their sds.
        sd: Of the logarithms of their sds.
    """

    scores: pd.Series
    mean: float
    sd: float
    divergences: int
    least_ess: float


def survey(is_regular: bool) -> pd.DataFrame:
    rng, count = np.random.default_rng(1), SIDE**2
    sites = 100 * sb.Grid((SIDE, SIDE)).points + (not is_regular) * rng.uniform(-50, 50, (count, 2))
    w, group, size = rng.normal(size=count), np.arange(count) % 5, rng.integers(5, 30, count)
    eta = 0.4 * w + sb.simulate(sb.Matern(0.4, 150.0, 1.0), sites, rng)
    z = 10 + eta + rng.normal(0, 0.3, 5)[group] + rng.normal(0, 0.3, count)
    return pd.DataFrame(sites, columns=["x", "y"]).assign(
        w=w,
        group=group,
        year=2020 + np.arange(count) % 2,
        size=size,
        z=z,
        positive=np.exp(z / 2),
        error=rng.uniform(0.05, 0.2, count),
        cases=rng.poisson(0.5 * size * np.exp(eta)),
        yes=rng.binomial(size, special.expit(eta)),
        found=rng.random(count) < special.expit(2 * eta),
        spoilt=z + 3.0 * (np.arange(count) % 20 == 3),
        amount=rng.gamma(4.0, np.exp(eta)),
        share=rng.beta(*12 * special.expit([eta, -eta])),
        catch=rng.gamma(rng.poisson(np.exp(eta / 2)), 10 * np.exp(eta / 2)),
    )


def arguments_of(case: str) -> dict[str, Any]:
    formula, options = CASES[case]
    field = str(options.get("field"))
    data = survey(field in ON_A_GRAPH or "lattice" in field)
    place: dict[str, Any] = {"coords": ["x", "y"]}
    if field in ON_A_GRAPH:
        gaps = cdist(data[["x", "y"]], data[["x", "y"]], "cityblock")
        place = {"graph": sb.Graph.from_adjacency((gaps == 100).astype(float))}
    return {"formula": formula, "data": data, **place, **options}


def compare(case: str, draws: int, seed: int = 0) -> Agreement:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SpartanWarning)
        ours = sb.fit(**arguments_of(case), draws=draws // 2, seed=seed, progress=False)
        model = ours.numpyro_model()
        mcmc = MCMC(NUTS(model), num_warmup=draws // 4, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(seed))
        theirs = model.as_fit(mcmc)
        maps = [fit.predict(noise=False, draws=min(draws, 2000)) for fit in (ours, theirs)]
    # as_fit draws a Gaussian model's coefficients again, so NumPyro's own are judged too.
    posteriors = [dict(fit.idata["posterior"].items()) for fit in (ours, theirs)]
    for each in posteriors:
        if "anisotropy_angle" in each:  # a fit gives it within 90 degrees of its own mean
            each["anisotropy_angle"] = each["anisotropy_angle"] % 180
    scores = {name: _score(own, posteriors[1][name]) for name, own in posteriors[0].items()}
    scores["beta by NumPyro"] = _score(posteriors[0]["beta"], mcmc.get_samples(True)["beta"])
    return Agreement(
        pd.Series(scores),
        float(np.abs((maps[0]["mean"] - maps[1]["mean"]) / maps[0]["sd"]).max()),
        float(np.abs(np.log(maps[0]["sd"] / maps[1]["sd"])).max()),
        int(mcmc.get_extra_fields()["diverging"].sum()),
        float(theirs.summary()["ess_bulk"].min()),
    )


def _score(first: np.ndarray, second: np.ndarray) -> float:
    """On the normal scores of the pooled ranks, since some parameters have no variance."""
    each = [np.asarray(own).reshape(*own.shape[:2], -1) for own in (first, second)]
    pooled = np.vstack([own.reshape(-1, own.shape[2]) for own in each])
    pooled = pooled[:, np.ptp(pooled, axis=0) > 0]
    if not pooled.size:
        return 0.0
    scores = special.ndtri((stats.rankdata(pooled, axis=0) - 0.5) / len(pooled))
    halves = np.split(np.hstack([scores, np.abs(scores)]), [each[0][..., 0].size])
    chains = [half.reshape(*own.shape[:2], -1) for half, own in zip(halves, each, strict=True)]
    # An estimate above the number of draws is noisy, and is not trusted.
    variances = [
        own.var(axis=(0, 1)) / np.clip(effective_sample_size(own), 1, own[..., 0].size)
        for own in chains
    ]
    gaps = chains[0].mean(axis=(0, 1)) - chains[1].mean(axis=(0, 1))
    return float(np.abs(gaps / np.sqrt(sum(variances))).max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--draws", type=int, default=4000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.cases:
        found = compare(name, arguments.draws)
        print(
            f"{name:16} largest score {found.scores.max():.1f} ({found.scores.idxmax()})  "
            f"maps {found.mean:.3f} sd, sds {found.sd:.1%}  {found.divergences} divergences  "
            f"ESS {found.least_ess:.0f}",
            flush=True,
        )
