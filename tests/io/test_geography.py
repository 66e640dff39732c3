import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr

import spartan_bayes as sb
from spartan_bayes.io import limits
from spartan_bayes.io.crs import as_wkt, is_lonlat
from spartan_bayes.io.output import check_output, replacing
from spartan_bayes.io.overlay import inside, with_covariates
from spartan_bayes.io.sources import as_source

RD, WGS84 = as_wkt(28992), as_wkt(4326)
X, Y = 155_000 + 40.0 * np.arange(7), 463_000 + 25.0 * np.arange(3)


def height(x, y):
    return (x - X[0]) + 1000 * (y - Y[0])


def gridded(y=Y, dims=("x", "y"), crs=RD):
    result = xr.Dataset(coords={"x": X, "y": y}, attrs={"coords": ["x", "y"]})
    result["mean"] = height(result.x, result.y).transpose(*dims)
    result["sd"] = result["mean"] + 0.5
    return result.assign_attrs(crs=crs) if crs else result


def in_rows(x, y, **coords):
    x, y = np.asarray(x), np.asarray(y)
    coords = {name: ("row", values) for name, values in {"x": x, "y": y, **coords}.items()}
    return xr.Dataset({"mean": ("row", height(x, y))}, coords, {"coords": ["x", "y"], "crs": RD})


def points():
    geometry = geopandas.points_from_xy(X[:3], Y)
    return geopandas.GeoDataFrame({"id": ["01", "02", "03"]}, geometry=geometry, crs=RD)


@pytest.mark.parametrize("code", [4326, 4258, 4979, 28992, 3857, 7415, 9705])
@pytest.mark.parametrize("version", ["WKT2_2019", "WKT2_2015", "WKT1_GDAL"])
def test_degrees_are_recognised_as_pyproj_does(code, version):
    crs = pyproj.CRS(code)
    if (code, version) != (4979, "WKT1_GDAL"):  # WKT1 has no 3-D geographic CRS.
        assert is_lonlat(crs.to_wkt(version)) == crs.is_geographic


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_points_give_coordinates_and_a_crs(tmp_path, suffix):
    points().to_file(path := tmp_path / f"sites{suffix}")
    source = as_source(path)
    assert (source.coords, source.lonlat) == (("x", "y"), False)
    assert pyproj.CRS(source.crs).to_epsg() == 28992
    assert source.table.to_dict("list") == {"id": ["01", "02", "03"], "x": [*X[:3]], "y": [*Y]}


def test_targets_are_reprojected_and_stale_columns_are_not_believed():
    stale = points().assign(x=X[:3], y=Y).to_crs(4326)
    assert as_source(stale).coords == ("geometry_x", "geometry_y")
    assert as_source(stale).lonlat
    assert as_source(stale, ["x", "y"]).crs is None
    moved = as_source(stale.assign(x=0, y=0), ["x", "y"], crs=RD)
    np.testing.assert_allclose(moved.table[["x", "y"]], np.c_[X[:3], Y], atol=0.01, rtol=0)
    # The origin of the Dutch grid is the church tower of Amersfoort.
    assert moved.own_coords["x"][0] == pytest.approx(5.3872, abs=1e-4)
    north_first = as_source(points(), ["lat", "lon"], crs=WGS84).table
    assert north_first["lat"][0] == pytest.approx(52.1552, abs=1e-4)


def test_layers_and_bad_geometry(tmp_path):
    path = tmp_path / "two.gpkg"
    points().to_file(path, layer="wells")
    points().buffer(5).to_file(path, layer="fields")
    with pytest.raises(ValueError, match=r"2 layers: wells, fields.*\|wells"):
        as_source(path)
    assert len(as_source(f"{path}|fields").polygons) == 3
    with pytest.raises(ValueError, match="Did you mean 'wells'"):
        as_source(f"{path}|well")
    for shape, message in [(None, "empty in row 1"), (shapely.box(0, 0, 1, 1), "row 1 is a Poly")]:
        broken = points()
        broken.loc[1, "geometry"] = shape
        with pytest.raises(ValueError, match=message):
            as_source(broken)


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".tif", ".nc"])
def test_a_foreign_file_is_refused(tmp_path, suffix):
    (path := tmp_path / f"not{suffix}").write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match=f"not{suffix}"):
        as_source(path)


