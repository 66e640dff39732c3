"""Simulation-based calibration (Talts et al. 2018): are the true values' ranks uniform?

Each case draws small data sets from a fixed prior and fits them with one compiled model, so it
reaches below the public interface. "wrong" confuses the noise sd with its variance. The cases in
FAMILY_CASES and DENSE_CASES go through `sb.fit`, so they take any of its options.

python -m benchmarks.calibration CASE... --out FOLDER   writes the ranks
python -m benchmarks.calibration --out FOLDER           tests and draws all the ranks there
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from benchmarks.dense_models import Case
from spartan_bayes._types import Values
from spartan_bayes.inference.posterior import density_of, sample
from spartan_bayes.inference.run import Run
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.model.model import Model
from spartan_bayes.results.checks.replicates import prior_draws

RANKS, BINS, SITES = 20, 10, 25
CASES = {
    "spartan": ("spartan", "metropolis"),
    "spartan-band": ("spartan-band", "metropolis"),
    "bg": ("bg", "metropolis"),
    "leroux-poisson": ("leroux", "metropolis"),
    "nuts": ("spartan", "nuts"),
    "gibbs": ("leroux", "gibbs"),
    "laplace": ("spartan", "laplace"),
    "vecchia": ("spartan", "laplace"),
    "multiscale": ("multiscale", "hmc"),
    "warp": ("exponential", "metropolis"),
    "varying-sd": ("exponential", "hmc"),
    "wrong": ("exponential", "laplace"),
}
OPTIONS = {
    "vecchia": {"solver": "vecchia", "neighbors": 10},
    "multiscale": {"anisotropy": True},
    "warp": {"warp": True},
    "varying-sd": {"varying_sd": ["w"]},
}
# Where a case has too many parameters to show. A vector's first or last entry stands for it.
RANKED = {
    "multiscale": {"sd": 0, "scale_sd": 0, "anisotropy_ratio": -1, "noise_sd": 0, "beta": 0},
    "warp": dict.fromkeys(["warp_skew", "warp_tails", "warp_knee", "sd", "noise_sd", "beta"], 0),
    "varying-sd": dict.fromkeys(["log_sd_bumps", "log_sd_beta", "sd", "noise_sd", "beta"], 0),
}


class Family(NamedTuple):
    """`draw` takes a generator, eta and the parameters."""

    draw: Callable[..., np.ndarray]
    priors: dict[str, dist.Distribution]


class FamilyCase(NamedTuple):
    """Values beyond `limits` are censored there."""

    family: str
    method: str = "auto"
    limits: tuple[float, float] = (-np.inf, np.inf)
    sites: int = SITES


def tweedie(
    rng: np.random.Generator, eta: np.ndarray, dispersion: float, power: float
) -> np.ndarray:
    count = rng.poisson(np.exp((2 - power) * eta) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * np.exp((power - 1) * eta)
    return rng.gamma(count * (2 - power) / (power - 1), scale)


def log_normal(median: float, sd: float) -> dist.Distribution:
    return dist.LogNormal(np.log(median), sd)


FAMILIES = {
    "gaussian": Family(
        lambda rng, eta, noise_sd: rng.normal(eta, noise_sd), {"noise_sd": log_normal(0.4, 0.5)}
    ),
    "poisson": Family(lambda rng, eta: rng.poisson(np.exp(eta)), {}),
    "bernoulli": Family(lambda rng, eta: rng.binomial(1, special.expit(eta)), {}),
    "student-t": Family(
        lambda rng, eta, noise_scale, degrees_of_freedom: (
            eta + noise_scale * rng.standard_t(degrees_of_freedom, len(eta))
        ),
        {"noise_scale": log_normal(0.4, 0.5), "degrees_of_freedom": dist.Uniform(2.2, 10.0)},
    ),
    "gamma": Family(
        lambda rng, eta, shape: rng.gamma(shape, np.exp(eta) / shape), {"shape": log_normal(3, 0.7)}
    ),
    "beta": Family(
        lambda rng, eta, precision: rng.beta(*precision * special.expit([eta, -eta])),
        {"precision": log_normal(20, 0.5)},
    ),
    "tweedie": Family(tweedie, {"dispersion": log_normal(2, 0.5), "power": dist.Uniform(1.2, 1.8)}),
}
FAMILY_CASES = {
    "bernoulli": FamilyCase("bernoulli"),
    "student-t": FamilyCase("student-t"),
    "gamma": FamilyCase("gamma", "gibbs"),
    "beta": FamilyCase("beta", "gibbs"),
    "tweedie": FamilyCase("tweedie", "gibbs"),
    "gamma-censored": FamilyCase("gamma", "gibbs", (0.7, 5.0)),
    "censored": FamilyCase("gaussian", "hmc", (0.0, 1.8)),
    **{f"nested-{name}": FamilyCase(name, "laplace") for name in FAMILIES if name != "gaussian"},
    "nested-censored": FamilyCase("gaussian", "laplace", (0.0, 1.8)),
}
FIELD_PRIORS = {
    "sd": dist.HalfNormal(1.0),
    "scale": log_normal(3, 0.5),
    "beta": dist.Normal(0.5, 0.7),
}

_FLEETING, _TWO = {"lasting": False}, {"time": None}
# In time, or else of two responses.
DENSE_CASES = {
    "time-filter": Case("stations"),
    "time-sparse": Case("areas", _FLEETING, side=11),
    "time-relaxation": Case("areas", _FLEETING | {"dynamics": "relaxation"}),
    "time-dense": Case("scattered"),
    "time-vecchia": Case("scattered", _FLEETING | {"solver": "vecchia"}, side=6),
    "time-surrogate": Case("stations", {"dynamics": "rw", "method": "laplace"}),
    "time-counts": Case("areas", _FLEETING | {"family": "poisson", "time_start": "innovation"}),
    "time-nested": Case("scattered", _FLEETING | {"family": "poisson", "method": "laplace"}),
    "joint-points": Case("scattered", _TWO, side=6),
    "joint-vecchia": Case("scattered", _TWO | {"solver": "vecchia"}, side=7),
    "joint-areas": Case("areas", _TWO, side=6),
}
DENSE_PRIORS = {
    **FIELD_PRIORS,
    **FAMILIES["gaussian"].priors,
    "tau": log_normal(3, 0.7),
    "rho": dist.Uniform(0.0, 1.0),
    "time_range": log_normal(2, 0.7),
}
ALL_CASES = CASES | FAMILY_CASES | DENSE_CASES


def model_of(case: str) -> Model:
    rng, field = np.random.default_rng(0), CASES[case][0]
    data = pd.DataFrame(rng.uniform(0, 10, (SITES, 2)), columns=["x", "y"]).assign(z=range(SITES))
    priors = {"sd": dist.HalfNormal(1.0), "beta": dist.Normal(1.0, 1.0)}
    if field == "leroux":
        cells = np.arange(SITES).reshape(5, 5)
        pairs = [np.stack([c[:-1], c[1:]], axis=-1).reshape(-1, 2) for c in (cells, cells.T)]
        options = {"graph": sb.Graph.from_edges(np.vstack(pairs)), "family": "poisson"}
    else:
        priors["noise_sd"] = dist.HalfNormal(0.5)
        options = {"coords": ["x", "y"]}
        options |= OPTIONS.get(case, {})
    if case in RANKED:  # These parts take their scales from the data, which then stay fixed.
        data = data.assign(z=rng.gamma(6.0, 0.7, SITES), w=rng.normal(size=SITES))
        priors["beta"] = dist.Normal(4.0, 0.5)
    if case == "multiscale":
        del priors["sd"]
    return build_model(as_inputs("z ~ 1", data, field=field, priors=priors, **options))


def simulated(case: str, model: Model, truth: Values, rng: np.random.Generator) -> np.ndarray:
    """By dense algebra, which no solver under test takes part in."""
    if model.likelihood.is_discrete:
        laplacian = model.inputs.graph.laplacian.toarray()
        precision = truth["tau"] * ((1 - truth["rho"]) * np.eye(SITES) + truth["rho"] * laplacian)
        field = rng.multivariate_normal(np.zeros(SITES), np.linalg.inv(precision))
        return rng.poisson(np.exp(truth["beta"] + field)).astype(float)
    kernel = model.field.prior(truth)
    noise_var = truth["noise_sd"] ** (1 if case == "wrong" else 2)
    matrix = kernel.matrix(model.space.fitted) + noise_var * np.eye(SITES)
    scatter = rng.multivariate_normal(np.zeros(SITES), matrix, check_valid="ignore")
    if varying_sd := model.predictor.varying_sd:
        scatter *= np.exp(varying_sd.log_factor(varying_sd.fitted, truth))
    return model.likelihood.surface(truth["beta"] + scatter, truth)


def truths(priors: dict[str, dist.Distribution], count: int) -> Iterator[Values]:
    keys = jax.random.split(jax.random.key(0), len(priors))
    drawn = {
        name: priors[name].sample(key, (count,)) for name, key in zip(priors, keys, strict=True)
    }
    return each_draw(jax.device_get(drawn))


def ranks_in_fit(truth: Values, *arguments: object, **options: object) -> dict[str, int]:
    run = {"chains": 1, "warmup": 100, "draws": 10 * (RANKS - 1), "progress": False}
    with warnings.catch_warnings(action="ignore", category=sb.SpartanWarning):
        draws = thin(sb.fit(*arguments, **options, **run)._draws, RANKS - 1)
    return {name: np.sum(draws[name] < value, axis=0).flat[0] for name, value in truth.items()}


def family_ranks(case: FamilyCase, count: int) -> pd.DataFrame:
    """Data that are refused, such as one outcome alone, are skipped. That leaves ranks uniform."""
    family, rng, rows = FAMILIES[case.family], np.random.default_rng(2), []
    priors, sites = FIELD_PRIORS | family.priors, rng.uniform(0, 10, (case.sites, 2))
    for index, truth in enumerate(truths(priors, count)):
        matrix = truth["sd"] ** 2 * np.exp(-cdist(sites, sites) / truth["scale"])
        eta = truth["beta"] + rng.multivariate_normal(np.zeros(case.sites), matrix)
        z = family.draw(rng, eta, **{name: truth[name] for name in family.priors})
        sides = (z > case.limits[1]).astype(int) - (z < case.limits[0])
        data = {"x": sites[:, 0], "y": sites[:, 1], "z": np.clip(z, *case.limits), "side": sides}
        options = {"family": case.family, "method": case.method, "priors": priors, "seed": index}
        options |= {"censored": "side"} if sides.any() else {}
        try:
            rows.append(
                ranks_in_fit(truth, "z ~ 1", data, ["x", "y"], field="exponential", **options)
            )
        except ValueError as error:
            print(f"{case.family}: data set {index} was refused. {error}")
    return pd.DataFrame(rows)


def time_ranks(case: Case, count: int) -> pd.DataFrame:
    family, rng, found = (
        FAMILIES[case.options.get("family", "gaussian")],
        np.random.default_rng(3),
        [],
    )
    names, rows = [*case.field_names(), *family.priors, "beta"], case.rows(rng)
    priors = {name: DENSE_PRIORS[name.removesuffix("_lasting")] for name in names}
    for index, truth in enumerate(truths(priors, count)):
        eta = rng.multivariate_normal(
            np.full(len(rows), truth["beta"]), case.covariance(rows, truth)
        )
        data = rows.assign(z=family.draw(rng, eta, **{name: truth[name] for name in family.priors}))
        found.append(
            ranks_in_fit(truth, "z ~ 1", data, priors=priors, seed=index, **case.arguments)
        )
    return pd.DataFrame(found)


def joint_ranks(case: Case, count: int) -> pd.DataFrame:
    """The second response lacks a third of its values. The first's intercept is ranked."""
    rng, found, own = np.random.default_rng(4), [], [*case.field_names(), "noise_sd"]
    priors = {f"{name}_{response}": DENSE_PRIORS[name] for name in own for response in "ab"}
    priors |= {f"{stem}_correlation_a_b": dist.Uniform(-1.0, 1.0) for stem in ("field", "noise")}
    priors["beta"], rows = DENSE_PRIORS["beta"], case.rows(rng)
    for index, truth in enumerate(truths(priors, count)):
        levels = [truth["beta"], rng.normal(priors["beta"].loc, priors["beta"].scale)]
        matrix = case.joint_covariance(rows, truth, "ab")
        a, b = rng.multivariate_normal(np.repeat(levels, len(rows)), matrix).reshape(2, -1)
        data = rows.assign(a=a, b=np.where(rows.index % 3, b, np.nan))
        options = {"priors": priors, "seed": index, **case.arguments}
        found.append(ranks_in_fit(truth, ["a ~ 1", "b ~ 1"], data, **options))
    return pd.DataFrame(found)


