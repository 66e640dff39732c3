"""The same places, however a file or an object spells them, give the same prediction."""

import sqlite3

import geopandas
import h5netcdf
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spartan_bayes as sb
from spartan_bayes.io.sources import as_source

# The parameters are fixed for speed, at values that the fits rightly find too rough for the data.
pytestmark = pytest.mark.filterwarnings(
    "error::spartan_bayes.SpartanWarning", "ignore:The model does not suit these data"
)
KNOWN = {"variance": 1.0, "scale": 80.0, "noise_sd": 0.1}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
# Across the 180th meridian, in the zone that Fiji uses.
ZONE, X, Y = 32760, 700e3 + 100e3 * np.arange(4), 8150e3 - 80e3 * np.arange(3)


def to_degrees(crs, x, y):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)


def as_points(lon, lat, /, **columns):
    geometry = geopandas.points_from_xy(np.ravel(lon), np.ravel(lat))
    return geopandas.GeoDataFrame(columns, geometry=geometry, crs=4326)


def fixed_fit(formula, data, coords=None, **options):
    settings = {"field": "exponential", "priors": KNOWN, "draws": 2, "chains": 1}
    settings |= {"method": "laplace"} | options
    return sb.fit(formula, data, coords, **settings, seed=0, progress=False)


def mean(fit, new=None, **options):
    return fit.predict(new, draws=1, **options)["mean"].to_numpy().ravel()


def located(data):
    source = as_source(data)
    return source.table[list(source.coords)].to_numpy()


@pytest.fixture(scope="module")
def fiji():
    rng = np.random.default_rng(0)
    east, lat = rng.uniform(177, 183, 40), rng.uniform(-19, -16, 40)
    z = 0.5 * (east - 180) + np.sin(2 * lat) + rng.normal(0, 0.1, 40)
    return pd.DataFrame({"lon": (east + 180) % 360 - 180, "lat": lat, "z": z})


@pytest.fixture(scope="module")
def fit(fiji):
    return fixed_fit("z ~ lon + lat", as_points(fiji["lon"], fiji["lat"], **fiji))


@pytest.fixture(scope="module")
def plain_fit(fiji):
    """In degrees by its own word, with no CRS, and with no jump to mend."""
    table = fiji.assign(lon=fiji["lon"] % 360)
    return fixed_fit("z ~ lon + lat", table, ["lon", "lat"], lonlat=True)


def projected(x, y, units="m", **coords):
    axes = {name: (name, values, {"units": units}) for name, values in {"y": y, "x": x}.items()}
    layer = ("y", "x"), np.ones((len(y), len(x)))
    return xr.Dataset({"m": layer}, axes | coords, {"crs": f"EPSG:{ZONE}"})


def curved(lon, lat, names, attrs=(EAST, NORTH), **coords):
    dims = ("y", "x") if coords else ("j", "i")
    pair = {name: (dims, v, a) for name, v, a in zip(names, (lon, lat), attrs, strict=True)}
    return xr.Dataset({"m": (dims, np.ones(lon.shape))}, pair | coords)


def stations(lon, lat):
    columns = {"m": 0 * lon.ravel(), "a": lon.ravel(), "b": lat.ravel()}
    attrs = {"m": {}, "a": EAST, "b": NORTH}
    layers = {name: ("station", values, attrs[name]) for name, values in columns.items()}
    return xr.Dataset(layers, {"station": 100 + np.arange(lon.size)})


def with_degrees(x, y, lon, lat):
    return projected(x, y, lon=(("y", "x"), lon), lat=(("y", "x"), lat))


