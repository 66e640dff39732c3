"""Input that is ignored, or read in a way that may not be meant, is named."""

import warnings

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import spartan_bayes as sb
from spartan_bayes.cli import main
from spartan_bayes.io import limits

pytestmark = pytest.mark.filterwarnings("error::spartan_bayes.SpartanWarning")
KNOWN = {"variance": 1.0, "scale": 20.0, "noise_sd": 0.8}
ON_AREAS = {"field": "leroux", "id": "area", "priors": {"sd": 1.0, "rho": 0.5, "noise_sd": 0.5}}


def told(text):
    return pytest.warns(sb.SpartanWarning, match=text)


def fixed_fit(formula, data, coords=None, **options):
    settings = {"field": "exponential", "priors": KNOWN, "draws": 4, "chains": 1}
    settings |= {"method": "laplace"} | options
    return sb.fit(formula, data, coords, **settings, seed=0, progress=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit(soil):
    return fixed_fit("log(zinc) ~ 1", soil, ["x", "y"])


@pytest.fixture(scope="module")
def areas():
    x, y = (axis.ravel() for axis in np.indices((3, 3)))
    columns = {"area": np.arange(9), "x": x, "y": y, "z": np.sin(x + 2.0 * y)}
    return geopandas.GeoDataFrame(columns, geometry=shapely.box(x, y, x + 1, y + 1), crs=28992)


def test_far_targets(fit, soil):
    sites = soil[["x", "y"]].to_numpy()
    for call in (fit.predict, lambda new: fit.simulate(new, 1)):
        with told("60 of 60 targets lie far from all the data"):
            call(1000 * sites)
    with told(r"1 of 3 targets.*row 2 \(the first is at 5000, 50\)"):
        fit.predict([[50, 50], [250, -150], [5000, 50]])


def test_a_threshold_on_a_transformed_scale(fit, soil):
    with told(r"log\(zinc\) > 0.8: that is zinc > 2.23\..*original_scale=True"):
        logged = fit.predict(soil[:3], exceed=0.8)["exceedance"]
    plain = fit.predict(soil[:3], exceed=np.exp(0.8), original_scale=True)["exceedance"]
    np.testing.assert_allclose(logged, plain)


def test_a_threshold_on_the_command_line(fit, tmp_path, capsys):
    warnings.simplefilter("always")
    fit.save(tmp_path / "fit.nc")
    assert main(["predict", str(tmp_path / "fit.nc"), "--cells", "9", "--exceed", "0.8"]) == 0
    message = capsys.readouterr().err
    assert "zinc > 2.23" in message and "--original-scale" in message


def test_an_average_without_the_nugget(fit):
    grid = sb.Grid((12, 12), 8.0, 5.0)
    with told(rf"about {np.exp(0.8**2 / 2):.2f} times.*noise=True"):
        sb.block_average(fit.simulate(grid, 4, original_scale=True))
    sb.block_average(fit.simulate(grid, 4))
    remedied = sb.block_average(fit.simulate(grid, 60, noise=True, original_scale=True))
    expected = fit.predict(grid, original_scale=True)["mean"].mean()
    assert abs(remedied["mean"] - expected) < 0.12 * expected


def test_polygons_taken_as_points(fit, areas):
    with told("centroid"):
        found = fit.predict(areas.drop(columns=["x", "y"]))["mean"]
    np.testing.assert_allclose(found, fit.predict(areas[["x", "y"]] + 0.5)["mean"])
    with told("centroid"):
        fixed_fit("z ~ 1", areas)


def test_a_points_z(soil):
    def with_z(z):
        return geopandas.GeoDataFrame(
            soil[["zinc"]], geometry=geopandas.points_from_xy(soil["x"], soil["y"], z)
        )

    with told(r"Z coordinate.*coords=\['x', 'y', 'z'\]"):
        assert len(fixed_fit("log(zinc) ~ 1", with_z(soil["wet"])).warnings) == 1
    fixed_fit("log(zinc) ~ 1", with_z(0 * soil["wet"]))
    result = fixed_fit("log(zinc) ~ 1", with_z(soil["wet"]), ["x", "y", "z"]).predict()
    np.testing.assert_array_equal(result["z"], soil["wet"])


@pytest.mark.parametrize("form", [pd.Series, lambda dates: dates.astype(str)], ids=["date", "text"])
def test_time_as_a_length(soil, form):
    data = soil.assign(when=form(pd.date_range("2020-01-01", periods=60)))
    with told("'when' is a time, so one day counts as one unit of length"):
        fixed_fit("log(zinc) ~ 1", data, ["x", "y", "when"])


def test_coords_beside_a_graph(areas):
    graph = sb.Graph.from_polygons(areas)
    with told("coords is ignored"):
        fixed_fit("z ~ 1", pd.DataFrame(areas), ["x", "y"], graph=graph, **ON_AREAS)


@pytest.mark.parametrize(
    "options",
    [
        {"neighbors": 30},
        {"covariates": {"slope": xr.DataArray(np.ones((2, 2)), {"y": [0, 99], "x": [0, 99]})}},
        {"method": "laplace", "warmup": 10},
        {"method": "svi", "target_accept": 0.99},
    ],
    ids=lambda options: list(options)[-1],
)
def test_options_that_have_no_effect(soil, options):
    with told(f"({list(options)[-1]}=|'slope').* is ignored"):
        fixed_fit("log(zinc) ~ 1", soil, ["x", "y"], **options)


def test_options_beside_a_finished_result(fit):
    with told("ignores nonsense"):
        fit.plot_map(fit.predict(), nonsense=1)
    with told("ignores folds"):
        fit.cross_validate(folds=10)


def test_rows_that_would_be_painted_over(areas, fit, soil):
    years = pd.concat([areas.assign(year=0), areas.assign(year=1, z=areas["z"] ** 2 + 1)])
    on_areas = fixed_fit("z ~ year", years, **ON_AREAS)
    with told("share an area.* 9 other values"):
        on_areas.plot_map()
    on_areas.plot_map(years[years["year"] == 1])
    fit.plot_map(pd.concat([soil, soil]))  # Equal values hide nothing.


def test_too_many_thresholds_are_refused_at_once(fit, monkeypatch):
    full = np.full

    def small_arrays_only(shape, *args, **options):
        assert np.prod(shape) < 1e8
        return full(shape, *args, **options)

    monkeypatch.setattr(np, "full", small_arrays_only)
    with pytest.raises(ValueError, match="1,000 thresholds of 1,210,000 places need 9.7 GB"):
        fit.predict(sb.Grid((1100, 1100), 0.09), exceed=np.arange(1000), original_scale=True)


def test_grids_and_rasters_have_one_limit(fit, monkeypatch):
    with pytest.raises(ValueError, match="100,020,001 cells, over the limit of 100,000,000"):
        fit.predict(sb.Grid((10_001, 10_001)))
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    raster = xr.Dataset(coords={"x": np.arange(4.0), "y": np.arange(4.0)})
    xr.testing.assert_allclose(fit.predict(raster), fit.predict(sb.Grid((4, 4))))
