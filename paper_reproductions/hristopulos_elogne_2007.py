"""Hristopulos and Elogne (2007): Spartan variances and correlations in one and three dimensions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spartan_bayes as sb
from paper_reproductions.common import Run, main

ETA1 = (-1.9, -1.0, 0.0, 2.0, 4.0)


def figures(run: Run) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(10, 7))
    bands, lags = np.linspace(0.02, 10, 20 if run.quick else 200), np.linspace(0, 2, 400)
    # The paper's V is the variance at eta0 = 1, times this factor.
    for (left, right), dim, factor in zip(axes, (1, 3), (2 * np.pi, 4 * np.pi**2), strict=True):
        for eta1 in ETA1:
            variances = [sb.Spartan(1.0, eta1, 1.0, band, dim).variance for band in bands]
            (line,) = left.plot(bands, factor * np.array(variances), label=f"$\\eta_1$ = {eta1:g}")
            limit = factor * sb.Spartan(1.0, eta1, 1.0, dim=dim).variance
            left.axhline(limit, color=line.get_color(), linestyle=":", linewidth=0.8)
            right.plot(lags, sb.Spartan(1.0, eta1, 0.1, dim=dim).correlation(lags))
        left.set(
            title=f"Figure {dim} (dotted: infinite band)", xlabel=r"$k_c \xi$", ylabel=f"$V_{dim}$"
        )
        right.set(title=f"Figure {dim + 1}: d = {dim}", xlabel="distance", ylabel="correlation")
    axes[0, 1].legend(*axes[0, 0].get_legend_handles_labels())
    run.figure("figures_1_to_4", figure)


def shortfall(run: Run) -> None:
    """By what percentage a finite band's variance falls short of the infinite band's."""
    rows = [
        {"dim": dim, "kc_xi": band}
        | {
            f"eta1={eta1}": 100
            - 100 * float(cut.variance / sb.Spartan(1, eta1, 1, dim=dim).variance)
            for eta1 in (0, 2, 100)
            for cut in [sb.Spartan(1, eta1, 1, band, dim)]
        }
        for dim, band in ((1, 2), (3, 5), (3, 100))
    ]
    run.table("shortfall", pd.DataFrame(rows))


PARTS = {"figures": figures, "shortfall": shortfall}

if __name__ == "__main__":
    main(__file__, __doc__, PARTS)