ENCODINGS = {
    "west of 0": lambda x, y, lon, lat: pd.DataFrame(
        {"lat": lat.ravel(), "lon": lon.ravel() % 360 - 360}
    ),
    "points": lambda x, y, lon, lat: as_points(lon, lat),
    "projected points": lambda x, y, lon, lat: as_points(lon, lat).to_crs(ZONE),
    "raster": lambda x, y, lon, lat: projected(x, y),
    "raster in km": lambda x, y, lon, lat: projected(x / 1000, y / 1000, "km"),
    "raster in 100 m": lambda x, y, lon, lat: projected(x / 100, y / 100, "100 m"),
    "raster in feet": lambda x, y, lon, lat: projected(x / 0.3048, y / 0.3048, "ft"),
    "raster with degrees": with_degrees,
    "degrees and no CRS": lambda *places: with_degrees(*places).drop_attrs(deep=False),
    "WRF": lambda x, y, lon, lat: curved(lon, lat, ["XLONG", "XLAT"]),
    "names alone": lambda x, y, lon, lat: curved(lon, lat, ["nav_lon", "nav_lat"], ({}, {})),
    "pixel numbers": lambda x, y, lon, lat: curved(
        lon, lat, "ab", x=np.arange(len(x)), y=np.arange(len(y))
    ),
    "stations": lambda x, y, lon, lat: stations(lon, lat),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_of_targets_gives_one_prediction(fit, plain_fit, encoding):
    rng = np.random.default_rng(list(encoding.encode()))
    for _ in range(2):
        x, y = X + rng.uniform(-5e4, 5e4), Y + rng.uniform(-2e4, 2e4)
        lon, lat = to_degrees(ZONE, *np.meshgrid(x, y))
        expected = mean(plain_fit, np.column_stack([lon.ravel() % 360, lat.ravel()]))
        assert np.ptp(expected) > 1
        for each in (fit, plain_fit):
            found = mean(each, ENCODINGS[encoding](x, y, lon, lat))
            np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("encoding", [name for name in ENCODINGS if "raster" in name])
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".gpkg"])
def test_a_written_map_lies_where_its_targets_did(fit, encoding, suffix, tmp_path):
    lon, lat = to_degrees(ZONE, *np.meshgrid(X, Y))
    targets, path = ENCODINGS[encoding](X, Y, lon, lat), tmp_path / f"map{suffix}"
    result = fit.predict(targets, draws=1)
    np.testing.assert_array_equal(result["x"], targets["x"])
    sb.write_map(result, path)
    if suffix == ".gpkg":
        points = geopandas.read_file(path).to_crs(ZONE)
        found = points["mean"][points.distance(shapely.Point(X[2], Y[1])) < 0.01].item()
    else:
        with rasterio.open(path if suffix == ".tif" else f"netcdf:{path}:mean") as file:
            moved = pyproj.Transformer.from_crs(ZONE, file.crs, always_xy=True)
            found = next(file.sample([moved.transform(X[2], Y[1])]))[0]
    assert found == result["mean"][1, 2]
    again = fit.predict(path, draws=1)["mean"].to_numpy().ravel()
    np.testing.assert_allclose(np.sort(again), np.sort(result["mean"], None), atol=1e-6)


@pytest.mark.parametrize("names", [("lons", "lats"), ("a", "b"), ("y", "x")])
@pytest.mark.parametrize("spelling", ["degrees_{}", "degree_{}", "degrees_{:.1}", "degree{:.1}"])
def test_axes_are_known_by_their_units(names, spelling):
    units = [spelling.format(w.title() if ":" in spelling else w) for w in ("east", "north")]
    axes = {
        names[1]: (names[1], [50.0, 51], {"units": units[1]}),
        names[0]: (names[0], [7.0, 8, 9], {"units": units[0]}),
    }
    raster = xr.DataArray(np.ones((2, 3)), axes, list(axes))
    assert as_source(raster).lonlat
    assert located(raster)[:2].tolist() == [[7, 50], [8, 50]]


@pytest.mark.parametrize("encoding", ["stations", "WRF", "pixel numbers", "names alone"])
def test_data_are_placed_by_their_auxiliary_coordinates(encoding, tmp_path):
    lon, lat = to_degrees(ZONE, *np.meshgrid(X, Y))
    ENCODINGS[encoding](X, Y, lon, lat).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    for path in (tmp_path / "data.nc", f"{tmp_path}/data.nc|m"):
        np.testing.assert_array_equal(located(path), np.column_stack([lon.ravel(), lat.ravel()]))


