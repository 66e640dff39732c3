import numpy as np
import pytest

from spartan_bayes.solvers.native import padded


@pytest.mark.parametrize(("size", "count", "noise"), [(1, 1, 1), (17, 16, 0.1), (50, 37, 1e-9)])
def test_a_sweep_conditions_as_a_cholesky_factor_does(size, count, noise):
    rng = np.random.default_rng(size)
    x, pivots = rng.random(size), np.sort(rng.permutation(size)[:count])
    given = np.exp(-((x[:, None] - x) ** 2)) + noise * np.eye(size)
    matrix, rest = padded.zeros(size, size), np.setdiff1d(range(size), pivots)
    matrix[:size, :size] = given
    root = np.linalg.cholesky(given[np.ix_(pivots, pivots)])
    assert padded.sweep_out(matrix, pivots) == pytest.approx(2 * np.log(root.diagonal()).sum())
    white = np.linalg.solve(root, given[np.ix_(pivots, rest)])
    left = given[np.ix_(rest, rest)] - white.T @ white
    np.testing.assert_allclose(matrix[np.ix_(rest, rest)], left, atol=1e-5 * noise)
    inverse = np.linalg.inv(root).T @ np.linalg.inv(root)
    np.testing.assert_allclose(-matrix[np.ix_(pivots, pivots)], inverse, atol=1e-5 / noise)


def test_a_sweep_of_what_is_no_covariance_fails():
    assert np.isnan(padded.sweep_out(padded.zeros(3, 3), np.arange(3)))
