"""Fits in time and of several responses, on public data: accuracy, speed and memory."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

import spartan_bayes as sb
from benchmarks.measure import (
    gaussian_scores,
    in_new_process,
    peak_gigabytes,
    report_fit,
    run_parts,
    scattered,
    timed,
)

QUIET = {"seed": 0, "progress": False}
DAILY = {"coords": ["x", "y"], "time": "date", **QUIET}
_WITH_STATIONS = "log(pm10 + 5) ~ 1 + (1 | station)"
PM10_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "default": ("log(pm10 + 5) ~ 1", {}),
    "altitude": ("log(pm10 + 5) ~ altitude", {}),
    "one scale": (_WITH_STATIONS, {"field": "exponential", "anisotropy": True}),
    "two scales": (_WITH_STATIONS, {"field": ["exponential"] * 2, "anisotropy": True}),
}


def glasgow_table(folder: Path, start: str) -> pd.DataFrame:
    """Means and sds under CARBayesST's priors. A stationary start puts that of tau on the level."""
    data = pd.read_csv(folder / "glasgow_respiratory.csv")
    graph = sb.read_graph(folder / "glasgow_respiratory_edges.csv")
    priors = {"tau": dist.Gamma(1.0, 0.01), "time_correlation": dist.Uniform(0.0, 1.0)}
    priors |= {"rho": dist.Uniform(0.0, 1.0), "beta": dist.Normal(0.0, 1e5**0.5)}
    options = {"graph": graph, "id": "IZ", "family": "poisson", "exposure": "expected", **QUIET}
    options |= {"time": "year", "lasting": False, "time_start": start, "priors": priors}
    fit = sb.fit("observed ~ jsa + price + pm10", data, **options)
    draws = {name: each.to_numpy() for name, each in fit.idata["posterior"].items()}
    share = 1 - draws["time_correlation"] ** 2 * (start == "stationary")
    found = {name: draws["beta"][..., at + 1] for at, name in enumerate(["jsa", "price", "pm10"])}
    found |= {"innovation variance": share / draws["tau"]}
    found |= {name: draws[name] for name in ("rho", "time_correlation")}
    table = pd.DataFrame({name: each.ravel() for name, each in found.items()})
    return table.describe([0.025, 0.975]).T[["mean", "std", "2.5%", "97.5%"]]


def glasgow(options: argparse.Namespace) -> None:
    for start in ("innovation", "stationary"):
        table, seconds = timed(lambda start=start: glasgow_table(options.data, start))
        print(f"{start}, {seconds:.1f} s\n{table.round(4)}")


def pm10(folder: Path, is_quick: bool = False) -> pd.DataFrame:
    data = pd.read_csv(folder / "germany_pm10.csv", parse_dates=["date"])
    return data[data["date"] < "2005-01-20"] if is_quick else data


def _scores(truth: pd.Series, found: xr.Dataset) -> str:
    names = ("mean", "sd", "lower", "upper")
    scores = gaussian_scores(truth.to_numpy(), *(found[name].to_numpy() for name in names))
    return f"{scores}  MAE {np.abs(truth - found['mean'].to_numpy()).mean():.3g}"


def each_station_left_out(data: pd.DataFrame, model: str) -> str:
    """With a refit for each, so that the station informs no parameter."""
    (formula, options), found = PM10_MODELS[model], []
    with warnings.catch_warnings(action="ignore", category=sb.SpartanWarning):
        for station, own in data.groupby("station"):
            fit = sb.fit(formula, data[data["station"] != station], draws=100, **DAILY, **options)
            found.append(fit.predict(own, original_scale=True, draws=5))
    return _scores(data.sort_values("station", kind="stable")["pm10"], xr.concat(found, "row"))


def stations(options: argparse.Namespace) -> None:
    for model in PM10_MODELS:
        scores = each_station_left_out(pm10(options.data, options.quick), model)
        print(f"{model:10} {scores}", flush=True)