def test_degrees_named_on_a_projected_raster_are_degrees():
    raster = with_degrees(X, Y, *to_degrees(ZONE, *np.meshgrid(X, Y)))
    assert as_source(raster, ["lon", "lat"]).lonlat and not as_source(raster).lonlat


def test_stations_without_positions_are_refused():
    data = xr.Dataset({"z": ("station", [1.0, 3, 2, 5])}, {"station": [11, 12, 17, 30]})
    with pytest.raises(ValueError, match="Say where the data lie"):
        fixed_fit("z ~ 1", data)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("parse_coordinates", [True, False])
def test_a_rotated_raster_lies_where_gdal_says(tmp_path, parse_coordinates):
    profile = {"width": 3, "height": 2, "count": 1, "dtype": "float32", "crs": f"EPSG:{ZONE}"}
    turned = rasterio.Affine(80, 60, X[0], 60, -80, Y[0])
    with rasterio.open(path := tmp_path / "a.tif", "w", transform=turned, **profile) as file:
        file.write(np.ones((1, 2, 3), "float32"))
        expected = [file.xy(row, column) for row in range(2) for column in range(3)]
    opened = rioxarray.open_rasterio(path, parse_coordinates=parse_coordinates)
    for raster in (path, opened):
        np.testing.assert_allclose(located(raster), expected, rtol=1e-12)


def test_our_own_points_read_back_where_they_were(fit, fiji, tmp_path):
    sb.write_map(fit.predict(fiji, draws=1), tmp_path / "points.nc")
    np.testing.assert_array_equal(located(tmp_path / "points.nc"), fiji[["lon", "lat"]])


@pytest.mark.parametrize("unit", [1000, 1], ids=["km, as in CF", "m, as in GDAL"])
def test_the_false_origin_of_axes_in_km(tmp_path, unit):
    origin = {"false_easting": 5e5 / unit, "false_northing": 1e7 / unit}
    mapping = pyproj.CRS(ZONE).to_cf() | origin
    del mapping["crs_wkt"], mapping["projected_crs_name"]
    raster = projected(X / 1000, Y / 1000, "km").drop_attrs(deep=False).assign(tm=((), 0, mapping))
    raster["m"].attrs["grid_mapping"] = "tm"
    for name in "xy":
        raster[name].attrs["standard_name"] = f"projection_{name}_coordinate"
    raster.to_netcdf(path := tmp_path / "km.nc", engine="h5netcdf")
    expected = to_degrees(ZONE, X[0], Y[0])
    np.testing.assert_allclose(to_degrees(as_source(path).crs, *located(path)[0]), expected)


def test_a_unit_that_arithmetic_left_behind_is_not_believed(fit):
    with pytest.warns(sb.SpartanWarning, match="beyond the Earth"):
        np.testing.assert_allclose(mean(fit, projected(X, Y, "km")), mean(fit, projected(X, Y)))


@given(st.floats(-180, 180), st.floats(1, 300), st.integers(0, 2**32))
def test_longitudes_run_on_across_their_region(west, width, seed):
    from spartan_bayes.space.lonlat import unbroken_longitudes

    rng = np.random.default_rng(seed)
    true = rng.permutation(np.linspace(west, west + width, 50))
    for spelt in (true % 360, (true + 180) % 360 - 180, true % 360 - 360 * rng.integers(0, 2, 50)):
        found = unbroken_longitudes(spelt)
        if width < 250 or np.ptp(found) < 301:
            assert np.ptp(found - true) < 1e-9 and np.abs(found).max() <= 360
        np.testing.assert_allclose(np.cos(np.radians(found - true)), 1)


