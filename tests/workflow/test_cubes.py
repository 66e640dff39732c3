"""Cubes in and out, read back by the libraries that users would open them with."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import spartan_bayes as sb
from spartan_bayes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
DATES = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04", "2024-01-05"])
PRIORS = {"sd": 1.0, "scale": 30.0, "time_range": 3.0, "noise_sd": 0.1}
OPTIONS = {"field": "exponential", "lasting": False, "priors": PRIORS, "draws": 10}
OPTIONS |= {"seed": 0, "progress": False}


@pytest.fixture(scope="module")
def cube():
    axes = {"date": DATES, "y": 5e6 + np.arange(40.0, 0, -10), "x": 5e5 + np.arange(0.0, 50, 10)}
    day, y, x = np.indices((4, 4, 5))
    values = np.sin(x / 2 + day / 3) + y / 4
    values[np.random.default_rng(0).random(values.shape) < 0.25] = np.nan
    values[2] = np.nan
    return xr.DataArray(values, axes, name="z")


@pytest.fixture(scope="module")
def table(cube):
    return cube.to_dataframe().reset_index()


@pytest.fixture(scope="module")
def fit(cube):
    return sb.fit("z ~ 1", cube, time="date", **OPTIONS)


@pytest.fixture(scope="module")
def filled(fit):
    return fit.predict()


def test_a_cube_is_filled_as_its_table_is_in_any_order_of_axes(filled, cube, table):
    assert filled["mean"].dims == ("time", "y", "x")
    np.testing.assert_array_equal(filled["time"], DATES)
    by_rows = sb.fit("z ~ 1", table, ["x", "y"], time="date", **OPTIONS).predict(table)
    np.testing.assert_allclose(filled["mean"].to_numpy().ravel(), by_rows["mean"], atol=1e-6)
    turned = sb.fit("z ~ 1", cube.transpose("y", "x", "date"), time="date", **OPTIONS).predict()
    xr.testing.assert_allclose(turned["mean"].transpose("time", ...), filled["mean"], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"flexible": True}, {"field": "bg-lattice"}])
def test_a_cube_in_degrees_needs_its_time_named(options, cube):
    degrees = cube.assign_coords(
        x=("x", np.linspace(5, 6, 5), {"units": "degrees_east"}),
        y=("y", np.linspace(51, 50, 4), {"units": "degrees_north"}),
    )
    with pytest.raises(ValueError, match="pass time='date'"):
        sb.fit("z ~ 1", degrees[:2], **options)


def test_a_slice_of_a_cube_and_a_raster_with_times_are_targets(fit, filled, cube):
    wanted = filled["mean"][[1]]
    for found in (
        fit.predict(cube[1]),
        fit.predict(cube[1].drop_vars("date"), times="2024-01-02"),
        fit.predict(times=DATES[1]),
    ):
        xr.testing.assert_allclose(found["mean"], wanted)


def test_a_file_of_stations_by_times_is_read(fit, cube, tmp_path):
    stations = cube.stack(station=["y", "x"]).reset_index("station")
    stations.to_netcdf(tmp_path / "stations.nc", engine="h5netcdf")
    data = xr.load_dataset(tmp_path / "stations.nc", engine="h5netcdf")
    found = sb.fit("z ~ 1", data, ["x", "y"], time="date", **OPTIONS).predict()["mean"]
    assert found.dims == ("time", "station")
    np.testing.assert_allclose(found.to_numpy().ravel(), fit.predict()["mean"].data.ravel(), 1e-6)


def test_netcdf_has_a_cf_axis_of_time(filled, tmp_path):
    sb.write_map(filled, tmp_path / "map.nc", crs="EPSG:32632")
    with xr.open_dataset(tmp_path / "map.nc", engine="h5netcdf") as found:
        assert found["time"].attrs["axis"] == "T" and "since" in found["time"].encoding["units"]
        np.testing.assert_array_equal(found["time"], DATES)
        np.testing.assert_allclose(found["mean"], filled["mean"], 1e-6)


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_geotiff_has_a_named_band_for_each_time(by_rows, fit, filled, table, tmp_path):
    result = fit.predict(table.sample(frac=1, random_state=0)) if by_rows else filled
    sb.write_map(result, tmp_path / "map.tif", crs="EPSG:32632")
    with rasterio.open(tmp_path / "map.tif") as found:
        bands = dict(zip(found.descriptions, found.read(), strict=True))
    assert len(bands) == 5 * len(DATES)
    (name,) = (name for name in bands if name.startswith("sd") and "2024-01-04" in name)
    np.testing.assert_allclose(bands[name], filled["sd"][2], 1e-6)


def test_a_geopackage_has_a_column_of_times(filled, tmp_path):
    sb.write_map(filled, tmp_path / "map.gpkg", crs="EPSG:32632")
    found = geopandas.read_file(tmp_path / "map.gpkg")
    cells = {"time": found["time"], "x": found.geometry.x, "y": found.geometry.y}
    wanted = filled["mean"].sel({dim: xr.Variable("row", each) for dim, each in cells.items()})
    assert len(found) == filled["mean"].size
    np.testing.assert_allclose(found["mean"], wanted, 1e-6)


@pytest.mark.parametrize("times", [None, [2020, 2021]])
def test_areas_without_labels_are_not_taken_for_a_raster(times, tmp_path):
    boxes = shapely.box([0, 1, 2] * 2, 0, [1, 2, 3] * 2, 1)
    data = {"year": np.repeat([2020, 2021], 3), "z": [1.0, 2, 4, 2, 3, 3]}
    areas = geopandas.GeoDataFrame(data, [0, 1, 2] * 2, geometry=boxes, crs=28992)
    priors = {"tau": 1.0, "rho": 0.5, "time_range": 2.0, "noise_sd": 0.1}
    fit = sb.fit("z ~ 1", areas, time="year", **OPTIONS | {"field": "leroux", "priors": priors})
    result = fit.predict(times=times)
    with pytest.raises(ValueError, match="needs two numeric coordinates"):
        sb.write_map(result, tmp_path / "map.tif")
    sb.write_map(result, tmp_path / "map.png")
    sb.write_map(result, tmp_path / "map.gpkg")
    found = geopandas.read_file(tmp_path / "map.gpkg").sort_values("time", kind="stable")
    assert found["time"].tolist() == data["year"].tolist()
    assert shapely.equals(found.geometry.to_numpy(), boxes).all()
    np.testing.assert_allclose(found["mean"], data["z"], atol=0.1)


def test_zarr_gets_every_time_of_every_tile(fit, filled, cube, tmp_path):
    fit.predict_to_zarr(cube, tmp_path / "own.zarr", tile_cells=25)
    place = cube[0].drop_vars("date")
    fit.predict_to_zarr(place, tmp_path / "given.zarr", tile_cells=10, times=DATES)
    for name in ("own.zarr", "given.zarr"):
        xr.testing.assert_allclose(xr.open_zarr(tmp_path / name)["mean"].load(), filled["mean"])


def test_blocks_and_areas_are_summarised_for_each_time(fit, cube):
    maps = fit.simulate(cube, 10)
    np.testing.assert_allclose(sb.block_average(maps)["mean"], maps.mean(["draw", "y", "x"]))
    wanted = (maps > 0.5).mean(["draw", "y", "x"])
    found = sb.area_above(maps, 0.5)["mean"].xs("fraction", level=-1)
    np.testing.assert_allclose(found, wanted)


def test_the_command_line_fits_a_cube_and_maps_other_times(fit, cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube.to_netcdf("cube.nc", engine="h5netcdf")
    flags = [part for name, value in PRIORS.items() for part in ("--prior", f"{name}={value}")]
    flags += ["--field", "exponential", "--time", "date", "--no-lasting", "--draws", "10"]
    assert main(["fit", "cube.nc", "--formula", "z ~ 1", *flags, "--out", "fit.nc"]) == 0
    times = ["2024-01-03", "2024-01-09"]
    assert main(["predict", "fit.nc", "--times", *times, "--out", "map.nc"]) == 0
    found = xr.load_dataset("map.nc", engine="h5netcdf")["mean"]
    np.testing.assert_allclose(found, fit.predict(times=times)["mean"], atol=1e-6)
