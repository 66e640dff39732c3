"""Which kernel a ladder should be made of: the greatest likelihood of each on parts of the scenes.

Spartan rungs take the best of three values of eta1. All is dense algebra, and isotropic.
"""

from argparse import Namespace

import numpy as np
import pandas as pd
from flexible import each_scene
from measure import run_parts
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import spartan_bayes as sb

SITES, RUNGS = 700, 5


def greatest_likelihood(data: pd.DataFrame, kernel: "sb.Kernel") -> float:
    distances = cdist(*[data[["x", "y"]].to_numpy()] * 2)
    spacing = np.median(np.sort(distances, axis=1)[:, 1])
    lags = np.append(0, np.geomspace(1e-3, 200, 4000))
    table = np.asarray(kernel.covariance(lags) / kernel.covariance(0.0), float)
    scales = np.geomspace(spacing / 2, distances.max() / 2, RUNGS)
    terms = np.array([*(np.interp(distances / s, lags, table) for s in scales), np.eye(len(data))])
    z = ((data["z"] - data["z"].mean()) / data["z"].std()).to_numpy()

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        factor = linalg.cho_factor(np.tensordot(np.exp(logs), terms, 1))
        inverse, solved = linalg.cho_solve(factor, np.eye(len(z))), linalg.cho_solve(factor, z)
        slope = np.exp(logs) * np.tensordot(terms, inverse - np.outer(solved, solved)) / 2
        return z @ solved / 2 + np.log(factor[0].diagonal()).sum(), slope

    start = np.full(len(terms), -2.0)
    return -optimize.minimize(objective, start, jac=True, bounds=[(-11, 4)] * len(terms)).fun


def likelihood(options: Namespace) -> None:
    for name, seen, _ in each_scene(options):
        sites = seen[["x", "y"]].to_numpy()
        patch = seen.iloc[KDTree(sites).query(np.median(sites, axis=0), SITES)[1]]
        spartan = max(
            greatest_likelihood(patch, sb.Spartan(1.0, e, 1.0)) for e in (-1.0, 2.0, 10.0)
        )
        gain = greatest_likelihood(patch, sb.Matern(1.0, 1.0, 1.5)) - spartan
        print(f"{name}: Matérn-3/2 rungs gain {gain:.1f} over Spartan ones", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, {"likelihood": likelihood})
