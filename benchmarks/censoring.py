"""Censored values: are the maps nearer to the truth than those of the usual workarounds?

python benchmarks/censoring.py meuse               zinc with its lowest 30% censored
python benchmarks/censoring.py calibration         simulation-based calibration
python benchmarks/censoring.py sizes               time and convergence, by the number censored
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import spartan_bayes as sb
from spartan_bayes.inference.posterior import density_of, sample
from spartan_bayes.inference.run import Run
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.results.checks.replicates import prior_draws

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
FORMULA, SHARE = "log(zinc) ~ sqrt(dist)", 0.3
RANKS, SITES = 20, 25
CALIBRATIONS = {"censored": {}, "censored-warp": {"warp": True, "varying_sd": ["w"]}}
SIZES = (200, 0.3), (200, 0.75), (500, 0.3), (1000, 0.3)


def quiet_fit(formula: str, data: pd.DataFrame, **options: object) -> tuple[sb.Fit, float]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SpartanWarning)
        fit = sb.fit(formula, data, ["x", "y"], **{"seed": 0, "progress": False, **options})
    return fit, time.perf_counter() - start


def quality(fit: sb.Fit, seconds: float) -> dict[str, float]:
    summary = fit.summary()
    ess = summary[["ess_bulk", "ess_tail"]].min().min()
    return {"seconds": seconds, "ess": ess, "r_hat": summary["r_hat"].max()}


def on_meuse(folder: Path, **options: object) -> pd.DataFrame:
    """Each way's map of log(zinc) against that of the full data, and its hold on hidden values.

    "coverage" is of 95% intervals: for the workarounds, those of a new observation at the site.
    """
    full, cells = pd.read_csv(folder / "meuse.csv"), pd.read_csv(folder / "meuse_grid.csv")
    limit = full["zinc"].quantile(SHARE)
    is_hidden = full["zinc"] < limit
    ways = {
        "full data": full,
        "censored": full.assign(zinc=full["zinc"].astype(object).mask(is_hidden, f"<{limit:g}")),
        "dropped": full[~is_hidden],
        "half the limit": full.assign(zinc=full["zinc"].astype(float).mask(is_hidden, limit / 2)),
    }
    truth, maps, rows = np.log(full.loc[is_hidden, "zinc"].to_numpy()), {}, {}
    for name, data in ways.items():
        fit, seconds = quiet_fit(FORMULA, data, **options)
        maps[name] = fit.predict(cells, noise=False)["mean"].to_numpy()
        if name == "censored":
            hidden = fit.idata.posterior["censored_value"].to_numpy()
            lower, upper = np.quantile(hidden, [0.025, 0.975], axis=(0, 1))
        else:
            there = fit.predict(full[is_hidden])
            lower, upper = there["lower"].to_numpy(), there["upper"].to_numpy()
        gaps = maps[name] - maps["full data"]
        rows[name] = {
            "rmse": np.sqrt(np.mean(gaps**2)),
            "bias": gaps.mean(),
            "coverage": np.mean((lower <= truth) & (truth <= upper)),
            "width": np.mean(upper - lower),
            **quality(fit, seconds),
        }
    return pd.DataFrame(rows).T


def ranks_of(case: str, count: int) -> pd.DataFrame:
    """As in calibration.py. Which rows are censored changes, so each data set has its own model."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (SITES, 2)), columns=["x", "y"])
    data = data.assign(z=rng.gamma(6.0, 0.7, SITES), w=rng.normal(size=SITES))
    priors = {"sd": dist.HalfNormal(1.0), "noise_sd": dist.HalfNormal(0.5)}
    options = {"coords": ["x", "y"], "field": "exponential", **CALIBRATIONS[case]}
    options["priors"] = priors | {"beta": dist.Normal(4.0, 0.5)}
    # Default priors and the warp take their scales from these data, and then stay as they are.
    first = data.assign(
        z=data["z"].clip(3.0, 5.5), side=np.sign(data["z"] - data["z"].clip(3.0, 5.5))
    )
    plain = build_model(as_inputs("z ~ 1", first, censored="side", **options))
    settled = replace(plain.inputs.priors, settled=plain.declared.priors.settled)
    sides = np.resize([-1, -1, 1, -1, 0], SITES)
    limits, rows = rng.uniform(3.3, 4.3, SITES) + 0.7 * (sides > 0), []
    for index, truth in enumerate(each_draw(prior_draws(plain, count, 0))):
        matrix = plain.field.prior(truth).matrix(plain.space.fitted)
        matrix = matrix + truth["noise_sd"] ** 2 * np.eye(SITES)
        scatter = rng.multivariate_normal(np.zeros(SITES), matrix, check_valid="ignore")
        if varying_sd := plain.predictor.varying_sd:
            scatter *= np.exp(varying_sd.log_factor(varying_sd.fitted, truth))
        y = plain.likelihood.surface(truth["beta"] + scatter, truth)
        if not (is_hidden := sides * (y - limits) > 0).any():
            continue
        given = data.assign(z=np.where(is_hidden, limits, y), side=sides * is_hidden)
        inputs = as_inputs("z ~ 1", given, censored="side", **options)
        model = build_model(replace(inputs, priors=settled))
        sampled = sample(density_of(model), "hmc", Run(4, 30, 24, index, False, None))
        draws = thin(model.complete(sampled.draws, rng), RANKS - 1)
        truth = truth | {"censored_value": y[is_hidden]}
        own = ["warp_skew", "log_sd_beta"] if CALIBRATIONS[case] else ["scale"]
        names = ["censored_value", "sd", "noise_sd", "beta", *own]
        rows.append({name: np.sum(draws[name] < truth[name], axis=0).flat[0] for name in names})
    return pd.DataFrame(rows)


def by_size(sizes: tuple[tuple[int, float], ...] = SIZES) -> pd.DataFrame:
    rows = []
    for count, share in sizes:
        rng = np.random.default_rng(count)
        sites = rng.uniform(0, 10, (count, 2))
        z = sb.simulate(sb.Exponential(1.0, 2.0), sites, rng) + rng.normal(0, 0.3, count)
        limit = np.quantile(z, share)
        data = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": np.maximum(z, limit)})
        data["side"] = np.where(z < limit, "left", "none")
        found = quality(*quiet_fit("z ~ 1", data, field="exponential", censored="side"))
        rows.append({"rows": count, "censored": np.sum(z < limit), **found})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["meuse", "calibration", "sizes"])
    parser.add_argument("--count", type=int, default=100, help="data sets for each calibration")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.what == "meuse":
        for flexible in (False, True):
            print(f"flexible={flexible}", on_meuse(DATA, flexible=flexible).round(3), sep="\n")
    elif arguments.what == "sizes":
        print(by_size().round(3))
    else:
        for name in CALIBRATIONS:
            ranks = ranks_of(name, arguments.count)
            found = ranks.apply(lambda r: stats.chisquare(np.bincount(r // 2, minlength=10))[1])
            print(
                f"{name}: p-values from {len(ranks)} data sets",
                found.round(3),
                sep="\n",
                flush=True,
            )
