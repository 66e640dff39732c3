"""Hristopulos (2006) has no experiment. This sets its local low energy estimator beside kriging."""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spartan_bayes as sb
from paper_reproductions.common import Run, main

NOISE_SD = 0.1


def comparison(run: Run) -> None:
    rng, kernel = np.random.default_rng(0), sb.Spartan(12.0, 1.0, 8.0)
    grid = sb.Grid((30, 30) if run.quick else (120, 120))
    truth = sb.simulate(kernel, grid, rng)
    cells = rng.choice(grid.size, grid.size // 7, replace=False)
    values = truth.ravel()[cells] + rng.normal(0, NOISE_SD, len(cells))
    problem = kernel, grid.points[cells], values, grid, NOISE_SD, 0.0

    def low_energy(**options: object) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.SpartanWarning)  # a few targets lack neighbours
            estimate = sb.llee(*problem, **options)
        return estimate.mean, estimate.variance

    estimators = {
        "kriging": lambda: sb.krige(*problem),
        "isotropic, radius 6": lambda: low_energy(radius=6.0),
        "directional, radius 6": lambda: low_energy(radius=6.0, states="directional"),
        "isotropic, radius 24": lambda: low_energy(radius=24.0),
    }
    figure, axes = plt.subplots(1, 5, figsize=(12, 2.7))
    maps, rows = {"truth": truth}, []
    for name, estimator in estimators.items():
        sb.krige(kernel, [[0, 0]], [0], [[1, 1]])  # compiles the kernel, outside the timing
        start = time.perf_counter()
        maps[name], variance = estimator()
        seconds, error = time.perf_counter() - start, np.mean((maps[name] - truth) ** 2) ** 0.5
        rows.append([name, error, variance.mean() ** 0.5, seconds])
    for ax, (name, image) in zip(axes, maps.items(), strict=True):
        ax.imshow(image.T, origin="lower", vmin=truth.min(), vmax=truth.max())
        ax.set(title=name, xticks=[], yticks=[])
    run.figure("maps", figure)
    run.table("errors", pd.DataFrame(rows, columns=["estimator", "rmse", "stated_rmse", "seconds"]))


PARTS = {"comparison": comparison}

if __name__ == "__main__":
    main(__file__, __doc__, PARTS)
