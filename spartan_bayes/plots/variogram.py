"""A posterior band of variograms over an empirical one."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spartan_bayes.plots.bands import draw_band, quantiles_of
from spartan_bayes.plots.checks import new_axes


def plot_variogram(
    empirical: pd.DataFrame,
    distances: np.ndarray,
    curves: np.ndarray,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """`curves` has one row for each posterior draw. Markers grow with the number of pairs."""
    ax = draw_band(new_axes(ax), distances, quantiles_of(curves, prob), prob)
    sizes = 8 + 40 * empirical["pairs"] / empirical["pairs"].max()
    ax.scatter(empirical["distance"], empirical["gamma"], sizes, "k", zorder=3, label="empirical")
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, distances[-1]), ylim=(0, None))
    ax.legend(frameon=False)
    return ax
