"""Simulated parameters are found again, and the methods agree."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import spartan_bayes as sb

pytestmark = pytest.mark.slow


def sample(kernel, count, noise_sd=0.1):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 100, (count, 2))
    z = sb.simulate(kernel, sites, rng) + rng.normal(0, noise_sd, count)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})


def assert_covers(fit, **truths):
    summary = fit.summary(prob=0.99)
    for name, truth in truths.items():
        assert summary.loc[name, "lower"] < truth < summary.loc[name, "upper"], summary


def test_eta1_of_minus_three_with_a_finite_band(quick_fit):
    data = sample(sb.Spartan(20.0, -3.0, 2.0, 0.3), 250)
    priors = {"xi": 2.0, "kc": dist.Uniform(0.2, 0.4)}
    fit = quick_fit("z ~ 1", data, field="spartan-band", priors=priors, draws=200)
    assert_covers(fit, eta0=20.0, eta1=-3.0, kc=0.3, noise_sd=0.1)
    assert fit.summary().loc["eta1", "median"] < -2


def test_bessel_lommel(quick_fit):
    kernel = sb.BesselLommel(0.1, 1.0, 4.0, 0.3)
    fit = quick_fit("z ~ 1", sample(kernel, 200, 0.02), field="bessel-lommel")
    assert_covers(fit, kc=0.3, sd=float(kernel.variance) ** 0.5, noise_sd=0.02)


def test_boltzmann_gibbs(quick_fit):
    fit = quick_fit("z ~ 1", sample(sb.BoltzmannGibbs(0.002, 0.2, eps=2.0), 250), field="bg")
    assert_covers(fit, alpha0=0.002, alpha1=0.2, eps=2.0)


def test_an_anisotropy_under_vecchia(quick_fit):
    stretch = sb.Anisotropy([3**0.5, 3**-0.5], 175.0)
    data = sample(sb.Spartan(10.0, 0.0, 4.0, anisotropy=stretch), 2500)
    fit = quick_fit("z ~ 1", data, field="spartan", anisotropy=True, method="auto", draws=60)
    assert (fit.info["solver"], fit.info["method"]) == ("vecchia", "laplace")
    assert "40 neighbours would change" in fit.info["approximation"]
    assert_covers(fit, anisotropy_ratio=3.0, anisotropy_angle=175.0, xi=4.0, eta1=0.0)
    assert fit.summary().loc["anisotropy_angle", "sd"] < 3


def test_svi_medians_lie_in_the_middle_half_of_nuts(quick_fit):
    data = sample(sb.Spartan(10.0, -1.5, 5.0), 130, 0.3)
    nuts, svi = (
        quick_fit("z ~ 1", data, field="spartan", method=m, draws=200) for m in ("nuts", "svi")
    )
    assert_covers(nuts, eta0=10.0, eta1=-1.5, xi=5.0, noise_sd=0.3)
    middle, medians = nuts.summary(prob=0.5), svi.summary()["median"]
    assert ((middle["lower"] < medians) & (medians < middle["upper"])).all()


def test_laplace_gives_the_quantiles_of_nuts_on_meuse(quick_fit, shared_data):
    options = {"data": shared_data / "meuse.csv", "field": "spartan", "draws": 400}
    nuts, laplace = (
        quick_fit("log(zinc) ~ sqrt(dist)", method=m, **options) for m in ("nuts", "laplace")
    )
    assert laplace.info["k_hat"] < 0.7
    for name in ("eta0", "eta1", "xi", "sd", "integral_range", "noise_sd"):
        quantiles = laplace.summary(prob=0.8).loc[name, ["lower", "median", "upper"]]
        shares = [float((nuts.idata["posterior"][name] < each).mean()) for each in quantiles]
        assert np.all(np.abs(np.array(shares) - [0.1, 0.5, 0.9]) < [0.045, 0.07, 0.045]), name
    assert 0.92 <= nuts.cross_validate().scores["coverage"] <= 0.98
