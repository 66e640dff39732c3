import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import spartan_bayes as sb

KNOWN = {"variance": 1.0, "scale": 20.0, "noise_sd": 0.3}


def test_a_crs_is_kept_and_targets_are_moved_into_it(soil, quick_fit, tmp_path):
    points = geopandas.points_from_xy(soil["x"] + 180_000, soil["y"] + 330_000)
    frame = geopandas.GeoDataFrame(soil[["zinc"]], geometry=points, crs=28992)
    slope = xr.DataArray(
        np.add.outer(np.arange(12.0), np.arange(14.0) ** 2),
        {"y": 329_995 + 10.0 * np.arange(12), "x": 179_995 + 10.0 * np.arange(14)},
    )
    fit = quick_fit("log(zinc) ~ slope", frame, None, priors=KNOWN, covariates={"slope": slope})
    moved = fit.predict(frame.to_crs(4326), covariates={"slope": slope})
    np.testing.assert_allclose(moved["mean"], fit.predict()["mean"], atol=1e-3)

    grid, outline = sb.Grid((9, 5), 10.0, (180_005, 330_005)), shapely.box(0, 0, 180_070, 1e6)
    result = fit.predict(grid, covariates={"slope": slope}, clip=outline)
    assert result["mean"].notnull().sum() == 7 * 5
    sb.write_map(result, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.crs.to_epsg() == 28992 and file.descriptions[:2] == ("mean", "sd")
        assert next(file.sample([(180_025, 330_035)]))[0] == result["mean"].sel(
            x=180_025, y=330_035
        )


def test_degrees(soil, quick_fit):
    data = soil.assign(lon=179.5 + soil["x"] / 100, lat=soil["y"] / 100)
    fit = quick_fit("log(zinc) ~ 1", data, ["lon", "lat"], lonlat=True, priors=KNOWN)
    assert "2-D kernel" in fit.info["distance"]
    east, west = fit.predict([[180.2, 0.5], [-179.8, 0.5]])["mean"].values
    assert east == pytest.approx(west, abs=1e-9)
    assert (
        "look like degrees" in quick_fit("zinc ~ 1", data, ["lon", "lat"], priors=KNOWN).warnings[0]
    )
    globe = soil.assign(x=3.6 * soil["x"], y=1.6 * soil["y"] - 80)
    assert "3-D kernel" in quick_fit("zinc ~ 1", globe, lonlat=True, priors=KNOWN).info["distance"]


def test_meuse_in_three_files_gives_one_posterior(quick_fit, shared_data, tmp_path):
    data = pd.read_csv(shared_data / "meuse.csv")
    german = "Bodenproben;März\r\n\r\n" + data.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "german.csv").write_bytes(german.encode("cp1252"))
    points = geopandas.points_from_xy(data.pop("x"), data.pop("y"))
    geopandas.GeoDataFrame(data, geometry=points, crs=28992).to_file(tmp_path / "meuse.gpkg")
    first, *others = (
        quick_fit("log(zinc) ~ sqrt(dist)", path, draws=30).summary()
        for path in (shared_data / "meuse.csv", tmp_path / "german.csv", tmp_path / "meuse.gpkg")
    )
    for other in others:
        pd.testing.assert_frame_equal(other, first)


def test_vecchia_says_when_it_is_too_coarse(quick_fit):
    sites = np.random.default_rng(0).uniform(0, 10, (300, 2))
    z = sb.simulate(sb.Matern(1.0, 1.0, 5.0), sites, seed=0)
    priors = {"nu": 5.0, "variance": 1.0, "scale": 1.0, "noise_sd": 0.001}
    data = {"x": sites[:, 0], "y": sites[:, 1], "z": z}
    fit = quick_fit("z ~ 1", data, field="matern", priors=priors, solver="vecchia", neighbors=5)
    assert "Pass neighbors=10" in fit.warnings[0]
