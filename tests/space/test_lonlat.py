import numpy as np
import pytest
from scipy.spatial.distance import pdist

from spartan_bayes.space.lonlat import (
    EARTH_RADIUS_KM,
    Projection,
    check_lonlat,
    looks_like_degrees,
)


def globe(count):
    rng = np.random.default_rng(0)
    latitude = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return np.column_stack([rng.uniform(-180, 180, count), latitude])


def test_the_date_line_is_no_barrier():
    sites = np.array([[179.9, 0.0], [-179.9, 0.0]])
    for projection in (Projection.choose(sites), Projection(None)):
        assert pdist(projection(sites))[0] == pytest.approx(22.24, abs=0.005)


@pytest.mark.parametrize(
    "pair", [[[-10, 40], [350, 40]], [[-10.1, 40], [349.9, 40]], [[0, 90], [77, 90]]]
)
def test_two_spellings_of_a_place_are_one_site(pair):
    for projection in (Projection((-9.0, 45.0)), Projection(None)):
        first, second = projection(np.array(pair, float))
        assert np.array_equal(first, second)


def test_impossible_degrees_are_refused_with_the_row():
    with pytest.raises(ValueError, match="latitude outside -90 to 90 in row 1.*longitude first"):
        check_lonlat(np.array([[10.0, 40.0], [10.0, 95.0]]))
    with pytest.raises(ValueError, match="drop lonlat=True"):
        check_lonlat(np.array([[181072.0, 333611.0]]))
    with pytest.raises(ValueError, match="two columns"):
        check_lonlat(np.zeros((4, 3)))


@pytest.mark.parametrize("centre", [(-94.0, 36.0), (179.0, -17.0), (20.0, 86.0)])
def test_a_region_is_projected_as_pyproj_does(centre):
    pyproj = pytest.importorskip("pyproj")
    sites = centre + np.random.default_rng(0).uniform(-4, 4, (50, 2))
    projection = Projection.choose(sites)
    lon, lat = projection.centre
    peer = pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, R=1000 * EARTH_RADIUS_KM)
    np.testing.assert_allclose(projection(sites), np.transpose(peer(*sites.T)) / 1000, atol=1e-6)
    assert projection.dim == 2
    assert "2-D" in projection.describe()


def test_global_sites_use_chords():
    projection = Projection.choose(globe(200))
    assert projection.dim == 3
    assert "chord" in projection.describe()
    poles = projection(np.array([[0.0, 90.0], [0.0, -90.0]]))
    assert pdist(poles)[0] == pytest.approx(2 * EARTH_RADIUS_KM)


def test_degrees_are_told_from_lengths():
    unit = np.random.default_rng(0).uniform(size=(100, 2))
    assert looks_like_degrees(unit, ["Longitude", "Latitude"])
    assert looks_like_degrees(unit, ["decimalLatitude", "decimalLongitude"])
    assert looks_like_degrees(4 * unit + [-96, 34], ["x", "y"])
    assert looks_like_degrees(globe(200))
    for lengths in (unit, 80 * unit, 1000 * unit + [181_000, 333_000], unit[:, :1]):
        assert not looks_like_degrees(lengths)
    assert not looks_like_degrees(4 * unit + [-96, 34], ["x_km", "y_km"])
    assert not looks_like_degrees(1e5 * unit, ["lon", "lat"])
