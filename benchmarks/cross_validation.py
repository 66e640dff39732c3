"""Cross-validated coverage with default settings, and the CRPS beside plug-in kriging by GSTools.

Rows are left out one at a time, from our posterior too. GSTools takes the best of six models by
its own R squared, with a nugget, on the residuals from the trend. It is scored twice: with the
variogram of all rows, which has seen the row that it predicts, and with one fitted without it.

meuse, walker, glasgow:  one data set each
"""

import contextlib
from argparse import Namespace

import gstools
import numpy as np
import pandas as pd
from measure import gaussian_crps, gaussian_scores, run_parts

import spartan_bayes as sb

MODELS = ["Exponential", "Gaussian", "Matern", "Spherical", "Stable", "Rational"]


def best_model(sites: np.ndarray, y: np.ndarray, terms: np.ndarray) -> gstools.CovModel:
    bins, gamma = gstools.vario_estimate(sites.T, y - terms @ np.linalg.lstsq(terms, y)[0])
    fitted = []
    for name in MODELS:
        model = getattr(gstools, name)(dim=2)
        with contextlib.suppress(RuntimeError):  # The optimiser gave up on this model.
            fitted.append((model.fit_variogram(bins, gamma, return_r2=True)[2], model))
    return max(fitted, key=lambda pair: pair[0])[1]


def left_out(
    model: gstools.CovModel, sites: np.ndarray, y: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """Universal kriging's leave-one-out means and sds, from one inverse (Dubrule 1983)."""
    matrix = model.covariance(np.linalg.norm(sites[:, None] - sites, axis=-1))
    matrix += model.nugget * np.eye(len(y))
    zeros = np.zeros((terms.shape[1],) * 2)
    inverse = np.linalg.inv(np.block([[matrix, terms], [terms.T, zeros]]))[: len(y), : len(y)]
    return np.array([y - inverse @ y / inverse.diagonal(), inverse.diagonal() ** -0.5])


def plug_in(
    our_crps: np.ndarray, sites: np.ndarray, y: np.ndarray, *covariates: np.ndarray
) -> None:
    terms = np.column_stack([np.ones(len(y)), *covariates])
    # In the data's own units, GSTools' optimiser can stall at a pure nugget.
    scaled = y / y.std()
    model = best_model(sites, scaled, terms)
    found = {f"to all rows ({model.name})": left_out(model, sites, scaled, terms)}
    refitted = found["without the row"] = np.empty((2, len(y)))
    for row in range(len(y)):
        model = best_model(*(np.delete(values, row, axis=0) for values in (sites, scaled, terms)))
        refitted[:, row] = left_out(model, sites, scaled, terms)[:, row]
    for label, moments in found.items():
        mean, sd = moments * y.std()
        excess = our_crps - gaussian_crps(y, mean, sd)
        print(
            f"GSTools, fitted {label}: {gaussian_scores(y, mean, sd)}; our CRPS less theirs "
            f"{excess.mean():+.2g}, standard error {excess.std() / len(y) ** 0.5:.2g}",
            flush=True,
        )


def ours(formula: str, data: pd.DataFrame, **options: object) -> np.ndarray:
    result = sb.fit(formula, data, seed=0, progress=False, **options).cross_validate()
    print(result, flush=True)
    return result.pointwise["crps"].to_numpy()


def meuse(options: Namespace) -> None:
    data = pd.read_csv(options.data / "meuse.csv")
    crps = ours("log(zinc) ~ sqrt(dist)", data, coords=["x", "y"])
    sites = data[["x", "y"]].to_numpy(float)
    plug_in(crps, sites, np.log(data["zinc"].values), np.sqrt(data["dist"].values))
    print("With anisotropy=True:")
    ours("log(zinc) ~ sqrt(dist)", data, coords=["x", "y"], anisotropy=True)


def walker(options: Namespace) -> None:
    everything = pd.read_csv(options.data / "walker_lake.csv")
    for seed in range(1 if options.quick else 3):
        data = everything.sample(60 if options.quick else 400, random_state=seed)
        crps = ours("v ~ 1", data, coords=["x", "y"])
        plug_in(crps, data[["x", "y"]].to_numpy(float), data["v"].to_numpy())


def glasgow(options: Namespace) -> None:
    graph = sb.Graph.from_edges(pd.read_csv(options.data / "glasgow_edges.csv"))
    data = pd.read_csv(options.data / "glasgow_prices.csv")
    ours("log(price) ~ crime + rooms + sales + driveshop + type", data, graph=graph, id="IZ")


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (meuse, walker, glasgow)})
