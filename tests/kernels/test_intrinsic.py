import jax
import numpy as np
import pytest
from scipy import integrate, special

import spartan_bayes as sb
from tests.helpers import approx


@pytest.mark.parametrize(
    "kernel",
    [
        sb.Power(0.8, 2.0, dim=1),
        sb.Power(3.0, 2.0),
        sb.Spline(1, 2.0),
        sb.Spline(2, 2.0, dim=3),
        sb.DeWijs(0.3, 2.0, dim=1),
        sb.DeWijs(0.5, 2.0),
        sb.DeWijs(0.7, 2.0, dim=3),
        sb.DeWijs(0.3, 2.0, window="gaussian"),
    ],
    ids=repr,
)
def test_an_increment_has_the_variance_that_the_spectrum_gives(kernel):
    weights = np.polynomial.polynomial.polypow([1, -1], kernel.order + 1)
    lags = np.abs(np.subtract.outer(*[np.arange(len(weights))] * 2))
    pairs, d = np.outer(weights, weights).ravel(), kernel.dim
    k = np.append(
        np.geomspace(1e-9 ** (1 / (kernel.order + 1)), 1, 4000), np.arange(1.02, 4000, 0.02)
    )
    if d == 1:
        response = (2 * np.sin(k / 2)) ** (2 * kernel.order + 2)
    else:
        series = sum(
            (-(k**2) / 4) ** m * (pairs @ lags.ravel() ** (2.0 * m)) / special.poch(d / 2, m)
            / special.factorial(m)
            for m in range(kernel.order + 1, 16)
        )  # fmt: skip
        waves = special.hyp0f1(d / 2, -(np.outer(k, lags) ** 2) / 4) @ pairs
        response = np.where(k < 0.5, series, waves)
    shell = 2 * np.pi ** (d / 2) / special.gamma(d / 2) * k ** (d - 1) / (2 * np.pi) ** d
    wanted = integrate.simpson(shell * response * kernel.spectral_density(k), x=k)
    assert pairs @ kernel.covariance(lags).ravel() == approx(wanted, rel=1e-3)


def test_de_wijs_on_a_line_in_closed_form():
    def twice_integrated(u):
        return special.xlogy(u**2, np.abs(u)) / 2

    x = np.array([0.0, 0.01, 1.0, 1.9999, 2.0, 2.5, 30.0])
    wanted = 1.5 - (twice_integrated(x + 2) - 2 * twice_integrated(x) + twice_integrated(x - 2)) / 4
    np.testing.assert_allclose(sb.DeWijs(1.0, dim=1).covariance(x), wanted, atol=1e-9)


def test_discs_that_do_not_meet_see_the_bare_logarithm():
    r = np.array([0.6, 1.0, 50.0])
    np.testing.assert_allclose(sb.DeWijs(0.3).covariance(r), -np.log(r), atol=1e-9)
    assert jax.grad(sb.DeWijs(0.3).covariance)(0.6) == approx(-1 / 0.6, rel=1e-5)


def test_orders_and_signs():
    assert [sb.Power(alpha).order for alpha in (0.5, 2, 2.5, 4, 4.1)] == [0, 0, 1, 1, 2]
    assert sb.Power(2, 3.0).variogram(2.0) == 12
    assert sb.Power(4).covariance(2.0) == 16


def test_what_an_intrinsic_kernel_lacks():
    with pytest.raises(ValueError, match="no variance"):
        _ = sb.Power(1.0).variance
    with pytest.raises(ValueError, match="no variogram"):
        sb.Spline(1).variogram(1.0)
    with pytest.raises(ValueError, match="positive radius"):
        sb.krige(sb.DeWijs(0), np.eye(2), [1, 2], [[0, 0]])
