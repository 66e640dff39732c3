import numpy as np
import pytest
from scipy.stats import multivariate_normal

from spartan_bayes.solvers.trend import Trend

rng = np.random.default_rng(0)
POINTS = rng.uniform(size=12)
FULL = np.exp(-np.abs(POINTS[:, None] - POINTS) / 0.3) + 0.1 * np.eye(12)
TERMS = np.column_stack([np.ones(12), rng.normal(size=12)])
TREND = Trend.of(np.array([1.0, -2.0]), np.array([[2.0, 0.3], [0.3, 0.5]]))
MEAN, COVARIANCE = TERMS @ TREND.mean, FULL + TERMS @ np.linalg.inv(TREND.precision) @ TERMS.T
Y = rng.multivariate_normal(MEAN, COVARIANCE)
COLUMNS = np.column_stack([Y, TERMS])


def conditional(index):
    rest = np.arange(12) != index
    weights = np.linalg.solve(COVARIANCE[np.ix_(rest, rest)], COVARIANCE[rest, index])
    mean = MEAN[index] + weights @ (Y - MEAN)[rest]
    return mean, COVARIANCE[index, index] - weights @ COVARIANCE[rest, index]


def test_the_likelihood_is_that_of_the_joint_normal():
    gram = COLUMNS.T @ np.linalg.solve(FULL, COLUMNS)
    found = TREND.log_likelihood(np.linalg.slogdet(FULL)[1], gram, 12)
    assert found == pytest.approx(multivariate_normal(MEAN, COVARIANCE).logpdf(Y))


def test_leave_one_out_is_the_conditional_normal():
    inverse = np.linalg.inv(FULL)
    error, variance = TREND.leave_one_out(COLUMNS, inverse @ COLUMNS, np.diag(inverse))
    np.testing.assert_allclose(
        np.column_stack([Y - error, variance]), [conditional(i) for i in range(12)]
    )


def test_kriging_is_the_conditional_normal():
    solved, weights = (np.linalg.solve(FULL[1:, 1:], b) for b in (COLUMNS[1:], FULL[1:, :1]))
    found = TREND.krige(
        COLUMNS[1:].T @ solved,
        weights.T @ COLUMNS[1:],
        FULL[0, 0] - FULL[0, 1:] @ weights,
        TERMS[:1],
    )
    np.testing.assert_allclose(np.ravel(found), conditional(0))