def test_results_keep_the_longitudes_that_were_given(fit, fiji, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for each in (fit, sb.load(tmp_path / "fit.nc")):
        for new in (None, fiji):
            np.testing.assert_array_equal(each.predict(new, draws=1)["lon"], fiji["lon"])
        np.testing.assert_allclose(mean(each), mean(fit, fiji))


def test_outputs_across_the_dateline_cover_the_region_alone(fit, fiji, tmp_path):
    for new in (None, fiji):
        west, east = fit.plot_map(new, draws=1)[1].get_xlim()
        assert east - west < 8
    plt.close("all")
    cells = xr.Dataset(coords={"lat": [-18.0, -17], "lon": [178.5, 179.5, -179.5, -178.5]})
    sb.write_map(result := fit.predict(cells, draws=1), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.shape == (2, 4) and next(file.sample([(180.5, -17)]))[0] == result["mean"][1, 2]
    area = sb.area_above(fit.simulate(cells, 2), -99).loc["area", "mean"]
    geodesic = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(0, -18.5, 4, -16.5))
    assert area == pytest.approx(geodesic[0] / 1e6, rel=0.01)


def test_covariates_clips_and_polygons_across_the_dateline(fiji):
    axes = {"lat": np.arange(-19.5, -15), "lon": (np.arange(176.5, 184) + 180) % 360 - 180}
    raster = xr.DataArray(np.tile(np.arange(176.0, 184), (5, 1)), axes)
    fit = fixed_fit("z ~ w", fiji, ["lon", "lat"], lonlat=True, covariates={"w": raster})
    known = fiji.assign(w=np.floor(fiji["lon"] % 360))
    np.testing.assert_allclose(mean(fit), mean(fit, known))
    halves = shapely.box(179, -20, 180, -15) | shapely.box(-180, -20, -178, -15)
    for outline in (shapely.box(179, -20, 182, -15), shapely.box(-181, -20, -178, -15), halves):
        is_kept = ~np.isnan(mean(fit, known, clip=outline))
        np.testing.assert_array_equal(is_kept, known["w"].between(179, 181))
    island = geopandas.GeoDataFrame({"w": [180.0]}, geometry=[halves], crs=4326)
    with pytest.warns(sb.SpartanWarning, match="centroid"):
        found = mean(fit, island)
    np.testing.assert_allclose(found, mean(fit, {"lon": [180.5], "lat": [-17.5], "w": [180]}))


def test_a_lattice_across_the_dateline_is_one_piece():
    values, lat = np.random.default_rng(0).normal(size=(3, 4)), [-18.0, -17, -16]
    options = {"field": "bg-lattice", "lonlat": True}
    options["priors"] = {"sd": 1.0, "range": 200.0, "noise_sd": 0.5}
    cut, whole = (
        fixed_fit("z ~ 1", xr.DataArray(values, {"lat": lat, "lon": lon}, name="z"), **options)
        for lon in ([178.0, 179, -180, -179], [178.0, 179, 180, 181])
    )
    np.testing.assert_allclose(mean(cut), mean(whole))
    np.testing.assert_allclose(mean(whole, [[-179, -17]]), mean(whole)[7])


def test_the_default_map_of_the_globe_stays_on_it():
    rng = np.random.default_rng(0)
    data = {"lon": np.linspace(0, 359, 40), "lat": rng.permutation(np.linspace(-89, 89, 40))}
    fit = fixed_fit("z ~ 1", data | {"z": rng.normal(size=40)}, ["lon", "lat"], lonlat=True)
    west, east = fit.plot_map(draws=1)[0].get_xlim()
    plt.close("all")
    assert 350 < east - west < 365


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("srs_id", [0, -1])
def test_an_undefined_crs_is_none(tmp_path, srs_id):
    points = geopandas.GeoDataFrame({"z": [1, 2]}, geometry=shapely.points([[1, 2], [30, 40]]))
    points.to_file(path := tmp_path / "local.gpkg")
    with sqlite3.connect(path) as file:
        for table in ("gpkg_geometry_columns", "gpkg_contents"):
            file.execute(f"UPDATE {table} SET srs_id = {srs_id}")
    file.close()
    assert (as_source(path).crs, as_source(path).lonlat) == (None, None)


def test_grads_are_converted_and_a_geocentric_crs_is_refused(fiji):
    france = as_points(fiji["lon"] % 360 - 177, fiji["lat"] + 64, z=fiji["z"])
    with pytest.warns(sb.SpartanWarning, match="grads"):
        fit = fixed_fit("z ~ 1", france.to_crs(4807))
    expected = mean(fixed_fit("z ~ 1", france))
    for new in (None, france, france.to_crs(4807)):
        np.testing.assert_allclose(mean(fit, new), expected, atol=1e-4)
    geocentric = france.set_geometry(france.force_3d()).to_crs(4978)
    for call in (lambda: fixed_fit("z ~ 1", geocentric), lambda: fit.predict(geocentric)):
        with pytest.raises(ValueError, match="geocentric"):
            call()


f4, i2, i1 = np.float32, np.int16, np.int8
MISSING = {
    "valid_range": ("f4", [1, 2, 999], {"valid_range": f4([0, 100])}, [1, 2]),
    "valid_min": ("i2", [1, 2, -5], {"valid_min": i2(0)}, [1, 2]),
    "valid_max at the limit": ("f4", [0, 0.1, 7], {"valid_max": 0.1}, [0, 0.1]),
    "packed": ("i2", [2, 400, 900], {"valid_max": i2(500), "scale_factor": 0.5}, [1, 200]),
    "true limits": ("i2", [2, 400, 900], {"valid_max": f4(300), "scale_factor": 0.5}, [1, 200]),
    "several marks": ("f4", [1, 2, -2], {"missing_value": f4([-1, -2])}, [1, 2]),
    "a mark of another type": ("f4", [1, 2, 1e20], {"missing_value": 1e20}, [1, 2]),
    "a mark as text": ("i2", [1, 2, -99], {"missing_value": "-99"}, [1, 2]),
    "never written": ("f4", [1, 2, 9.969209968386869e36], {}, [1, 2]),
    "never written, packed": ("i2", [1, 2, -32767], {"add_offset": 10.0}, [11, 12]),
    "unsigned": ("i1", [1, -56, -1], {"_Unsigned": "true", "valid_range": i1([0, -6])}, [1, 200]),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("way", MISSING)
def test_every_way_in_which_cf_marks_a_value_as_missing(way, tmp_path):
    dtype, stored, attrs, expected = MISSING[way]
    with h5netcdf.File(path := tmp_path / "data.nc", "w") as file:
        file.dimensions = {"x": 3}
        file.create_variable("z", ("x",), data=np.array(stored, dtype)).attrs.update(attrs)
    opened = [xr.load_dataset(path, engine="h5netcdf", mask_and_scale=m) for m in (True, False)]
    for data in (path, f"{path}|z", *opened, opened[0]["z"]):
        np.testing.assert_allclose(as_source(data).table["z"], [*expected, np.nan], rtol=1e-6)


def test_limits_that_arithmetic_left_behind_are_not_believed():
    celsius = xr.DataArray([5.0, 12.0], dims="x", name="z", attrs={"valid_range": [271, 310]})
    with pytest.warns(sb.SpartanWarning, match="out of date"):
        assert as_source(celsius).table["z"].tolist() == [5, 12]


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "days since 2000-01-01", "calendar": "noleap"},
        {"units": "days since 0001-01-01", "calendar": "360_day"},
        {"units": "months since 1960-01-01"},
    ],
    ids=str,
)
def test_any_calendar_opens(attrs, tmp_path):
    raster = projected(X, Y).expand_dims(time=[59.0, 60])
    raster["time"].attrs = attrs
    raster.to_netcdf(tmp_path / "two.nc", engine="h5netcdf")
    raster.isel(time=[0]).to_netcdf(tmp_path / "one.nc", engine="h5netcdf")
    assert as_source(tmp_path / "one.nc").coords == ("x", "y")
    assert set(as_source(tmp_path / "two.nc").table["time"]) == {59, 60}


