import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from spartan_bayes.space.neighbors import OrderedSearch, SearchFrame, max_min_order

layouts = st.tuples(st.integers(0, 999), st.integers(1, 150), st.integers(1, 3), st.booleans())


def scatter(seed, count, dim, tied):
    points = np.random.default_rng(seed).uniform(0, 6, (count, dim))
    return np.round(points) if tied else points


@given(layouts)
def test_each_point_is_the_farthest_from_those_before_it(layout):
    points = scatter(*layout)
    order, spacing = max_min_order(points)
    assert sorted(order) == list(range(len(points)))
    distances = cdist(points[order], points[order])
    for rank in range(1, len(points)):
        gaps = distances[rank:, :rank].min(axis=1)
        assert gaps[0] == pytest.approx(gaps.max())
        assert spacing[rank] == pytest.approx(gaps[0])


def test_an_ordering_continues_from_earlier_points():
    earlier, points = scatter(0, 20, 2, False), scatter(1, 200, 2, False)
    order, spacing = max_min_order(points, cdist(points, earlier).min(axis=1), count=30)
    assert len(order) == 30
    for rank, row in enumerate(order):
        gaps = cdist(points, np.vstack([earlier, points[order[:rank]]])).min(axis=1)
        assert row == gaps.argmax()
        assert spacing[rank] == pytest.approx(gaps.max())


@given(layouts, st.integers(1, 12))
def test_neighbours_are_the_nearest_earlier_points_with_ties_to_the_earliest(layout, neighbors):
    points = scatter(*layout)
    found = OrderedSearch(points).nearest(points, neighbors, before=np.arange(len(points)))
    squared = cdist(points, points, "sqeuclidean")
    for rank, row in enumerate(found):
        expected = np.argsort(squared[rank, :rank], kind="stable")[:neighbors]
        assert list(row) == [*expected, *[-1] * (neighbors - len(expected))]


def test_a_search_across_scales_reaches_both_shores_of_a_gap():
    line = np.concatenate([np.arange(200.0), 300 + np.arange(200.0)])[:, None]
    order, spacing = max_min_order(line)
    search, query = OrderedSearch(line[order], spacing), np.array([[230.0]])
    assert line[order][search.nearest(query, 12)].max() < 200
    spread = line[order][search.nearest(query, 12, scales=(0.0, 0.25, 1.0))]
    assert spread.max() >= 300
    assert len(np.unique(spread)) == 12
    assert sorted(search.nearest(query, 400, scales=(0.0, 0.25, 1.0))[0]) == list(range(400))


def test_ties_on_a_grid_ignore_units_origin_and_row_order():
    grid = np.indices((23, 17)).reshape(2, -1).T.astype(float)
    shuffle = np.random.default_rng(0).permutation(len(grid))
    moved = grid[shuffle] * 0.3048 + [431_000.7, -5200.1]
    order = max_min_order(SearchFrame.of(grid)(grid))[0]
    assert np.array_equal(shuffle[max_min_order(SearchFrame.of(moved)(moved))[0]], order)
