import numpy as np
import pytest
from scipy import stats

import spartan_bayes as sb


@pytest.mark.parametrize(
    "kernel",
    [
        sb.Power(0.1, dim=1),
        sb.Power(1.0, 2.0, anisotropy=sb.Anisotropy([3.0, 1.0], 30.0)),
        sb.Power(1.98, dim=3),
        sb.Power(2.0, 2.0),
        sb.Power(3.0, dim=5),
        sb.Power(4.0, dim=3),
        sb.Spline(1, 2.0),
        sb.Spline(2, dim=3),
        sb.DeWijs(0.3, 2.0, dim=1),
        sb.DeWijs(0.3, dim=3),
        sb.DeWijs(0.3, window="gaussian"),
    ],
    ids=repr,
)
def test_generalised_increments_have_the_right_variance(kernel):
    weights = np.polynomial.polynomial.polypow([1, -1], kernel.order + 1)
    points = 0.3 + np.outer(np.arange(len(weights)), np.linspace(0.8, -0.4, kernel.dim))
    increments = sb.simulate(kernel, points, 0, 2000, lines=300) @ weights
    assert np.mean(increments**2) == pytest.approx(
        float(weights @ kernel.matrix(points) @ weights), rel=0.11
    )


@pytest.mark.parametrize(
    "kernel", [sb.Power(1.8), sb.Power(5.0), sb.Spartan(1, 1, 3), sb.Spline(1, dim=3)]
)
def test_a_realisation_is_one_function_on_grids_and_at_points(kernel):
    field = sb.TurningBands(kernel, 5.0, 300, seed=0)
    grid = sb.Grid((40, 30) if kernel.dim == 2 else (30, 25, 20), 0.5, -3.0)
    on_grid, chosen = field(grid).ravel(), np.arange(0, grid.size, 37)
    np.testing.assert_allclose(
        field(grid.points[chosen]), on_grid[chosen], atol=1e-8 * on_grid.std()
    )
    assert field(grid.points[[37]]) == field(grid.points[chosen])[1]


def test_derivatives_and_windows():
    points, step = np.array([[0.3, 0.7], [2.0, -1.0]]), np.array([0.0, 1e-5])
    smooth = sb.TurningBands(sb.Power(3.0), 1.0, 200, seed=0, radius=0.1, window="gaussian")
    difference = (smooth(points + step, (1, 0)) - smooth(points - step, (1, 0))) / 2e-5
    np.testing.assert_allclose(smooth(points, (1, 1)), difference, rtol=1e-5)
    difference = (smooth(points + step) - smooth(points - step)) / 2e-5
    np.testing.assert_allclose(smooth(points, (0, 1)), difference, rtol=1e-5)
    with pytest.raises(ValueError, match="0 derivatives"):
        sb.TurningBands(sb.Power(1.0), 1.0)(points, (1, 0))
    outer = sb.TurningBands(sb.DeWijs(None), 1.0, 200, seed=0, radius=0.2)
    np.testing.assert_allclose(
        outer(points), sb.TurningBands(sb.DeWijs(0.2), 1.0, 200, seed=0)(points)
    )


@pytest.mark.parametrize(
    ("lag", "largest"), [(0.001, 9.11), (0.05, 2.07), (1.0, 2.26), (100.0, 13.6)]
)
def test_the_berry_esseen_bound_has_the_tabulated_maxima(lag, largest):
    alphas = [*np.arange(0.02, 2, 0.02), 2 / 3, 4 / 3]
    bounds = [sb.TurningBands(sb.Power(a, dim=1), 1.0, 1).berry_esseen_bound(lag) for a in alphas]
    assert max(bounds) / 0.7655 == pytest.approx(largest, rel=0.01)


def test_the_lines_needed_meet_the_tolerance():
    lines = sb.TurningBands(sb.Power(1.0), 2.0).lines_needed(0.2)
    field, rng = (
        sb.TurningBands(sb.Power(1.0), 2.0, lines, directions="random"),
        np.random.default_rng(0),
    )
    assert 0.19 < field.berry_esseen_bound() <= 0.2
    increments = [field.redrawn(rng)([[2.0, 0.0]])[0] / 2 for _ in range(500)]
    assert stats.kstest(increments, "norm").statistic < 0.2
