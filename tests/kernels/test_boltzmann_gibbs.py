import numpy as np
import pytest
from scipy import special

import spartan_bayes as sb
from tests.helpers import approx


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_bare_kernel_has_values_but_no_variance(dim):
    kernel, nu = sb.BoltzmannGibbs(0.5, 2.0, dim=dim), dim / 2 - 1
    wanted = special.kv(nu, 0.75) / ((2 * np.pi) ** (dim / 2) * 2.0 * 3.0**nu)
    assert kernel.covariance(1.5) == approx(wanted, rel=1e-12)
    assert kernel.variance == np.inf
    with pytest.raises(ValueError, match="eps or kc"):
        sb.GaussianProcess(kernel, np.eye(dim))


@pytest.mark.parametrize(("dim", "product"), [(2, 1.122919), (3, np.pi / 2), (4, 2.0)])
def test_matching_the_variance(dim, product):
    shifted = sb.BoltzmannGibbs(1.0, 1.0, eps=1e-4, dim=dim)
    cut = shifted.with_cutoff()
    assert cut.eps is None and cut.kc * 1e-4 == approx(product, rel=1e-4)
    assert cut.with_shift().eps == approx(1e-4, rel=1e-9)


@pytest.mark.parametrize(("shift", "product"), [(1e-3, 2.830), (1e-2, 2.949), (0.1, 3.297)])
def test_matching_the_variogram(shift, product):
    cut = sb.BoltzmannGibbs(1.0, 4.0, eps=2 * shift).with_cutoff("variogram")
    assert cut.kc * 2 * shift == approx(product, abs=1e-3)
    assert cut.with_shift("variogram").eps == approx(2 * shift, rel=1e-8)