def ranks_of(case: str, count: int) -> pd.DataFrame:
    if case in FAMILY_CASES:
        return family_ranks(FAMILY_CASES[case], count)
    if own := DENSE_CASES.get(case):
        return (time_ranks if own.in_time else joint_ranks)(own, count)
    model, rng, rows = model_of(case), np.random.default_rng(1), []
    is_count, density = model.likelihood.is_discrete, density_of(model)
    for index, truth in enumerate(each_draw(prior_draws(model, count, 0))):
        y = simulated(case, model, truth, rng)
        run = Run(1, 80 if is_count else 20, 95, index, False, 0.9)
        if CASES[case][1] == "hmc":
            run = Run(4, 30, 25, index, False, None)
        given = density.with_observed(density.observe(y))
        sampled = sample(given, CASES[case][1], run)
        if sampled.method:
            print(f"{case}: {sampled.method} took over for data set {index}")
        draws = thin(model.complete(sampled.draws, rng), RANKS - 1)
        ranked = RANKED.get(case) or dict.fromkeys([*model.declared.priors.free, "beta"], 0)
        below = {name: np.sum(draws[name] < truth[name], axis=0) for name in ranked}
        rows.append({name: np.ravel(below[name])[entry] for name, entry in ranked.items()})
    return pd.DataFrame(rows)