def hidden_weeks(data: pd.DataFrame, model: str, turn: int) -> tuple[pd.Series, xr.Dataset]:
    """15% of the stations' weeks. Seven turns hide them all."""
    weeks = data.groupby(["station", (data["date"] - data["date"].min()).dt.days // 7]).ngroup()
    places = np.random.default_rng(0).random(weeks.max() + 1)[weeks] - 0.15 * turn
    is_hidden, is_new = places % 1 < 0.15, (places >= 0) & (places < 0.15)
    formula, own = PM10_MODELS[model]
    fit = sb.fit(formula, data[~is_hidden], **DAILY, **own)
    return data["pm10"][is_new], fit.predict(data[is_new], original_scale=True, draws=20)


def weeks(options: argparse.Namespace) -> None:
    """A few extreme days sway the score of one turn, so each row is scored once."""
    data = pm10(options.data, options.quick)
    for model in ("default", "one scale"):
        truths, found = zip(*(hidden_weeks(data, model, turn) for turn in range(7)), strict=True)
        for truth, each in zip(truths, found, strict=True):
            print(f"{model:10} {_scores(truth, each)}")
        print(f"{'all':10} {_scores(pd.concat(truths), xr.concat(found, 'row'))}", flush=True)


def _twice(formula: str, data: pd.DataFrame, options: dict[str, Any]) -> tuple[float, ...]:
    """Seconds of a first and a second fit, and of a map; the evaluations; the gigabytes."""
    with warnings.catch_warnings(action="ignore", category=sb.SpartanWarning):
        fit, first = timed(lambda: sb.fit(formula, data, **options))
        second = timed(lambda: sb.fit(formula, data, **options))[1]
        mapping = timed(lambda: fit.predict(data[::10], draws=10))[1]
    return first, second, mapping, fit.info["evaluations"], peak_gigabytes()


def _report(label: str, formula: str, data: pd.DataFrame, options: dict[str, Any]) -> np.ndarray:
    """Medians, since the number of evaluations depends on the seed."""
    seeds = range(5 if len(data) < 100_000 else 1)
    each = [in_new_process(_twice, formula, data, options | {"seed": seed}) for seed in seeds]
    found = np.median(each, axis=0)
    text = "first fit {:.1f} s, second {:.1f} s, map {:.1f} s, {:.0f} evaluations, {:.2f} GB"
    print(f"{label:12} {text.format(*found)}", flush=True)
    return found


def speed(options: argparse.Namespace) -> None:
    data = pm10(options.data, options.quick)
    in_time = _report("PM10", PM10_MODELS["default"][0], data, DAILY)
    points = pd.DataFrame(scattered(len(data)))
    in_space = _report("space alone", "z ~ 1", points, {"coords": ["x", "y"], **QUIET})
    print("ratios: first fit {:.2f}, second {:.2f}".format(*in_time / in_space))


def network(days: int, count: int = 69) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 700, (count, 2))
    root = np.linalg.cholesky(sb.Matern(0.2, 150.0, 1.0).matrix(sites))
    field = rng.normal(size=(days, count)) @ root.T
    for day in range(1, days):
        field[day] = 0.8 * field[day - 1] + 0.6 * field[day]
    values = field + 0.5 * root @ rng.normal(size=count) + rng.normal(0, 0.15, field.shape)
    table = pd.DataFrame(np.tile(sites, (days, 1)), columns=["x", "y"])
    table = table.assign(date=np.arange(days).repeat(count), z=values.ravel())
    return table[rng.random(len(table)) < 0.92]


def days(options: argparse.Namespace) -> None:
    counts = (8, 80) if options.quick else (365, 3650)
    year, decade = (_report(f"{n} days", "z ~ 1", network(n), DAILY) for n in counts)
    text = "ratios: first fit {:.1f}, second {:.1f}, map {:.1f}, evaluations {:.1f}, memory {:.1f}"
    print(text.format(*decade / year))


def cod(options: argparse.Namespace) -> None:
    data = pd.read_csv(options.data / "pcod.csv")[:: 8 if options.quick else 1]
    own = {"coords": ["x", "y"], "family": "tweedie", "time": "year", **QUIET}
    fit, seconds = timed(lambda: sb.fit("density ~ s(depth)", data, **own))
    report_fit("cod by year", fit, seconds)
    print(fit, f"{len(fit.warnings)} warnings", sep="\n")


def lead_errors(folder: Path, seed: int) -> tuple[float, float, float]:
    """The RMSE of log(lead) at hidden sites, alone and beside zinc, and the latter's coverage."""
    data = pd.read_csv(folder / "meuse.csv")
    is_hidden = np.random.default_rng(seed).permutation(len(data)) >= round(len(data) / 3)
    truth, given = np.log(data["lead"][is_hidden]), data.assign(lead=data["lead"].mask(is_hidden))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out")
        alone = sb.fit("log(lead) ~ 1", given, ["x", "y"], **QUIET).predict(data[is_hidden])
    fit = sb.fit(["log(lead) ~ 1", "log(zinc) ~ 1"], given, ["x", "y"], **QUIET)
    joint = fit.predict(data[is_hidden]).isel(response=0)
    errors = [np.sqrt(np.mean((truth - each["mean"].to_numpy()) ** 2)) for each in (alone, joint)]
    return *errors, truth.between(joint["lower"].to_numpy(), joint["upper"].to_numpy()).mean()


def meuse(options: argparse.Namespace) -> None:
    for seed in range(1 if options.quick else 5):
        (alone, joint, coverage), seconds = timed(lambda s=seed: lead_errors(options.data, s))
        print(
            f"seed {seed}: RMSE alone {alone:.3f}, joint {joint:.3f}, cut {1 - joint / alone:.0%}, "
            f"coverage {coverage:.0%}, {seconds:.0f} s for both",
            flush=True,
        )


if __name__ == "__main__":
    parts = (glasgow, stations, weeks, speed, days, cod, meuse)
    run_parts(__doc__, {part.__name__: part for part in parts})
