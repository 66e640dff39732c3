"""Our ESS, R-hat and Pareto smoothing, beside ArviZ's."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from spartan_bayes.inference.arviz_import import import_arviz
from spartan_bayes.inference.convergence import convergence
from spartan_bayes.inference.pareto import pareto_smooth

az = import_arviz()


@pytest.mark.parametrize("count", [4, 7, 10, 51, 400])
@pytest.mark.parametrize("memory", [-0.7, 0.0, 0.6, 0.99])
def test_ess_and_r_hat_equal_arviz(count, memory):
    white = np.random.default_rng(count).standard_t(3, (3, count, 6))
    draws = lfilter([1], [1, -memory], white, axis=1)
    draws[..., 0] = draws[..., 0].round()  # ties
    draws[0, :, 1] += 3
    data = xr.Dataset({"x": (("chain", "draw", "k"), draws)})
    expected = az.ess(data, method="bulk"), az.ess(data, method="tail", prob=0.05), az.rhat(data)
    np.testing.assert_allclose(convergence(draws), [each["x"] for each in expected], rtol=1e-9)


@pytest.mark.skipif(not hasattr(az, "psislw"), reason="needs ArviZ 0.x")
@pytest.mark.parametrize("count", [30, 101, 4000])
def test_pareto_smoothing_equals_arviz(count):
    rng = np.random.default_rng(count)
    rows = np.vstack([rng.normal(0, [[0.1], [1], [5]], (3, count)), np.log(rng.random(count))])
    for found, expected in zip(pareto_smooth(rows), az.psislw(rows.copy()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_k_hat_finds_a_known_tail(shape):
    log_weights = np.random.default_rng(0).exponential(shape, (20, 20_000))
    assert pareto_smooth(log_weights)[1].mean() == pytest.approx(shape, abs=0.05)
