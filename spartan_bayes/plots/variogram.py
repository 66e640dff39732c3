"""A posterior band of variograms over an empirical one."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spartan_bayes.plots.checks import new_axes


def plot_variogram(
    empirical: pd.DataFrame,
    distances: np.ndarray,
    curves: np.ndarray,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """`curves` has one row for each posterior draw. Markers grow with the number of pairs."""
    ax = new_axes(ax)
    lower, median, upper = np.quantile(curves, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    ax.fill_between(distances, lower, upper, alpha=0.25, linewidth=0, label=f"{prob:.0%} band")
    ax.plot(distances, median, label="posterior median")
    sizes = 8 + 40 * empirical["pairs"] / empirical["pairs"].max()
    ax.scatter(empirical["distance"], empirical["gamma"], sizes, "k", zorder=3, label="empirical")
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, distances[-1]), ylim=(0, None))
    ax.legend(frameon=False)
    return ax
