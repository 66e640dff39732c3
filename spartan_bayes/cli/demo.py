"""A first fit, on the elevation model that ships with Matplotlib."""

import os

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

from spartan_bayes.fitting import fit
from spartan_bayes.results.prediction.maps import write_picture

_SITES = 300


def elevation_model() -> xr.DataArray:
    """Heights in metres near Jacksboro, Tennessee (US Geological Survey), on a grid in km."""
    with np.load(str(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as data:
        heights, step = data["elevation"].astype(float), float(data["dx"])
        latitude = (data["ymin"] + data["ymax"]) / 2
    km_a_cell = 111.195 * step
    coords = {
        "north_km": km_a_cell * np.arange(heights.shape[0])[::-1],
        "east_km": km_a_cell * np.cos(np.radians(latitude)) * np.arange(heights.shape[1]),
    }
    return xr.DataArray(heights, coords, name="elevation")


def run_demo(
    out: str | os.PathLike[str] = "spartan-bayes-demo.png", seed: int = 0, progress: bool = True
) -> None:
    """Fit a sample of cells, print the posterior and the score on the rest, and write the map."""
    truth = elevation_model()[-150:, :180]
    cells = truth.to_dataframe().reset_index()
    is_sampled = np.zeros(len(cells), bool)
    is_sampled[np.random.default_rng(seed).choice(len(cells), _SITES, replace=False)] = True
    sample, coords = cells[is_sampled], ["east_km", "north_km"]
    result = fit("elevation ~ 1", sample, coords, flexible=True, seed=seed, progress=progress)
    print(result)
    predicted = result.predict(truth)
    left_out = ~is_sampled.reshape(truth.shape)
    error = (predicted["mean"] - truth).to_numpy()[left_out]
    is_covered = (predicted["lower"] <= truth) & (truth <= predicted["upper"])
    print(
        f"\nOn the {left_out.sum():,} cells left out: RMSE {np.sqrt(np.mean(error**2)):.1f} m "
        f"(the heights have sd {float(truth.std()):.0f} m); the 95% intervals cover "
        f"{is_covered.to_numpy()[left_out].mean():.1%}."
    )
    write_picture(lambda: result.plot_map(predicted)[0].figure, out, dpi=90)
    print(f"Wrote the map to {out}")
