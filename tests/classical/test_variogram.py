import tracemalloc

import gstools
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import spartan_bayes as sb
from spartan_bayes.classical.pairs import exact_lattice

RNG = np.random.default_rng(0)
SITES, VALUES = RNG.uniform(0, 10, (700, 3)), RNG.standard_t(4, 700)
EDGES = np.array([0.5, 1, 2, 3.5])


def test_gstat_on_meuse(shared_data):
    meuse = pd.read_csv(shared_data / "meuse.csv")
    gstat = pd.read_csv(shared_data / "meuse_gstat_variogram.csv")
    ours = sb.empirical_variogram(meuse[["x", "y"]], np.log(meuse.zinc), np.arange(0, 1501, 100))
    np.testing.assert_allclose(ours[gstat.columns], gstat, rtol=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_isotropic_against_gstools(dim):
    _, gamma, pairs = gstools.vario_estimate(SITES[:, :dim].T, VALUES, EDGES, return_counts=True)
    ours = sb.empirical_variogram(SITES[:, :dim], VALUES, EDGES)
    np.testing.assert_array_equal(ours.pairs, pairs)
    np.testing.assert_allclose(ours.gamma, gamma, rtol=1e-10)


def test_robust_against_gstools():
    # GSTools keeps a term 0.045 / pairs^2 of the bias correction, which gstat and we drop.
    _, gamma = gstools.vario_estimate(SITES.T, VALUES, EDGES, estimator="cressie")
    ours = sb.empirical_variogram(SITES, VALUES, EDGES, robust=True)
    np.testing.assert_allclose(ours.gamma, gamma, rtol=1e-6)


@pytest.mark.parametrize(("dim", "dip"), [(2, 0.0), (3, 40.0)])
def test_directions_against_gstools(dim, dip):
    ours = sb.empirical_variogram(
        SITES[:, :dim], VALUES, EDGES, angle=[30, 120], dip=dip, tolerance=20
    )
    for angle, rows in ours.groupby("angle"):
        turn, tilt = np.radians([angle, dip])
        vector = [np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)][:dim]
        _, gamma = gstools.vario_estimate(
            SITES[:, :dim].T, VALUES, EDGES, direction=[vector], angles_tol=np.radians(20)
        )
        np.testing.assert_allclose(rows.gamma, gamma, rtol=1e-10)


@pytest.mark.parametrize("shape", [(1500,), (50, 30), (15, 12, 9)])
def test_a_grid_with_gaps_by_fft_equals_all_pairs(shape):
    rng = np.random.default_rng(1)
    sites = rng.permutation(sb.Grid(shape, (1, 2, 0.5)[: len(shape)], -7).points)[:1200]
    values = 1e4 + rng.normal(size=1200)
    assert exact_lattice(sites) is not None
    edges = np.array([0, 1, 2, 5, 2000])
    slot = np.searchsorted(edges, pdist(sites)) - 1
    ours = sb.empirical_variogram(sites, values, edges)
    np.testing.assert_array_equal(ours.pairs, np.bincount(slot))
    totals = np.bincount(slot, pdist(values[:, None], "sqeuclidean"))
    np.testing.assert_allclose(ours.gamma, totals / ours.pairs / 2, rtol=1e-10)


@given(st.floats(1e-3, 1e3), st.floats(-1e5, 1e5), st.sampled_from([12, 36]))
def test_ties_at_edges_hold_in_any_units_origin_and_order(unit, origin, side):
    sites = sb.Grid((side, side)).points
    values = np.sin(sites).sum(axis=1)
    order = np.random.default_rng(2).permutation(len(sites))
    options = {"angle": [0, 90], "tolerance": 45}
    plain = sb.empirical_variogram(sites, values, np.arange(6), **options)
    moved = sb.empirical_variogram(
        sites[order] * unit + origin, values[order], np.arange(6) * unit, **options
    )
    np.testing.assert_array_equal(moved.pairs, plain.pairs)
    np.testing.assert_allclose(moved.gamma, plain.gamma, rtol=1e-9)


def test_pairs_are_not_held():
    sites = np.random.default_rng(3).uniform(size=(4000, 2))
    tracemalloc.start()
    table = sb.empirical_variogram(sites, sites[:, 0], [0, 2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.pairs[0] == 4000 * 3999 // 2
    assert table.gamma[0] == pytest.approx(sites[:, 0].var(ddof=1))
    assert peak < table.pairs[0]  # under a byte a pair


def test_empty_bins_missing_values_and_repeated_sites():
    with pytest.warns(sb.SpartanWarning) as caught:
        table = sb.empirical_variogram([0, 0, 1, 3], [1, 3, np.nan, 2], [0, 1, 2, 3])
    assert "missing in row 2" in str(caught[0].message)
    assert "bin (1, 2]" in str(caught[1].message)
    assert table[["pairs", "distance", "gamma"]].to_numpy().tolist() == [[1, 0, 2], [2, 3, 0.5]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bins": [0, 2, 1]}, "increasing edges"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": [100, 200]}, "No pair of sites"),
        ({"values": VALUES[:5]}, r"shape \(700,\)"),
        ({"values": np.where(np.arange(700) == 4, -np.inf, 0)}, "infinite in row 4"),
        ({"coords": np.zeros((700, 2))}, "same site"),
        ({"coords": SITES[:, 0], "angle": 0}, "two coordinates"),
        ({"angle": 0, "tolerance": 0}, "tolerance"),
        ({"dip": 10}, "needs an angle"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        sb.empirical_variogram(**{"coords": SITES, "values": VALUES, **changes})
