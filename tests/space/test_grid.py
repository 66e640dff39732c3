import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spartan_bayes as sb
from spartan_bayes.space.grid import covering_grid, find_grid


def test_axis_i_is_coordinate_i():
    grid = sb.Grid((3, 2), spacing=(1.0, 10.0), origin=(5, -10))
    assert (grid.dim, grid.size) == (2, 6)
    assert grid.points.tolist() == [[5, -10], [5, 0], [6, -10], [6, 0], [7, -10], [7, 0]]
    assert len({grid, sb.Grid(np.array([3, 2]), [1, 10], [5.0, -10.0])}) == 1
    assert sb.Grid(4, 0.5).points.tolist() == [[0], [0.5], [1], [1.5]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((3, 0),), "shape"),
        (((3, 2.5),), "shape"),
        (((),), "shape"),
        (((3, 2), -1.0), "spacing must be positive"),
        (((3, 2), (1, 2, 3)), "each of the 2 axes"),
        (((3, 2), 1.0, np.nan), "origin"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sb.Grid(*arguments)


@given(st.floats(1e-3, 1e4), st.floats(-1e6, 1e6), st.integers(1, 3), st.integers(0, 99))
def test_a_shuffled_grid_with_gaps_is_recognised(step, origin, dim, seed):
    grid = sb.Grid((31, 12, 5)[:dim], step * np.array([1.0, 2.5, 0.3])[:dim], origin)
    inner = np.random.default_rng(seed).permutation(grid.size)[: grid.size * 2 // 3]
    rows = np.concatenate([inner, [0, grid.size - 1]])
    found, cells = find_grid(grid.points[rows])
    assert found.shape == grid.shape
    np.testing.assert_array_equal(cells, rows)
    np.testing.assert_allclose(found.spacing, grid.spacing, rtol=1e-6)


@pytest.mark.parametrize("decimals", [3, 4, 6])
def test_rounded_coordinates_and_a_wide_gap(decimals):
    grid = sb.Grid((400, 30), 1 / 120, (-95.9113, 34.2951))
    rows = np.flatnonzero(np.abs(grid.points[:, 0] + 94.2) > 0.9)
    found, cells = find_grid(grid.points[rows].round(decimals))
    np.testing.assert_array_equal(cells, rows)
    np.testing.assert_allclose(found.points, grid.points, atol=10.0**-decimals, rtol=0)


def test_floating_point_noise_and_lines_that_are_never_adjacent():
    grid = sb.Grid((20, 10), 0.1)
    noisy = grid.points + np.random.default_rng(0).normal(0, 1e-9, (200, 2))
    np.testing.assert_array_equal(find_grid(noisy)[1], np.arange(200))
    found, cells = find_grid(np.array([[0.0, 7], [2, 7], [5, 7], [7, 7]]))
    assert (found, cells.tolist()) == (sb.Grid((8, 1), 1.0, (0, 7)), [0, 2, 5, 7])


def test_scattered_sites_are_no_grid():
    sites = np.random.default_rng(0).uniform(0, 3000, (150, 2))
    with pytest.raises(ValueError, match="coordinate 0 .* common step"):
        find_grid(sites)
    with pytest.raises(ValueError, match="fill under 1%"):
        find_grid(sites.round())


def test_public_grids(shared_data):
    meuse = pd.read_csv(shared_data / "meuse_grid.csv")[["x", "y"]].to_numpy(float)
    grid, cells = find_grid(meuse)
    assert (grid.shape, grid.spacing) == ((78, 104), (40.0, 40.0))
    np.testing.assert_array_equal(grid.points[cells], meuse)
    satellite = pd.read_csv(shared_data / "satellite_temps.csv").iloc[:, :2].to_numpy(float)
    assert find_grid(satellite)[0].shape == (500, 300)


@pytest.mark.parametrize("extent", [(1.0,), (3000.0, 500.0), (1.0, 2.0, 3.0), (5.0, 0.0)])
def test_a_covering_grid_covers(extent):
    sites = 100 + np.random.default_rng(1).uniform(size=(50, len(extent))) * extent
    grid = covering_grid(sites, cells=8000)
    assert 8000 <= grid.size < 11_000
    assert len(set(grid.spacing)) == 1
    assert np.all(grid.points.min(axis=0) <= sites.min(axis=0))
    assert np.all(grid.points.max(axis=0) >= sites.max(axis=0))
