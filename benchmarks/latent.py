"""The nested Laplace engine, beside the exact sampler, GPBoost and sdmTMB.

exact:     Poisson and Bernoulli data at 1,000 sites, by both engines
families:  every family, and censored Gaussian data, at 200 sites by both
hemlock:   17,743 presences, beside GPBoost's point estimate and predictions
sizes:     time and memory at 10,000 and 100,000 sites
cod:       Tweedie catches, beside sdmTMB's published estimates
"""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from measure import in_new_process, peak_gigabytes, run_parts, timed
from responses import RESPONSES, gaps_between, survey

import spartan_bayes as sb

CLIMATE = ["min", "max", "sup", "wip", "aet", "def"]
PUBLISHED = pd.DataFrame(
    [[1.58, 1.56, 1.60], [12.7, 11.9, 13.5], [1.86, 1.48, 2.34], [16.4, 9.6, 28.0]],
    ["power", "dispersion", "sd", "range"],
    ["sdmTMB", "its lower", "its upper"],
)


def fit_of(formula: str, data: pd.DataFrame, **options: object) -> tuple[sb.Fit, float]:
    return timed(
        lambda: sb.fit(formula, data, ["x", "y"], **{"seed": 0, "progress": False, **options})
    )


def compare(name: str, count: int, exact: str) -> None:
    table, options = survey(name, count + 500)
    data, new = table[:count], table[count:]
    (nested, quick), (sampled, slow) = (
        fit_of("z ~ w", data, method="laplace", **options),
        fit_of("z ~ w", data, method=exact, **options),
    )
    ess = sampled.summary()["ess_bulk"].min()
    found = "  ".join(f"{key} {x:.3f}" for key, x in gaps_between(nested, sampled, new).items())
    print(f"{name:18} {quick:.1f} s; exact {slow:.0f} s, ESS {ess:.0f}\n    {found}", flush=True)


def exact(options: Namespace) -> None:
    for name in ("poisson", "bernoulli"):
        compare(name, 100 if options.quick else 1000, "gibbs")


def families(options: Namespace) -> None:
    for name in RESPONSES:
        compare(name, 50 if options.quick else 200, "hmc" if name == "censored" else "gibbs")


def log_loss(present: np.ndarray, chance: np.ndarray) -> float:
    return float(-np.mean(np.log(np.where(present, chance, 1 - chance))))


def hemlock(options: Namespace) -> None:
    import gpboost

    table = pd.read_csv(options.data / "hemlock.csv")
    is_hidden = np.random.default_rng(0).random(len(table)) < 0.2
    data, new = table[~is_hidden][:: 10 if options.quick else 1], table[is_hidden]
    formula = "present ~ " + " + ".join(f"`{name}`" for name in CLIMATE)

    def ours(field: str) -> np.ndarray:
        fit = fit_of(formula, data, family="bernoulli", field=field)[0]
        return fit.predict(new)["probability"].to_numpy()

    def theirs() -> np.ndarray:
        settings = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
        sites = [each[["x", "y"]].to_numpy() for each in (data, new)]
        terms = [each[CLIMATE].assign(one=1.0).to_numpy() for each in (data, new)]
        model = gpboost.GPModel(gp_coords=sites[0], likelihood="bernoulli_logit", **settings)
        model.fit(y=data["present"].to_numpy(), X=terms[0])
        return model.predict(gp_coords_pred=sites[1], X_pred=terms[1], predict_response=True)["mu"]

    calls = {"spartan": lambda: ours("spartan"), "exponential": lambda: ours("exponential")}
    for name, call in (calls | {"GPBoost": theirs}).items():
        chance, seconds = timed(call)
        print(f"{name:12} {seconds:.1f} s  log loss {log_loss(new['present'], chance):.4f}")


def of_size(name: str, count: int) -> tuple[float, float]:
    """The sites are equally dense at any count, and the time includes a map of 10,000 places."""
    table, options = survey(name, count + 10_000, side=(count / 10) ** 0.5)
    fit, seconds = fit_of("z ~ w", table[:count], **options)
    seconds += timed(lambda: fit.predict(table[count:]))[1]
    return seconds, peak_gigabytes()


def sizes(options: Namespace) -> None:
    for name in ("poisson", "bernoulli"):
        for count in (1000, 3000) if options.quick else (10_000, 100_000):
            seconds, memory = in_new_process(of_size, name, count)
            each = f"{1000 * seconds / count:.2f} ms a site"
            print(f"{name:10} {count:7,}  {seconds:.0f} s  {each}  {memory:.2f} GB", flush=True)


def cod(options: Namespace) -> None:
    """The second fit moves each trawl to the nearest node of a 10 km grid, much as a mesh does."""
    data = pd.read_csv(options.data / "pcod.csv")[:: 10 if options.quick else 1]
    coarse = data.assign(x=10 * (data["x"] / 10).round(), y=10 * (data["y"] / 10).round())
    model = {"family": "tweedie", "field": "matern", "priors": {"nu": 1.0}, "method": "laplace"}
    for name, table in {"as sampled": data, "on a 10 km grid": coarse}.items():
        with warnings.catch_warnings(action="ignore", category=sb.SpartanWarning):
            fit, seconds = fit_of("density ~ s(depth)", table, **model)
            elpd = fit.loo().elpd
        found = fit.summary()[["median", "lower", "upper"]]
        found.loc["range"] = 8**0.5 * found.loc["scale"]
        print(f"{name}: {seconds:.0f} s, elpd {elpd:.0f}", *fit.warnings, sep="\n")
        print(PUBLISHED.join(found).round(2), fit.check().loc[["zeros"]].round(3), sep="\n")
        print(f"predicted share of zeros {float(fit.predict()['zero_probability'].mean()):.3f}")


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (exact, families, hemlock, sizes, cod)})
