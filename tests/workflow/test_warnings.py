"""A fit says when its sampler or its approximations cannot be trusted, and only then."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb

rng = np.random.default_rng(0)
SITES = rng.uniform(0, 10, (20, 2))
DATA = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "z": rng.normal(size=20)})
KNOWN_FIELD = {"sd": 1.0, "scale": 2.0, "beta": 0.0}


def fit_and_warnings(phrase, formula="z ~ 1", data=DATA, **options):
    """A fit, and its warnings that hold `phrase`. Each must be both given and recorded."""
    options = {"field": "exponential", "seed": 0, "progress": False} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sb.fit(formula, data, ("x", "y"), **options)
    given = [str(each.message) for each in caught if each.category is sb.SpartanWarning]
    found = [message for message in given if phrase in message]
    assert found == [message for message in fit.warnings if phrase in message]
    return fit, found


def test_divergences_are_counted_and_the_remedy_removes_them():
    options = {"method": "nuts", "chains": 2, "warmup": 100, "draws": 100}
    options["priors"] = {"scale": 2.0, "beta": 0.0}
    fit, (message,) = fit_and_warnings("diverged", target_accept=0.2, **options)
    assert message.startswith(f"{int(fit.idata['sample_stats']['diverging'].sum())} of 200 draws")
    assert "target_accept=0.995" in message
    assert fit_and_warnings("diverged", target_accept=0.995, **options)[1] == []


def test_leave_one_out_names_the_row_that_the_fit_leans_on(quick_fit):
    data = DATA.copy()
    data.loc[2, "z"] = np.nan  # so that a row's number is not its place among the fitted ones
    with warnings.catch_warnings():
        warnings.simplefilter("error", sb.SpartanWarning)
        assert quick_fit("z ~ 1", data, priors=KNOWN_FIELD, draws=400).loo().pareto_k.max() < 0.6
    data.loc[7, "z"] = 30.0
    fit = quick_fit("z ~ 1", data, priors=KNOWN_FIELD)
    for method in (fit.loo, fit.cross_validate):
        with pytest.warns(sb.SpartanWarning, match=r"Pareto k.* row 7\b"):
            method()


@pytest.mark.parametrize(("method", "phrase"), [("laplace", "could not fit"), ("svi", "is rough")])
def test_an_approximation_says_when_the_posterior_is_far_from_gaussian(method, phrase):
    """Sharp priors with heavy tails, on coefficients of which the data say little."""
    covariates = pd.DataFrame(np.random.default_rng(1).normal(size=(20, 15))).add_prefix("w")
    problem = phrase, "z ~ " + " + ".join(covariates), DATA.join(covariates)
    options = {"method": method, "warmup": 30, "draws": 250}
    priors = KNOWN_FIELD | {"noise_sd": 30.0, "beta": dist.StudentT(0.3, 0.0, 0.001)}
    fit, (message,) = fit_and_warnings(*problem, priors=priors, **options)
    k_hat = fit.idata["posterior"].attrs["k_hat"]
    assert k_hat > 0.7 and f"k-hat is {k_hat:.2f}" in message and "method='nuts'" in message
    priors = KNOWN_FIELD | {"noise_sd": dist.LogNormal(0.0, 0.1)}
    assert fit_and_warnings(phrase, priors=priors, **options)[1] == []


def fast_waves(kc):
    """Options for a fit to sites in close pairs, whose differences magnify a table's error.

    Also the exact log likelihood: so short an xi makes the spectrum flat, and the correlation
    2 J1(kc r) / (kc r).
    """
    sites = np.vstack([SITES[:10], SITES[:10] + 0.01 / kc])
    phase = np.maximum(kc * cdist(sites, sites), 1e-30)
    covariance = 2 * special.j1(phase) / phase + 1e-6 * np.eye(20)
    z = np.linalg.cholesky(covariance) @ DATA["z"].to_numpy()
    options = {"data": {"x": sites[:, 0], "y": sites[:, 1], "z": z}, "field": "bessel-lommel"}
    priors = {"sd": 1.0, "eta1": 0.0, "xi": 1e-9, "kc": kc, "noise_sd": 1e-3, "beta": 0.0}
    exact = stats.multivariate_normal(cov=covariance).logpdf(z)
    return options | {"priors": priors, "draws": 2}, exact


def test_a_table_that_is_too_coarse_is_refined_until_the_likelihood_is_right(capsys):
    options, exact = fast_waves(1000.0)
    fit, found = fit_and_warnings("tabulate", progress=True, **options)
    assert capsys.readouterr().err.count("Fitting again") == 1 and found == []
    assert float(fit.idata["sample_stats"]["lp"][0, 0]) == pytest.approx(exact, abs=1e-4)


def test_waves_too_fast_for_any_table_get_a_warning():
    (message,) = fit_and_warnings("too fast to tabulate", **fast_waves(1e4)[0])[1]
    assert "kc" in message
