import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import pdist, squareform

import spartan_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore:The optimum lies")
RNG = np.random.default_rng(0)
SITES = RNG.uniform(0, 100, (150, 2))
DISTANCES = pdist(SITES)
TRUTH = 2 * np.exp(-squareform(DISTANCES) / 8) + 0.25 * np.eye(150)
VALUES = 5 + np.linalg.cholesky(TRUTH) @ RNG.normal(size=150)


def plain_objective(method, variance, scale, noise_sd):
    def gamma(r):
        return noise_sd**2 - variance * np.expm1(-r / scale)

    if method == "wls":
        bins = sb.empirical_variogram(SITES, VALUES, np.linspace(0, 30, 16))
        return bins["pairs"] @ (bins["gamma"] / gamma(bins["distance"]) - 1) ** 2
    if method == "composite":
        terms = np.log(gamma(DISTANCES)) / 2 + pdist(VALUES[:, None]) ** 2 / (4 * gamma(DISTANCES))
        return terms[DISTANCES <= 30].sum()
    matrix = variance * np.exp(-squareform(DISTANCES) / scale) + noise_sd**2 * np.eye(150)
    weights = np.linalg.solve(matrix, np.ones(150))
    return -stats.multivariate_normal(cov=matrix).logpdf(VALUES - weights @ VALUES / weights.sum())


@pytest.mark.parametrize("method", ["wls", "composite", "ml"])
def test_the_optimum_is_that_of_the_defining_formula(method):
    found = sb.estimate(SITES, VALUES, "exponential", method, None if method == "ml" else 30)
    ours = found.parameters[["variance", "scale", "noise_sd"]].to_numpy()
    assert found.objective == pytest.approx(plain_objective(method, *ours), rel=1e-6)
    assert found.objective_at(sb.Exponential(2, 8), 0.5) == pytest.approx(
        plain_objective(method, 2, 8, 0.5)
    )
    best = optimize.minimize(
        lambda p: plain_objective(method, *np.abs(p)), [2, 8, 0.5], method="Powell"
    )
    assert found.objective <= best.fun + 1e-6 * abs(best.fun)


@pytest.mark.parametrize("method", ["composite", "ml"])
def test_standard_errors_match_the_spread_of_estimates(method):
    rng, root = np.random.default_rng(1), np.linalg.cholesky(TRUTH)
    options = {"cutoff": 30 if method == "composite" else None, "fixed": {"noise_sd": 0.5}}
    fits = [
        sb.estimate(SITES, root @ rng.normal(size=150), "exponential", method, **options)
        for _ in range(50)
    ]
    spread = stats.iqr([fit.parameters[["sd", "scale"]] for fit in fits], axis=0, scale="normal")
    stated = np.nanmedian([fit.standard_errors[["sd", "scale"]] for fit in fits], axis=0)
    np.testing.assert_allclose(stated, spread, rtol=0.35)


def test_the_simulated_sandwich_agrees_with_the_exact_one(monkeypatch):
    exact, simulated = (
        sb.estimate(SITES, VALUES, "exponential", "composite", 20) for _ in range(2)
    )
    wanted = exact.standard_errors
    monkeypatch.setattr("spartan_bayes.classical.objectives._MOST_SITES_FOR_EXACT_SANDWICH", 10)
    np.testing.assert_allclose(simulated.standard_errors, wanted, rtol=0.2)


@pytest.mark.parametrize(
    ("field", "kernel", "method", "name"),
    [
        ("spartan", sb.Spartan(5.0, -1.7, 4.0), "composite", "xi"),
        ("bessel-lommel", sb.BesselLommel(0.01, 1.0, 3.0, 0.4), "wls", "kc"),
        ("power", sb.Power(1.2, 0.1), "ml", "alpha"),
    ],
)
def test_other_fields_are_recovered(field, kernel, method, name):
    sites = np.random.default_rng(2).uniform(0, 100, (400, 2))
    found = sb.estimate(sites, sb.simulate(kernel, sites, 0), field, method)
    assert getattr(found.kernel, name) == pytest.approx(getattr(kernel, name), rel=0.2)


def test_an_optimum_on_a_boundary_is_reported():
    with pytest.warns(sb.SpartanWarning, match="boundary of the search in scale"):
        found = sb.estimate(SITES, SITES[:, 0], "exponential", "composite")
    assert found.at_boundary == ("scale", "noise_sd") and np.isnan(found.standard_errors["scale"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": 1e-6}, "No pair"),
        ({"cutoff": 1e-6, "method": "composite"}, "No pair"),
        ({"bins": 2}, "for 4 parameters"),
        ({"fixed": {"xii": 1}}, "Did you mean 'xi'"),
        ({"method": "ml", "cutoff": 3}, "Drop cutoff"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sb.estimate(SITES, VALUES, **options)