def p_values(ranks: pd.DataFrame) -> pd.Series:
    """Of a chi-squared test of each parameter's ranks."""
    return ranks.apply(lambda r: stats.chisquare(np.bincount(r * BINS // RANKS, minlength=BINS))[1])


def report(folder: Path) -> None:
    tables = {
        case: pd.read_csv(path) for case in ALL_CASES if (path := folder / f"{case}.csv").exists()
    }
    tests = sum(table.shape[1] for case, table in tables.items() if case != "wrong")
    print(f"{tests} tests, so at the 1% level each needs p > {0.01 / tests:.1e}")
    shape = len(tables), max(table.shape[1] for table in tables.values())
    size = 2.1 * shape[1], 1.4 * shape[0]
    figure, axes = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False)
    for row, (case, table) in zip(axes, tables.items(), strict=True):
        found = p_values(table)
        print(f"{case:15} {len(table)} data sets; least p = {found.min():.2g} ({found.idxmin()})")
        for ax, name in zip(row, table, strict=False):
            ax.axhspan(*stats.binom.interval(0.99, len(table), 1 / BINS), color="0.85", zorder=0)
            ax.hist(table[name], np.linspace(-0.5, RANKS - 0.5, BINS + 1), rwidth=0.8)
            ax.set(xticks=[], yticks=[])
            ax.set_title(f"{name}, p = {found[name]:.2g}", fontsize=9)
        row[0].set_ylabel(case)
        for ax in row[table.shape[1] :]:
            ax.set_axis_off()
    figure.savefig(folder / "ranks.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(ALL_CASES))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--count", type=int, default=200, help="data sets for each case")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases:
        ranks_of(name, arguments.count).to_csv(arguments.out / f"{name}.csv", index=False)
    if not arguments.cases:
        report(arguments.out)
