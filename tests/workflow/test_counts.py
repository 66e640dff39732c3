import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import spartan_bayes as sb

GRAPH = sb.Graph.from_edges([(0, 1), (1, 2), (2, 3)])
DATA = pd.DataFrame({"x": [0.0, 1, 2, 4], "cases": [0, 2, 9, np.nan], "n": [6, 8, 12, 10]})
DRAWS = 400_000


def distribution(family, eta, concentration):
    n = DATA["n"].to_numpy()
    if family == "binomial":
        return stats.binom(n, special.expit(eta))
    if family == "poisson":
        return stats.poisson(n * np.exp(eta))
    return stats.nbinom(concentration, concentration / (concentration + n * np.exp(eta)))


def prior_sample(field, rng):
    """The sd, and the linear predictor, under the priors of the test below."""
    if field == "exponential":
        unit = np.exp(-np.abs(np.subtract.outer(*[DATA["x"].to_numpy()] * 2)) / 2)
    elif field == "leroux":
        unit = np.linalg.inv(sb.Leroux(GRAPH, 1.0, 0.8).precision_matrix.toarray())
        unit /= np.trace(unit - unit.mean()) / 3
    else:
        besag = np.linalg.pinv(sb.Besag(GRAPH, 1.0, scaled=True).precision_matrix.toarray())
        unit = 0.8 * besag + 0.2 * np.eye(4)
    sd = np.abs(rng.normal(size=(DRAWS, 1)))
    return sd[:, 0], rng.normal(-1, 1, (DRAWS, 1)) + sd * rng.multivariate_normal(
        np.zeros(4), unit, DRAWS
    )


@pytest.mark.parametrize(
    ("field", "family", "method"),
    [
        ("leroux", "poisson", "auto"),
        pytest.param("bym2", "negative-binomial", "auto", marks=pytest.mark.slow),
        pytest.param("exponential", "binomial", "auto", marks=pytest.mark.slow),
        pytest.param("bym2", "poisson", "nuts", marks=pytest.mark.slow),
    ],
)
def test_the_posterior_equals_weighted_prior_draws(quick_fit, field, family, method):
    priors = {"sd": dist.HalfNormal(1.0), "beta": dist.Normal(-1, 1)}
    priors |= {"scale": 2.0} if field == "exponential" else {"rho": 0.8}
    priors |= {"concentration": dist.LogNormal(1, 1)} if family == "negative-binomial" else {}
    options = {"coords": "x"} if field == "exponential" else {"graph": GRAPH}
    options |= {"trials" if family == "binomial" else "exposure": "n", "priors": priors}
    options |= {"seed": 1} if field == "exponential" else {}
    fit = quick_fit("cases ~ 1", DATA, field=field, family=family, method=method, **options)

    rng = np.random.default_rng(0)
    sd, eta = prior_sample(field, rng)
    counts = distribution(family, eta, rng.lognormal(1, 1, (DRAWS, 1)))
    terms = counts.pmf(DATA["cases"].fillna(0).to_numpy())[:, :3]
    weights = terms.prod(axis=1) / terms.prod(axis=1).sum()
    assert fit.summary().loc["sd", "mean"] == pytest.approx(weights @ sd, abs=0.05)

    found = fit.predict(exceed=0.4, prob=0.8, draws=2400)
    name, rate = (
        ("prevalence", special.expit(eta))
        if family == "binomial"
        else ("relative_risk", np.exp(eta))
    )
    np.testing.assert_allclose(found["exceedance"], weights @ (rate > 0.4), atol=0.05)
    np.testing.assert_allclose(weights @ (rate < found[f"{name}_upper"].values), 0.9, atol=0.035)
    assert np.all(weights @ counts.cdf(found["upper"].values) > 0.87)
    assert np.all(weights @ counts.cdf(found["upper"].values - 1) < 0.93)
    loo = [np.log(terms.prod(1).sum() / np.delete(terms, i, 1).prod(1).sum()) for i in range(3)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Pareto k")
        found = fit.loo()
    # The fit leans on the count of 9, so its importance weights have a heavy tail (k near 0.7),
    # and its term converges slowly, from above. On points it is off by 0.1 to 0.4, by the seed.
    assert np.all(np.abs(found.pointwise - loo) < [0.08, 0.08, 0.25])
    assert found.pareto_k.argmax() == 2


def test_each_draws_leave_one_out_term_is_that_of_dense_algebra(quick_fit):
    priors = {"sd": 1.2, "scale": 2.0, "beta": dist.Normal(-1, 1)}
    options = {"family": "binomial", "trials": "n", "chains": 1, "warmup": 5, "draws": 4}
    idata = quick_fit("cases ~ 1", DATA, "x", field="exponential", priors=priors, **options).idata
    eta = idata["posterior"]["beta"].values[0] + idata["posterior"]["field"].values[0]
    x, y, n = DATA[:3].to_numpy().T
    precision = np.linalg.inv(1 + 1.44 * np.exp(-np.abs(x[:, None] - x) / 2))
    mean, sd = eta - (eta + 1) @ precision / precision.diagonal(), precision.diagonal() ** -0.5
    z = np.linspace(-8, 8, 801)[:, None, None]
    terms = stats.binom.pmf(y, n, special.expit(mean + sd * z)) * stats.norm.pdf(z) * 0.02
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0], np.log(terms.sum(0)), atol=1e-4)


