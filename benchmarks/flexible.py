"""What `flexible=True` and each of its parts gain, on data that are held out.

surveys:  five folds of 15 surveys, beside gstat's predictions
scenes:   four scenes with hidden blocks, beside GPBoost
clouds:   the satellite scene under three moved copies of its cloud mask
parts:    the surveys and the scenes again with one part after another, from short chains
cost:     what it loses where a plain field is the truth
speed:    a flexible fit of 300 points beside a plain one
whole:    the time to fit and map the satellite scene, beside GPBoost

Our CRPS is that of the predictive distribution, which a warp makes skewed.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd
from measure import gaussian_crps, gaussian_scores, report_fit, run_parts, scattered, timed
from scipy.spatial.distance import cdist
from scipy.stats import gmean, norm

import spartan_bayes as sb

SCENES = ("argo", "elevation", "magnetic", "walker")
PARTS = {
    "plain": {},
    "multiscale": {"field": "multiscale"},
    "+ anisotropy": {"field": "multiscale", "anisotropy": True},
    "+ warp": {"flexible": True, "varying_sd": False},
    "+ varying sd": {"flexible": True},
}
SHORT = {"chains": 4, "warmup": 16, "draws": 10}
THRESHOLDS = 150


def fitted(data: pd.DataFrame, formula: str = "z ~ 1", **options: object) -> "sb.Fit":
    return sb.fit(formula, data, ["x", "y"], seed=0, progress=False, **options)


def scored(
    fit: "sb.Fit", targets: pd.DataFrame, data: pd.DataFrame, draws: int | None = None
) -> pd.DataFrame:
    """The CRPS is the integral of the Brier score of exceedance, over thresholds."""
    y, span = targets["z"].to_numpy()[:, None], np.ptp(data["z"])
    quantiles = np.quantile(data["z"], np.linspace(0, 1, THRESHOLDS // 2))
    even = np.linspace(data["z"].min() - span / 2, data["z"].max() + span, THRESHOLDS)
    edges = np.unique([*quantiles, *even, y.min(), y.max()])
    found = fit.predict(targets, exceed=edges, draws=draws)
    above = found["exceedance"].transpose(..., "threshold").to_numpy()
    # Exact for an exceedance that is straight between the thresholds.
    left, right, widths = above[:, :-1], above[:, 1:], np.diff(edges)
    share = np.clip((y - edges[:-1]) / widths, 0, 1)
    squares = (left**2 + left * right + right**2) / 3
    crps = (squares + share - 2 * share * (left + share * (right - left) / 2)) @ widths
    y, mean = y[:, 0], found["mean"].to_numpy()
    return pd.DataFrame(
        {
            "crps": crps,
            "as_gaussian": gaussian_crps(y, mean, found["sd"].to_numpy()),
            "squared": (y - mean) ** 2,
            "coverage": (found["lower"].to_numpy() <= y) & (y <= found["upper"].to_numpy()),
            "warned": any("too short" in each or "diverged" in each for each in fit.warnings),
        }
    )


def survey_scores(options: Namespace, **model: object) -> pd.DataFrame:
    data, rows = pd.read_csv(options.data / "surveys.csv"), {}
    for name, survey in list(data.groupby("survey"))[: 1 if options.quick else None]:
        folds = [(survey[survey["fold"] != k], held) for k, held in survey.groupby("fold")]
        ours = pd.concat([scored(fitted(seen, **model), held, seen) for seen, held in folds]).mean()
        peer = gaussian_crps(*survey[["z", "gstat_mean", "gstat_sd"]].to_numpy().T).mean()
        rows[name] = ours.drop("squared") / [peer, peer, 1, 1]
    return pd.DataFrame(rows).T


def surveys(options: Namespace) -> None:
    table = survey_scores(options, flexible=True)
    print(table.round(3).to_string(), "\nCRPS over gstat's:", gmean(table["crps"]).round(3))
    print(
        "as a Gaussian:", gmean(table["as_gaussian"]).round(3), table.mean()[2:].round(3), sep="\n"
    )


def gpboost_map(
    seen: pd.DataFrame, held: pd.DataFrame, has_plane: bool = False
) -> list[np.ndarray]:
    from large import gpboost_model

    sites, new = (
        each[["x", "y"]].to_numpy() - seen[["x", "y"]].mean().to_numpy() for each in (seen, held)
    )
    terms, new_terms = (np.c_[np.ones(len(x)), x][:, : 1 + 2 * has_plane] for x in (sites, new))
    model = gpboost_model(sites)
    model.fit(seen["z"].to_numpy(), terms)
    found = model.predict(gp_coords_pred=new, X_pred=new_terms, predict_var=True)
    return [found["mu"], np.sqrt(found["var"])]


def each_scene(options: Namespace) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    for name in SCENES[: 1 if options.quick else None]:
        data = pd.read_csv(options.data / f"gaps_{name}.csv.gz")[:: 20 if options.quick else 1]
        yield name, data[data["hidden"] == 0], data[data["hidden"] == 1]


def reported(name: str, seen: pd.DataFrame, held: pd.DataFrame, formula: str = "z ~ 1") -> float:
    """Print a flexible fit's scores, and return its CRPS."""
    fit, fitting = timed(lambda: fitted(seen, formula, flexible=True))
    ours = scored(fit, held, seen).mean()
    report_fit(name, fit, fitting)
    print(f"  RMSE {ours.pop('squared') ** 0.5:.4g}", *(f"{k} {v:.4g}" for k, v in ours.items()))
    return ours["crps"]


