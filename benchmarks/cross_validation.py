"""Cross-validated coverage with default settings, and the CRPS beside plug-in kriging by GSTools.

Rows are left out one at a time. GSTools keeps the variogram that it fitted to all of them: the
best of six models by its own R squared, with a nugget, on the residuals from the trend.

meuse, walker, glasgow:  one data set each
"""

from typing import Any

import gstools
import numpy as np
import pandas as pd
from measure import gaussian_scores, run_parts

import spartan_bayes as sb

MODELS = ["Exponential", "Gaussian", "Matern", "Spherical", "Stable", "Rational"]


def plug_in(sites: np.ndarray, y: np.ndarray, covariate: np.ndarray | None = None) -> str:
    terms = np.column_stack([np.ones(len(y)), *([] if covariate is None else [covariate])])
    bins, gamma = gstools.vario_estimate(sites.T, y - terms @ np.linalg.lstsq(terms, y)[0])
    models = [getattr(gstools, name)(dim=2) for name in MODELS]
    best = max(models, key=lambda model: model.fit_variogram(bins, gamma, return_r2=True)[2])
    # Universal kriging's leave-one-out errors, from one inverse (Dubrule 1983).
    matrix = best.covariance(np.linalg.norm(sites[:, None] - sites, axis=-1))
    matrix += best.nugget * np.eye(len(y))
    zeros = np.zeros((terms.shape[1],) * 2)
    inverse = np.linalg.inv(np.block([[matrix, terms], [terms.T, zeros]]))[: len(y), : len(y)]
    mean, sd = y - inverse @ y / inverse.diagonal(), inverse.diagonal() ** -0.5
    return f"GSTools ({best.name}): {gaussian_scores(y, mean, sd)}"


def ours(formula: str, data: pd.DataFrame, **options: Any) -> None:
    print(sb.fit(formula, data, seed=0, progress=False, **options).cross_validate(), flush=True)


def meuse(options: Any) -> None:
    data = pd.read_csv(options.data / "meuse.csv")
    ours("log(zinc) ~ sqrt(dist)", data, coords=["x", "y"])
    sites = data[["x", "y"]].to_numpy(float)
    print(plug_in(sites, np.log(data["zinc"].values), np.sqrt(data["dist"].values)))


def walker(options: Any) -> None:
    everything = pd.read_csv(options.data / "walker_lake.csv")
    for seed in range(1 if options.quick else 3):
        data = everything.sample(400, random_state=seed)
        ours("v ~ 1", data, coords=["x", "y"])
        print(plug_in(data[["x", "y"]].to_numpy(float), data["v"].to_numpy()))


def glasgow(options: Any) -> None:
    graph = sb.Graph.from_edges(pd.read_csv(options.data / "glasgow_edges.csv"))
    data = pd.read_csv(options.data / "glasgow_prices.csv")
    ours("log(price) ~ crime + rooms + sales + driveshop + type", data, graph=graph, id="IZ")


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (meuse, walker, glasgow)})