def test_nodata_is_missing_and_scaling_is_applied(tmp_path, monkeypatch):
    profile = {"width": 3, "height": 2, "count": 1, "dtype": "int16", "nodata": -32768, "crs": RD}
    path = tmp_path / "dem.tif"
    with rasterio.open(path, "w", transform=rasterio.Affine(10, 0, 0, 0, -5, 10), **profile) as f:
        f.write(np.array([[[1, 2, 3], [4, -32768, 6]]], dtype="int16"))
        f.scales, f.offsets = [0.5], [100]
    expected = {"y": [7.5] * 3 + [2.5] * 3, "x": [5, 15, 25] * 2}
    expected["value"] = [100.5, 101, 101.5, 102, np.nan, 103]
    for data in (path, rioxarray.open_rasterio(path)):
        source = as_source(data)
        pd.testing.assert_frame_equal(source.table, pd.DataFrame(expected, dtype=float))
        assert (source.coords, list(source.grid), source.lonlat) == (("x", "y"), ["y", "x"], False)
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with pytest.raises(ValueError, match="6 cells, over the limit"):
        as_source(path)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_cf_netcdf_in_degrees_with_one_time_step(tmp_path, engine):
    raster = xr.Dataset(
        {"sst": (("time", "lat", "lon"), [[[1.0, np.nan], [3, 4]]])},
        {
            "time": [np.datetime64("2020-01-01", "ns")],
            "lat": ("lat", [10, 20], {"units": "degrees_north"}),
            "lon": ("lon", [350, 355], {"units": "degrees_east"}),
        },
    )
    raster.to_netcdf(tmp_path / "sst.nc", engine=engine, encoding={"sst": {"_FillValue": -1}})
    source = as_source(tmp_path / "sst.nc")
    assert (source.coords, source.lonlat) == (("lon", "lat"), True)
    np.testing.assert_array_equal(source.table["sst"], [1, np.nan, 3, 4])
    sites = as_source({"x": [-4.0], "y": [19.0]}, ["x", "y"])
    assert with_covariates(sites, {"sst": tmp_path / "sst.nc"}, WGS84).table["sst"][0] == 4


