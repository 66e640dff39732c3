"""Many coefficients in bounded memory, and a limit on Pareto k that follows the draws."""

import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from spartan_bayes.inference import pareto
from spartan_bayes.model.engines import marginal

# ru_maxrss would start from the size of the process that runs the tests.
WIDE_FIT = """
import numpy as np, pandas as pd, spartan_bayes as sb
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.uniform(0, 100, (1200, 3)), columns=["x", "y", "z"])
data["plot"] = [f"p{row % 400}" for row in range(1200)]
priors = {"sd": 10.0, "scale": 20.0, "noise_sd": 20.0}
fit = sb.fit("z ~ plot", data, ["x", "y"], field="exponential", priors=priors, progress=False)
assert np.isfinite(fit.predict(pd.concat([data] * 4), draws=25)["sd"]).all()
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_factor_of_400_levels_fits_and_predicts_in_bounded_memory():
    done = subprocess.run([sys.executable, "-c", WIDE_FIT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) * 1024 < 1.5e9


def test_many_coefficients_agree_with_dense_algebra(quick_fit, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 3, (120, 3)), columns=["x", "y", "z"])
    data["plot"] = [f"p{row % 50:02}" for row in range(120)]
    priors = {"sd": 1.0, "scale": 1.0, "beta": dist.Normal(0.0, 2.0)}
    fit = quick_fit("z ~ 0 + plot", data, priors=priors, chains=1, draws=300)
    terms, z = np.eye(50)[np.arange(120) % 50], data["z"].to_numpy()
    signal = np.exp(-cdist(data[["x", "y"]], data[["x", "y"]])) + 4 * terms @ terms.T
    means, scores = [], []
    for noise_sd, beta in zip(fit._draws["noise_sd"], fit._draws["beta"], strict=True):
        inverse = np.linalg.inv(signal + noise_sd**2 * np.eye(120))
        root = np.linalg.cholesky(4 * np.eye(50) - 16 * terms.T @ inverse @ terms)
        scores.append(np.linalg.solve(root, beta - 4 * terms.T @ inverse @ z))
        means.append(signal @ inverse @ z)
    assert abs(np.mean(scores)) < 0.03 and np.std(scores) == pytest.approx(1, abs=0.03)
    monkeypatch.setattr(marginal, "_NUMBERS_A_TILE", 300 * 70)
    np.testing.assert_allclose(fit.predict(draws=300)["mean"], np.mean(means, axis=0), atol=1e-6)


@pytest.fixture
def k_hat_of_0_6(monkeypatch):
    smooth = pareto.pareto_smooth

    def stated(log_weights):
        smoothed, k_hat = smooth(log_weights)
        return smoothed, np.full_like(k_hat, 0.6)

    monkeypatch.setattr(pareto, "pareto_smooth", stated)


@pytest.mark.filterwarnings("ignore:Leave-one-out is unreliable")
@pytest.mark.parametrize(
    ("draws", "limit", "unreliable"), [(50, "0.41", 60), (200, "0.57", 60), (2400, "0.7", 0)]
)
def test_leave_one_out_judges_k_by_its_draws(
    soil, quick_fit, k_hat_of_0_6, draws, limit, unreliable
):
    priors = {"sd": 1.0, "scale": 20.0, "noise_sd": 0.3}
    fit = quick_fit("log(zinc) ~ 1", soil, priors=priors, chains=1, draws=draws)
    assert f"Pareto k above {limit} for {unreliable}." in repr(fit.loo())
    assert list(sb.compare([fit, fit])["unreliable"]) == [unreliable] * 2
    if unreliable:
        for check in (fit.loo, fit.cross_validate):
            with pytest.warns(sb.SpartanWarning, match=f"Pareto k above {limit}"):
                check()


def test_svi_judges_k_by_its_draws(soil, quick_fit, k_hat_of_0_6, monkeypatch):
    monkeypatch.setattr("spartan_bayes.inference.svi._CLOSE_ESS_SHARE", 1.0)
    options = {"priors": {"scale": 20.0, "noise_sd": 0.3}, "method": "svi", "warmup": 2}
    fit = quick_fit("log(zinc) ~ 1", soil, chains=1, draws=100, **options)
    assert "k-hat is 0.60 (above 0.5)" in " ".join(fit.warnings)


def test_importance_sampling_goes_on_until_its_draws_can_bear_its_k(soil, quick_fit, k_hat_of_0_6):
    from spartan_bayes.inference.density import MarginalDensity
    from spartan_bayes.inference.importance_weights import explore

    priors = {"scale": 20.0, "noise_sd": 0.3}
    density = MarginalDensity(quick_fit("log(zinc) ~ 1", soil, priors=priors)._model)
    found = explore(density, np.random.default_rng(0))[0].until(75, 0.7)
    assert found.is_reliable(75) and len(found.points) >= 10 ** (1 / (1 - 0.6))
