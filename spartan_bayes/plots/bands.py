"""Curves that the data gave, each with its posterior band."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spartan_bayes.plots.checks import new_axes

_DECADES = 12  # A band-limited spectrum falls to zero.


def plot_spectrum(table: pd.DataFrame, prob: float, units: str, ax: Axes | None) -> Axes:
    """`table` is that of `Fit.spectrum`."""
    ax = draw_band(new_axes(ax), table["wavenumber"], table[["lower", "median", "upper"]].T, prob)
    ax.set(xscale="log", yscale="log", ylabel="spectral density")
    ax.set_xlabel(f"wavenumber (radians per {units or 'unit of length'})")
    ax.set_ylim(bottom=max(ax.get_ylim()[0], table["upper"].max() / 10**_DECADES))

    def reciprocal(x: np.ndarray) -> np.ndarray:
        return 2 * np.pi / np.maximum(x, 1e-300)

    above = ax.secondary_xaxis("top", functions=(reciprocal, reciprocal))  # type: ignore[arg-type]
    above.set_xlabel("wavelength" + f" ({units})" * bool(units))
    ax.legend(frameon=False)
    return ax


def plot_warp(
    values: np.ndarray, curves: np.ndarray, label: str, prob: float, ax: Axes | None
) -> Axes:
    """`curves` has one row for each posterior draw."""
    ax = draw_band(new_axes(ax), values, quantiles_of(curves, prob), prob)
    ax.plot(values, values, ":", color="0.4", label="no warp")
    ax.set(xlabel=label, ylabel=f"warped {label}")
    ax.legend(frameon=False)
    return ax


def quantiles_of(curves: np.ndarray, prob: float) -> np.ndarray:
    return np.quantile(curves, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)


def draw_band(
    ax: Axes, x: np.ndarray | pd.Series, quantiles: np.ndarray | pd.DataFrame, prob: float
) -> Axes:
    lower, median, upper = np.asarray(quantiles)
    ax.fill_between(x, lower, upper, alpha=0.25, linewidth=0, label=f"{prob:.0%} band")
    ax.plot(x, median, label="posterior median")
    return ax
