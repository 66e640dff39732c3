import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions.transforms import biject_to

import spartan_bayes as sb
from tests.helpers import approx

TRANSFORM = biject_to(sb.permissible)


def least_of_spectrum(eta1, xi, kc):
    u = np.linspace(0, kc * xi, 100_001)
    return np.min(1 + eta1 * u**2 + u**4)


@given(st.lists(st.floats(-2.5, 2.5), min_size=4, max_size=4))
def test_the_transform_is_valid_and_round_trips(x):
    y = TRANSFORM(np.array(x))
    assert sb.permissible(y) and least_of_spectrum(*np.asarray(y[1:])) > 0
    np.testing.assert_allclose(TRANSFORM.inv(y), x, atol=1e-9)
    wanted = np.linalg.slogdet(jax.jacfwd(TRANSFORM)(np.array(x)))[1]
    assert TRANSFORM.log_abs_det_jacobian(np.array(x), y) == approx(wanted, abs=1e-8)


@given(st.floats(-20, 3), st.floats(0.05, 2.0))
def test_it_reaches_every_valid_point_and_no_other(eta1, kc):
    y, least = np.array([1.0, eta1, 1.0, kc]), least_of_spectrum(eta1, 1.0, kc)
    if abs(least) > 1e-6:
        assert bool(sb.permissible(y)) == (least > 0)
    if least > 1e-6:
        np.testing.assert_allclose(TRANSFORM(TRANSFORM.inv(y)), y, atol=1e-9)


def test_the_edge():
    assert sb.eta1_lower_bound(3.0) == sb.eta1_lower_bound(3.0, 1.0) == -2
    assert sb.eta1_lower_bound(2.0, 0.618034 / 2) == approx(-3, abs=1e-6)
