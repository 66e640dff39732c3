"""Gaussian data on graphs and lattices."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import spartan_bayes as sb

# Two components with data, one without, and an island. Node 1 has two rows, and node 2 none.
GRAPH = sb.Graph.from_edges([(0, 1), (1, 2), (3, 4), (6, 7)], ids=range(8))
DATA = pd.DataFrame({"area": [4, 0, 1, 1, 3, 5], "y": [0.3, 1.0, 3.0, 2.2, -1.0, 0.7]})


def covariance_of(field):
    if field == "leroux":
        return np.linalg.inv(sb.Leroux(GRAPH, 2.0, 0.7).precision_matrix.toarray())
    besag = np.linalg.pinv(sb.Besag(GRAPH, 2.0, scaled=field == "bym2").precision_matrix.toarray())
    return besag if field == "besag" else 0.7 * besag + 0.3 * np.eye(8) / 2


@pytest.mark.parametrize("field", ["leroux", "besag", "bym2"])
def test_likelihood_prediction_and_loo_equal_dense_algebra(quick_fit, field):
    priors = {"tau": 2.0, "noise_sd": 0.5, "beta": 1.0} | ({} if field == "besag" else {"rho": 0.7})
    fit = quick_fit("y ~ 1", DATA, graph=GRAPH, id="area", field=field, priors=priors, draws=5)
    prior, rows, gaps = covariance_of(field), DATA["area"].to_numpy(), DATA["y"].to_numpy() - 1
    matrix = prior[np.ix_(rows, rows)] + 0.25 * np.eye(6)
    wanted = stats.multivariate_normal(cov=matrix).logpdf(gaps)
    assert fit.idata["sample_stats"]["lp"][0, 0] == pytest.approx(wanted, abs=1e-6)

    inverse, everywhere = np.linalg.inv(matrix), pd.DataFrame({"area": range(8)})
    found, posterior = (
        fit.predict(everywhere, noise=False),
        prior - prior[:, rows] @ inverse @ prior[rows],
    )
    np.testing.assert_allclose(found["mean"], 1 + prior[:, rows] @ inverse @ gaps, atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(posterior), atol=1e-6)
    loo = stats.norm.logpdf(inverse @ gaps / np.diag(inverse), 0, np.diag(inverse) ** -0.5)
    np.testing.assert_allclose(fit.loo().pointwise, loo, atol=1e-6)
    np.testing.assert_allclose(np.cov(fit.simulate(everywhere, 1500).T), posterior, atol=0.15)
    assert (field == "besag") == any("without neighbours" in note for note in fit.warnings)


def test_an_area_without_data_stays_in_the_graph(quick_fit):
    data = pd.DataFrame({"name": list("dcba"), "y": [-4, 3, np.nan, 1]})
    graph = sb.Graph.from_edges([("a", "b"), ("b", "c"), ("c", "d")])
    priors = {"tau": 2.0, "rho": 0.9, "noise_sd": 0.5, "beta": dist.Normal(0.0, 2.0)}
    fit = quick_fit("y ~ 1", data, graph=graph, id="name", priors=priors, draws=5)
    path = np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    prior, seen = np.linalg.inv(2 * (0.1 * np.eye(4) + 0.9 * path)) + 4, [0, 1, 3]
    weights = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.25 * np.eye(3))
    found = fit.predict(noise=False)
    assert list(found["name"].values) == list("dcba")
    np.testing.assert_allclose(found["mean"], weights @ [-4, 3, 1], atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(prior - weights @ prior[seen]), atol=1e-6)
    assert fit.idata["log_likelihood"]["y"].shape[-1] == 3
    with pytest.raises(ValueError, match="'z'"):
        sb.fit("y ~ 1", data.assign(name=list("dcbz")), graph=graph, id="name")


@pytest.mark.parametrize("field", ["bg-lattice", "spartan-lattice"])
def test_a_lattice_fills_its_gaps_as_dense_algebra_would(quick_fit, field):
    values = np.random.default_rng(0).normal(size=(4, 6))
    values[1, 2:4] = np.nan
    raster = xr.DataArray(values, {"y": [9.0, 6, 3, 0], "x": 2.0 * np.arange(6)}, name="z")
    own = (
        {"alpha0": 0.1, "alpha1": 2.0}
        if field == "bg-lattice"
        else {"eta0": 3.0, "eta1": -1.0, "xi": 4.0}
    )
    fit = quick_fit("z ~ 1", raster, None, field=field, priors=own | {"noise_sd": 0.2, "beta": 0.0})
    lattice = sb.BoltzmannGibbsLattice if field == "bg-lattice" else sb.SpartanLattice
    weights = np.isfinite(values).ravel() / 0.04
    precision = lattice((4, 6), **own, spacing=(3, 2)).precision_matrix.toarray() + np.diag(weights)
    found = fit.predict(noise=False)
    mean = np.linalg.solve(precision, weights * np.nan_to_num(values).ravel())
    np.testing.assert_allclose(found["mean"].values.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(
        found["sd"].values.ravel() ** 2, np.diag(np.linalg.inv(precision)), 1e-6
    )
    with pytest.raises(ValueError, match="outside the fitted lattice"):
        fit.predict([[100.0, 0.0]])


@pytest.mark.slow
def test_a_spartan_lattice_is_recovered(quick_fit):
    field = np.asarray(sb.SpartanLattice((36, 30), 5.0, -1.2, 2.0).sample(jax.random.key(0)))
    rng = np.random.default_rng(0)
    data = pd.DataFrame(sb.Grid(field.shape).points, columns=["x", "y"])
    data = data.assign(z=field.ravel() + rng.normal(0, 0.2, field.size)).sample(800, random_state=0)
    summary = quick_fit("z ~ 1", data, field="spartan-lattice").summary(prob=0.99)
    for name, truth in {"eta0": 5.0, "eta1": -1.2, "xi": 2.0, "noise_sd": 0.2}.items():
        assert summary.loc[name, "lower"] < truth < summary.loc[name, "upper"]


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.99, None])
def test_no_divergences_with_strong_dependence_or_none(quick_fit, square_graph, rho):
    graph, y = square_graph(10), np.random.default_rng(0).normal(size=100)
    y = y if rho is None else np.asarray(sb.Leroux(graph, 1.0, rho).sample(jax.random.key(0)))
    fit = quick_fit("y ~ 1", {"y": y}, graph=graph)
    assert not fit.idata["sample_stats"]["diverging"].any() and fit.summary()["r_hat"].max() < 1.01


@pytest.mark.slow
def test_glasgow_matches_carbayes(quick_fit, shared_data):
    data = pd.read_csv(shared_data / "glasgow_prices.csv")
    graph = sb.Graph.from_edges(pd.read_csv(shared_data / "glasgow_edges.csv"))
    root = dist.transforms.PowerTransform(0.5)
    priors = {
        "noise_sd": dist.TransformedDistribution(dist.InverseGamma(1.0, 0.01), root),
        "tau": dist.Gamma(1.0, 0.01),
        "beta": dist.Normal(0, 1e5**0.5),
    }
    formula = "log(price) ~ crime + rooms + sales + driveshop + type"
    fit = quick_fit(formula, data, graph=graph, id="IZ", priors=priors)
    posterior = fit.idata["posterior"]
    # Exact quantiles at 2.5%, 50% and 97.5%: each should have that share of the draws below it.
    for draws, quantiles in (
        (posterior["noise_sd"] ** 2, [0.0120, 0.0227, 0.0329]),
        (1 / posterior["tau"], [0.0237, 0.0509, 0.0962]),
        (posterior["rho"], [0.766, 0.950, 0.996]),
    ):
        shares = np.array([float((draws < each).mean()) for each in quantiles])
        assert np.all(np.abs(shares - [0.025, 0.5, 0.975]) < [0.017, 0.05, 0.017])
    terms = ["rooms", "type[T.flat]", "type[T.semi]", "type[T.terrace]"]
    beta = posterior["beta"].sel(term=terms).mean(["chain", "draw"])
    np.testing.assert_allclose(beta, [0.2337, -0.2944, -0.1716, -0.3237], atol=0.005)