def first_cell_in_degrees(path):
    source = as_source(path)
    east, north = (source.table[name] for name in source.coords[:2])
    corner = np.lexsort((north, east))[0]
    return to_degrees(source.crs, east[corner], north[corner])


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".gpkg"])
def test_a_map_of_metre_cells_or_of_points_keeps_its_crs(fit, suffix, tmp_path):
    x, y = X[0] + np.arange(4), Y[0] + np.arange(3)
    lon, lat = to_degrees(ZONE, *np.meshgrid(x, y))
    raster = with_degrees(x, y, lon, lat).drop_attrs().assign_attrs(crs=f"EPSG:{ZONE}")
    points = geopandas.GeoSeries(geopandas.points_from_xy(x[:3], y), crs=ZONE)
    for result in (fit.predict(raster, draws=1), fit.predict(points, draws=1), raster):
        sb.write_map(result, path := tmp_path / f"map{suffix}")
        np.testing.assert_allclose(first_cell_in_degrees(path), [lon[0, 0], lat[0, 0]], rtol=1e-9)


def test_a_rotated_pole_survives_being_written(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    mapping = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    layer = ("rlat", "rlon"), np.ones((2, 3)), {"grid_mapping": "pole"}
    raster = xr.Dataset({"m": layer, "pole": mapping}, {"rlon": [0.0, 1, 2], "rlat": [0.0, 1]})
    origin = [180 - 162, 90 - 39.25]
    np.testing.assert_allclose(first_cell_in_degrees(raster), origin)
    for suffix in (".nc", ".gpkg"):
        sb.write_map(raster, path := tmp_path / f"map{suffix}")
        np.testing.assert_allclose(first_cell_in_degrees(path), origin)
    with pytest.warns(sb.SpartanWarning, match="rotated pole"):
        sb.write_map(raster, tmp_path / "map.tif")
    mislabelled = raster.assign_coords(
        rlon=("rlon", [0.0, 1, 2], EAST), rlat=("rlat", [0.0, 1], NORTH)
    )
    np.testing.assert_allclose(first_cell_in_degrees(mislabelled), origin)


def test_an_old_valid_range_in_a_file_deletes_neither_values_nor_places(tmp_path):
    lon = "lon", [-20.0, -10, 0, 10], EAST | {"valid_range": [0, 360]}
    layer = ("lat", "lon"), np.arange(8.0).reshape(2, 4), {"valid_range": [150, 350]}
    raster = xr.Dataset({"t": layer}, {"lat": ("lat", [1.0, 2], NORTH), "lon": lon})
    raster.to_netcdf(tmp_path / "celsius.nc", engine="h5netcdf")
    with pytest.warns(sb.SpartanWarning, match="out of date"):
        assert as_source(tmp_path / "celsius.nc").table.notna().all(axis=None)


def test_polygons_are_joined_across_the_dateline_and_never_torn():
    belt = [shapely.box(west, 0, west + 60, 30) for west in range(-180, 180, 60)]
    island = shapely.box(178, -20, 180, -15) | shapely.box(-180, -20, -179, -15)
    shapes = geopandas.GeoSeries([*belt, shapely.box(-130, -9, 130, -1), island], crs=4326)
    found = as_source(shapes, ["lon", "lat"]).table["lon"]
    np.testing.assert_allclose(found % 360, [210, 270, 330, 30, 90, 150, 0, 179.5], atol=1e-9)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_tiles_and_files_are_placed_as_the_whole_raster_is(fit, tmp_path):
    sb.write_map(projected(X, Y[0] - 4e4 * np.arange(6)), tmp_path / "cells.tif")
    by_transform = rioxarray.open_rasterio(tmp_path / "cells.tif", parse_coordinates=False)
    axes = {"x": ("x", [-19.0, -18, -17, -16], NORTH), "y": ("y", [177.0, 178, 179], EAST)}
    exchanged = xr.DataArray(np.ones((4, 3)), axes, ("x", "y"))
    corners = to_degrees(ZONE, X[0], Y[0] - 2e5), (177, -19)
    for number, raster in enumerate((by_transform, exchanged)):
        fit.predict_to_zarr(raster, store := tmp_path / f"{number}.zarr", tile_cells=6, draws=1)
        np.testing.assert_allclose(xr.open_zarr(store)["mean"].values.ravel(), mean(fit, raster))
        sb.write_map(raster, tmp_path / "again.tif")
        np.testing.assert_allclose(first_cell_in_degrees(tmp_path / "again.tif"), corners[number])


def test_km_without_a_crs_stay_km(tmp_path):
    raster = projected(X / 1000, Y / 1000, "km").drop_attrs(deep=False)
    raster["m"] += np.random.default_rng(0).normal(size=(3, 4))
    fixed_fit("m ~ 1", raster).save(tmp_path / "fit.nc")
    fit = sb.load(tmp_path / "fit.nc")
    sb.write_map(fit.predict(draws=1), tmp_path / "map.tif", crs=ZONE)
    found = first_cell_in_degrees(tmp_path / "map.tif")
    np.testing.assert_allclose(found, to_degrees(ZONE, X[0], Y[-1]))
    with pytest.warns(sb.SpartanWarning, match="'[xy]' in 'm', but the data had it in 'km'"):
        fit.predict(projected(X / 1000, Y / 1000, "m").drop_attrs(deep=False), draws=1)


def test_corners_bounds_and_other_grids_are_no_part_of_a_raster(tmp_path):
    lon, lat = to_degrees(ZONE, *np.meshgrid(X, Y))
    raster, expected = curved(lon, lat, ["lon", "lat"]), np.column_stack([lon.ravel(), lat.ravel()])
    raster["m"].attrs["crs"] = "see the report"
    corners = {name: (("jb", "ib"), np.ones((4, 5))) for name in ("lon_b", "lat_b")}
    np.testing.assert_array_equal(located(raster.assign_coords(corners)), expected)
    bounded = raster.assign(edges=(("j", "i", "nv"), np.ones((3, 4, 4))))
    bounded["lon"].attrs["bounds"] = "edges"
    bounded.to_netcdf(path := tmp_path / "a.nc", engine="h5netcdf")
    opened = xr.load_dataset(path, engine="h5netcdf", decode_coords="all")
    np.testing.assert_array_equal(located(opened), expected)
    staggered = curved(lon[:, 1:], lat[:, 1:], ["lon_u", "lat_u"]).rename(i="iu", m="u")
    raster.merge(staggered).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="several grids"):
        as_source(path)
    np.testing.assert_array_equal(located(f"{path}|m"), expected)


def test_a_section_keeps_its_own_axes():
    track = {"lon": ("distance", [5.0, 6, 7], EAST), "lat": ("distance", [50.0, 51, 52], NORTH)}
    axes = {"depth": [0.0, 10], "distance": [0.0, 130, 260]}
    source = as_source(xr.DataArray(np.ones((2, 3)), axes | track, list(axes)))
    assert (source.coords, source.crs) == (("depth", "distance"), None)
    assert "coords=['lon', 'lat']" in source.notices[0]


@pytest.mark.parametrize("code", [32632, 2263, 7415, 27700])
@pytest.mark.parametrize("version", ["WKT2_2019", "WKT1_GDAL", "WKT1_ESRI"])
def test_a_projections_unit_is_read_as_pyproj_reads_it(code, version):
    from spartan_bayes.io.crs import metres_a_unit

    crs = pyproj.CRS(code)
    assert metres_a_unit(crs.to_wkt(version)) == pytest.approx(
        crs.axis_info[0].unit_conversion_factor
    )