@pytest.mark.slow
def test_counts_on_a_lattice_by_svi_are_close_to_the_sampler(quick_fit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(sb.Grid((8, 7)).points, columns=["x", "y"])
    data["cases"] = rng.poisson(np.exp(2 + np.sin(data["x"] / 2) * np.cos(data["y"] / 3)))
    options = {"field": "bg-lattice", "family": "poisson", "draws": 200, "warmup": 100}
    exact, rough = (
        quick_fit("cases ~ 1", data, method=m, **options).predict() for m in ("auto", "svi")
    )
    assert np.abs((rough - exact)["relative_risk"] / exact["relative_risk_sd"]).max() < 0.4


def test_polygons_give_a_graph_a_choropleth_and_a_geopackage(quick_fit, tmp_path):
    import geopandas
    import shapely

    boxes = [shapely.box(i, j, i + 1, j + 1) for i in range(3) for j in range(3)]
    data = geopandas.GeoDataFrame(
        {"code": list("ihgfedcba"), "cases": range(9)}, geometry=boxes, crs=3857
    )
    fit = quick_fit("cases ~ 1", data, None, id="code", family="poisson", warmup=30, draws=30)
    result = fit.predict(exceed=3)
    assert len(fit.plot_map(result)[2].collections[0].get_paths()) == 9
    plt.close("all")
    fit.save(tmp_path / "fit.nc")
    sb.write_map(sb.load(tmp_path / "fit.nc").predict(exceed=3), tmp_path / "map.gpkg")
    written = geopandas.read_file(tmp_path / "map.gpkg")
    assert written.crs == data.crs and written.geometry.geom_equals(data.geometry).all()
    np.testing.assert_allclose(written["relative_risk"], result["relative_risk"])
    assert list(written["code"]) == list(data["code"])
    assert fit.predict(clip=shapely.box(0, 0, 1, 3))["mean"].notnull().sum() == 3
    assert fit.simulate(draws=3, noise=True).shape == fit.replicate(3).shape == (3, 9)
    assert "zeros" in fit.check(20).index

    each = fit.cross_validate().pointwise
    residuals = stats.zscore(((each["observed"] - each["mean"]) / each["sd"]).to_numpy())
    touching = [(i, j) for i in range(9) for j in range(9) if boxes[i].touches(boxes[j])]
    wanted = np.mean([residuals[i] * residuals[j] for i, j in touching])
    assert fit.morans_i()[["morans_i", "expected"]].tolist() == pytest.approx([wanted, -1 / 8])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"cases": [0, -1, 2, 3]}, {}, "negative in row 1"),
        ({"cases": [0, 1, 2.5, 3]}, {}, "not a whole number in row 2"),
        ({"n": [1, 0, 1, 1]}, {}, "zero exposure in row 1"),
        ({"n": [-1, 1, 1, 1]}, {}, "negative.* in row 0"),
        ({"n": 5}, {"family": "binomial", "trials": "n", "exposure": None}, "than trials in row 2"),
        ({"cases": 0}, {}, "zero in every row"),
        ({}, {"method": "hmc"}, "for Gaussian data"),
        ({}, {"anisotropy": True}, "on points"),
    ],
)
def test_bad_counts(change, options, message):
    arguments = {"graph": GRAPH, "family": "poisson", "exposure": "n"} | options
    with pytest.raises(ValueError, match=message):
        sb.fit("cases ~ 1", DATA.assign(**change), **arguments)