def scenes(options: Namespace) -> None:
    ratios = []
    for name, seen, held in each_scene(options):
        ours, theirs = reported(name, seen, held), (held["z"].to_numpy(), *gpboost_map(seen, held))
        ratios.append(ours / gaussian_crps(*theirs).mean())
        print(f"  GPBoost: {gaussian_scores(*theirs)}; ours is {ratios[-1]:.3f} of it", flush=True)
    print(f"geometric mean {gmean(ratios):.3f}")


def satellite(options: Namespace) -> pd.DataFrame:
    """In degrees of equal length, which both packages can take."""
    data = pd.read_csv(options.data / "satellite_temps.csv").set_axis(["x", "y", "z"], axis=1)
    data = data[data["x"].isin(data["x"].unique()[::40])] if options.quick else data
    return data.assign(x=data["x"] * np.cos(np.radians(data["y"].mean())))


def clouds(options: Namespace) -> None:
    data = satellite(options)
    is_cloud = data["z"].isna().to_numpy().reshape(data["y"].nunique(), -1)
    masks = {
        "moved by half": np.roll(is_cloud, np.array(is_cloud.shape) // 2, (0, 1)),
        "moved by (100, -130)": np.roll(is_cloud, (100, -130), (0, 1)),
        "upside down": is_cloud[::-1],
    }
    for name, mask in list(masks.items())[: 1 if options.quick else None]:
        reported(name, data[~mask.ravel()].dropna(), data[mask.ravel()].dropna(), "z ~ x + y")


def parts(options: Namespace) -> None:
    first: dict[str, float] = {}
    for label, model in PARTS.items():
        model = model | (SHORT if model else {"method": "laplace", "draws": 50})
        for name, seen, held in each_scene(options):
            ours = scored(fitted(seen, **model), held, seen, draws=4).mean()
            ratio = ours["crps"] / first.setdefault(name, ours["crps"])
            print(f"{label}, {name}: CRPS {ours['crps']:.4g} ({ratio:.3f}), {ours['coverage']:.3f}")
        table = survey_scores(options, **model)
        ratio, coverage = gmean(table["crps"]), table["coverage"].mean()
        print(f"{label}, surveys: {ratio:.3f} of gstat's CRPS, {coverage:.3f}", flush=True)


def cost(options: Namespace) -> None:
    """The expected CRPS under the true conditional distribution, which has little noise."""
    truths = [
        (sb.Exponential(1.0, 0.15), 0.3),
        (sb.Spartan(1.0, 2.0, 0.08).scaled(4 * np.pi), 0.3),
        (sb.Matern(1.0, 0.1, 1.5), 0.1),
        (sb.Matern(1.0, 0.05, 1.0), 0.7),
    ]
    for count, sets in [(50, 1)] if options.quick else [(50, 24), (100, 24), (300, 16), (2000, 4)]:
        ratios = []
        for index in range(sets):
            rng, (kernel, noise_sd) = np.random.default_rng([count, index, 1]), truths[index % 4]
            sites = rng.random((count + 300, 2))
            matrix = np.asarray(kernel.covariance(cdist(sites, sites)), float)
            matrix += noise_sd**2 * np.eye(len(sites))
            z, level = (
                np.linalg.cholesky(matrix) @ rng.normal(size=len(sites)),
                5 * (index // 4 % 2),
            )
            weights = np.linalg.solve(matrix[:count, :count], matrix[:count, count:])
            variance = matrix.diagonal()[count:] - np.sum(weights * matrix[:count, count:], axis=0)
            data, scores = pd.DataFrame(sites, columns=["x", "y"]).assign(z=z + level), []
            for is_flexible in (False, True):
                found = fitted(data[:count], flexible=is_flexible, draws=100).predict(data[count:])
                sd, miss = found["sd"].to_numpy(), found["mean"].to_numpy() - level
                spread = np.sqrt(sd**2 + variance)
                score = (miss - weights.T @ z[:count]) / spread
                absolute = spread * (score * (2 * norm.cdf(score) - 1) + 2 * norm.pdf(score))
                scores.append(np.mean(absolute - sd / np.sqrt(np.pi)))
            ratios.append(scores[1] / scores[0])
        error = np.std(ratios) / np.sqrt(sets)
        print(f"{count} points: {np.mean(ratios):.4f} +- {error:.4f} of a plain fit's", flush=True)


def speed(options: Namespace) -> None:
    data = pd.read_csv(options.data / "surveys.csv")
    sets = {name: data[data["survey"] == name][:300] for name in ("moss_zinc", "walker_v")}
    for name, rows in [
        ("to warm up", scattered(300)),
        ("simulated", scattered(300)),
        *sets.items(),
    ]:
        plain = timed(lambda rows=rows: fitted(rows))[1]
        fit, seconds = timed(lambda rows=rows: fitted(rows, flexible=True))
        report_fit(f"{name}, {seconds / plain:.1f} times", fit, seconds)


def whole(options: Namespace) -> None:
    scene = satellite(options)
    fit, fitting = timed(lambda: fitted(scene.dropna(), "z ~ x + y", flexible=True))
    mapping = timed(lambda: fit.predict(scene))[1]
    report_fit(f"satellite, map {mapping:.0f} s", fit, fitting)
    seconds = timed(lambda: gpboost_map(scene.dropna(), scene, True))[1]
    print(f"GPBoost: {seconds:.0f} s, {seconds / (fitting + mapping):.2f} times ours")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.SpartanWarning)
    run_parts(
        __doc__, {f.__name__: f for f in (surveys, scenes, clouds, parts, cost, speed, whole)}
    )