@pytest.mark.parametrize("crs", [RD, None], ids=["crs", "no crs"])
@pytest.mark.parametrize("y", [Y, Y[::-1]], ids=["ascending", "descending"])
@pytest.mark.parametrize("dims", [("x", "y"), ("y", "x")])
def test_a_geotiff_has_the_right_value_at_a_known_coordinate(tmp_path, crs, y, dims):
    sb.write_map(gridded(y, dims, crs), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.descriptions == ("mean", "sd")
        assert (file.crs and file.crs.to_epsg()) == (crs and 28992)
        assert (file.shape, file.res) == ((3, 7), (40, 25))
        assert tuple(file.bounds) == (154_980, 462_987.5, 155_260, 463_062.5)
        assert next(file.sample([(155_205, 463_045)])).tolist() == [50_200, 50_200.5]


def test_rows_on_a_grid_become_a_geotiff_with_nodata(tmp_path):
    sb.write_map(in_rows(X[[3, 0, 1]], Y[[0, 2, 1]]), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        band = file.read(1, masked=True)
        assert band.count() == 3
        assert band[file.index(X[0], Y[2])] == 50_000
    with pytest.raises(ValueError, match="regular grid.*gpkg"):
        sb.write_map(in_rows(*np.random.default_rng(0).random((2, 30))), tmp_path / "map.tif")
    with pytest.raises(ValueError, match="several targets"):
        sb.write_map(in_rows(X[[0, 0, 1]], Y[[0, 0, 1]]), tmp_path / "map.tif")


def test_each_threshold_gets_a_band(tmp_path):
    result = gridded()
    result["exceedance"] = result["mean"] > xr.DataArray([100.0, 2.5], {"level": [100.0, 2.5]})
    sb.write_map(result, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.descriptions == ("mean", "sd", "exceedance_100", "exceedance_2.5")


@pytest.mark.parametrize("crs", [RD, None], ids=["crs", "no crs"])
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".gpkg", ".csv"])
def test_every_map_reads_back(tmp_path, suffix, crs):
    sb.write_map(gridded(crs=crs), path := tmp_path / f"map{suffix}")
    source = as_source(path, ["x", "y"])
    assert len(source.table) == 21
    np.testing.assert_array_equal(source.table["mean"], height(source.table.x, source.table.y))
    if suffix != ".csv":
        assert (source.crs and pyproj.CRS(source.crs).to_epsg()) == (crs and 28992)
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


def test_gdal_places_the_netcdf_map(tmp_path):
    sb.write_map(gridded(crs=None), tmp_path / "map.nc", crs="EPSG:28992")
    with rasterio.open(f"netcdf:{tmp_path / 'map.nc'}:mean") as file:
        assert file.crs.to_epsg() == 28992
        assert next(file.sample([(155_205, 463_045)])).tolist() == [50_200]
    with pytest.raises(ValueError, match="already has a CRS"):
        sb.write_map(gridded(), tmp_path / "map.nc", crs=4326)


def test_text_stays_text(tmp_path):
    labels = ["=1+1", "+31 6", "-x", "@sum", "'=kept", "01001", "Zürich"]
    result = in_rows(-X, X, name=labels).rename(mean="=mean", x="x (m/1)")
    result.attrs["coords"] = ["x (m/1)", "y"]
    sb.write_map(result, tmp_path / "map.csv")
    raw = pd.read_csv(tmp_path / "map.csv")
    assert not any(text[0] in "=+-@" for text in [*raw.columns, *raw["name"]])
    assert raw["x (m/1)"].tolist() == [*-X]
    assert sb.read_table(tmp_path / "map.csv")["name"].tolist() == labels
    for suffix in (".nc", ".gpkg"):
        sb.write_map(result, tmp_path / f"map{suffix}")
        assert as_source(tmp_path / f"map{suffix}").table["name"].tolist() == labels


def test_covariates_agree_with_rasterio_across_a_change_of_crs(tmp_path):
    sb.write_map(gridded(), path := tmp_path / "dem.tif")
    sites = np.random.default_rng(0).uniform([154_950, 462_980], [155_290, 463_070], (60, 2))
    sites[0] = X[0] + 20, Y[0] + 12.5  # a corner of four cells
    with rasterio.open(path) as file:
        expected = [values[1] for values in file.sample(sites)]
    assert 5 < np.isnan(expected).sum() < 55
    frame = geopandas.GeoSeries(shapely.points(sites), crs=RD)
    found = with_covariates(as_source(frame), {"sd": path}, RD).table["sd"]
    np.testing.assert_array_equal(found, expected)
    found = with_covariates(as_source(frame.to_crs(4326)), {"z": f"{path}|sd"}, WGS84).table["z"]
    np.testing.assert_array_equal(found[1:], expected[1:])
    with pytest.raises(ValueError, match="bands mean, sd"):
        with_covariates(as_source(frame), {"z": path}, RD)
    with pytest.raises(ValueError, match="no value at any site"):
        with_covariates(as_source(frame.to_crs(4326)), {"sd": path}, None)


def test_a_polygon_takes_the_mean_of_its_cells():
    shapes = [shapely.box(X[0] - 1, Y[0] - 1, X[2] + 1, Y[1] + 1), shapely.Point(X[4] + 9, Y[0])]
    areas = as_source(geopandas.GeoSeries(shapes, crs=RD).buffer(1))
    assert with_covariates(areas, {"mean": gridded()}, RD).table["mean"].tolist() == [12_540, 160]


def test_clipping_follows_the_outline_in_its_own_crs():
    source = as_source(gridded())
    ring = shapely.box(X[0] - 5, Y[0] - 5, X[2] + 5, Y[2] + 5) - shapely.Point(X[1], Y[1]).buffer(5)
    x, y = source.table.x, source.table.y
    expected = (x <= X[2]) & ~((x == X[1]) & (y == Y[1]))
    for outline in (ring, geopandas.GeoSeries([ring], crs=RD).to_crs(4326)):
        np.testing.assert_array_equal(inside(source, outline, RD), expected)
    with pytest.raises(ValueError, match="No target lies inside"):
        inside(source, shapely.box(0, 0, 1, 1), RD)
    with pytest.raises(ValueError, match="must be polygons"):
        inside(source, points(), RD)


def test_output_paths_are_checked(tmp_path):
    (data := tmp_path / "data.csv").write_text("x\n1\n")
    (tmp_path / "link.csv").symlink_to(data)
    for path, message in [
        (tmp_path / "link.csv", "is an input"),
        (tmp_path / "absent" / "map.csv", "no folder"),
        (tmp_path, "is a folder"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_output(path, [data])
    with pytest.raises(ValueError, match="Did you mean '.gpkg'"):
        sb.write_map(gridded(), tmp_path / "map.gpk")


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "map.csv").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
