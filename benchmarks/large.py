"""Large data at points, beside GPBoost and tinygp.

vecchia:    the log density with its gradient at n = 100,000, beside GPBoost's value alone
line:       the same in one dimension, beside tinygp's quasiseparable solver
satellite:  the posterior and all 150,000 cells, beside GPBoost's fit and prediction
clouds:     both again, scored on cells hidden under the cloud mask moved by half the scene
elevation:  a smooth surface with almost no noise, whose posterior is hard to weight
"""

from argparse import Namespace
from collections.abc import Callable

import gpboost
import jax
import numpy as np
import pandas as pd
import tinygp
from measure import best_times, gaussian_scores, peak_gigabytes, report_fit, run_parts, timed

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)


def gpboost_model(sites: np.ndarray) -> gpboost.GPModel:
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    return gpboost.GPModel(gp_coords=sites, **options)


def with_gradient(
    function: Callable[..., jax.Array], parameters: list[float]
) -> Callable[[], object]:
    compiled = jax.jit(jax.value_and_grad(function))
    return lambda: jax.block_until_ready(compiled(parameters))


def vecchia(options: Namespace) -> None:
    rng, count = np.random.default_rng(0), 3000 if options.quick else 100_000
    sites, y = rng.random((count, 2)), rng.normal(size=count)
    peer = gpboost_model(sites)

    def ours(p: list[jax.Array]) -> jax.Array:
        return sb.GaussianProcess(sb.Spartan(*p[1:]), sites, 0.0, p[0], "vecchia").log_prob(y)

    times = best_times(
        {
            "ours": with_gradient(ours, [0.3, 12.0, 1.0, 0.05]),
            "peer": lambda: peer.neg_log_likelihood(np.array([0.09, 1.0, 0.05]), y),
        }
    )
    print(f"{times['ours']:.3f} s; GPBoost's value takes {times['peer'] / times['ours']:.2f} times")


def line(options: Namespace) -> None:
    rng, count = np.random.default_rng(0), 3000 if options.quick else 100_000
    t, y = np.sort(rng.uniform(0, count, count)), rng.normal(size=count)

    def ours(p: list[jax.Array]) -> jax.Array:
        return sb.GaussianProcess(sb.Spartan(*p[1:], dim=1), t, noise_sd=p[0]).log_prob(y)

    def theirs(p: list[jax.Array]) -> jax.Array:
        kernel = tinygp.kernels.quasisep.SHO(1 / p[3], (p[2] + 2) ** -0.5, p[1])
        return tinygp.GaussianProcess(
            kernel, t, diag=p[0] ** 2, assume_sorted=True
        ).log_probability(y)

    calls = {f.__name__: with_gradient(f, [0.3, 2.0, -1.0, 5.0]) for f in (ours, theirs)}
    times = best_times(calls)
    print(f"{times['ours']:.3f} s; tinygp takes {times['theirs'] / times['ours']:.2f} times that")


def scene(options: Namespace) -> pd.DataFrame:
    data = pd.read_csv(options.data / "satellite_temps.csv")
    return data[data["lon"].isin(data["lon"].unique()[::40])] if options.quick else data


def both_packages(data: pd.DataFrame, targets: pd.DataFrame) -> dict[str, list[np.ndarray]]:
    settings = {"lonlat": True, "anisotropy": True, "seed": 0, "progress": False}
    fit, fitting = timed(lambda: sb.fit("temp ~ lon + lat", data, ["lon", "lat"], **settings))
    ours, mapping = timed(lambda: fit.predict(targets))
    report_fit("ours", fit, fitting)
    print(
        fit,
        f"\nours: fit {fitting:.0f} s, map {mapping:.0f} s, {peak_gigabytes():.2f} GB",
        flush=True,
    )

    seen = data.dropna()
    # GPBoost takes plain lengths, so it gets degrees of equal length, about the scene's centre.
    centre = seen[["lon", "lat"]].mean().to_numpy()
    shrink = [np.cos(np.radians(centre[1])), 1.0]
    sites, new = ((each[["lon", "lat"]].to_numpy() - centre) * shrink for each in (seen, targets))
    terms, new_terms = (np.column_stack([np.ones(len(x)), x]) for x in (sites, new))

    def peer() -> dict[str, np.ndarray]:
        model = gpboost_model(sites)
        model.fit(seen["temp"].to_numpy(), terms)
        return model.predict(gp_coords_pred=new, X_pred=new_terms, predict_var=True)

    theirs, seconds = timed(peer)
    print(f"GPBoost: {seconds:.0f} s, {seconds / (fitting + mapping):.2f} times ours")
    return {
        "ours": [ours[name].to_numpy() for name in ("mean", "sd", "lower", "upper")],
        "GPBoost": [theirs["mu"], np.sqrt(theirs["var"])],
    }


def satellite(options: Namespace) -> None:
    both_packages(scene(options), scene(options))


def clouds(options: Namespace) -> None:
    data = scene(options)
    is_cloud = data["temp"].isna().to_numpy().reshape(data["lat"].nunique(), -1)
    shifted = np.roll(is_cloud, np.array(is_cloud.shape) // 2, (0, 1))
    is_hidden = (shifted & ~is_cloud).ravel()
    predictions = both_packages(data[~is_hidden], data[is_hidden])
    for name, statistics in predictions.items():
        truth = data["temp"].to_numpy()[is_hidden]
        print(f"{name}, on {len(truth):,} hidden cells: {gaussian_scores(truth, *statistics)}")


def elevation(options: Namespace) -> None:
    data = pd.read_csv(options.data / "gaps_elevation.csv.gz").query("hidden == 0")
    for seed in range(1 if options.quick else 3):
        fit, seconds = timed(
            lambda s=seed: sb.fit("z ~ 1", data, ["x", "y"], seed=s, progress=False)
        )
        report_fit(f"k-hat {fit.info['k_hat']:.2f}", fit, seconds)


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (vecchia, line, satellite, clouds, elevation)})
