"""The nested Laplace engine, against integrals on a grid and against the exact sampler."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from benchmarks.responses import gaps_between, survey
from spartan_bayes.inference import nested
from spartan_bayes.inference.posterior import density_of
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.engines.table import nested_by

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
QUIET = {"seed": 0, "progress": False}


def model_of(formula, data, method="auto", **options):
    options = {"coords": ["x", "y"], "field": "exponential", **options}
    return build_model(as_inputs(formula, data, nested=nested_by(method), **options))


@pytest.fixture(scope="module")
def counts():
    return survey("poisson", 150)[0].assign(g=np.arange(150) % 70)


@pytest.fixture(scope="module")
def fit(counts):
    """By Vecchia's prior, with a group too large to be columns."""
    options = {"family": "poisson", "field": "exponential", "solver": "vecchia", "draws": 100}
    return sb.fit("z ~ w + (1 | g)", counts, ["x", "y"], priors={"sd_g": 0.3}, **options, **QUIET)


def test_it_says_that_it_is_an_approximation_and_how_good(fit):
    assert fit.info["method"] == "laplace" and 0 < fit.info["surrogate_error"] < 0.3
    assert "expectation propagation" in repr(fit) and "log density within" in repr(fit)
    assert not fit.warnings


def test_a_saved_fit_has_no_draws_of_the_field_and_gives_the_same_results(fit, counts, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf") as saved:
        assert "field" not in saved
    xr.testing.assert_identical(loaded.predict(counts[:9]), fit.predict(counts[:9]))
    xr.testing.assert_identical(loaded.idata["posterior"]["field"], fit.idata["posterior"]["field"])


def test_draws_of_the_effects_agree_with_the_predictions(fit, counts):
    draws = fit.idata["posterior"]
    beta, field, levels = (
        draws[name].to_numpy().reshape(400, -1) for name in ("beta", "field", "effect_g")
    )
    eta = beta[:, :1] + beta[:, 1:] * counts["w"].to_numpy() + field + levels[:, counts["g"]]
    found = fit.predict()
    sd = np.log(found["relative_risk_upper"] / found["relative_risk_lower"]).to_numpy() / 3.92
    for each in (eta, np.log(fit.simulate(draws=100).to_numpy())):
        gaps = (each.mean(axis=0) - np.log(found["relative_risk_median"].to_numpy())) / sd
        assert np.std(gaps) < 1.5 / len(each) ** 0.5
        assert np.mean(each.std(axis=0) / sd) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("name", "count", "method", "options", "is_nested"),
    [
        ("poisson", 90, "auto", {}, False),
        ("poisson", 110, "auto", {}, True),
        ("poisson", 110, "gibbs", {}, False),
        ("poisson", 110, "auto", {"field": "none"}, False),
        ("poisson", 110, "auto", {"field": "bessel-lommel"}, False),
        ("censored", 150, "auto", {}, False),
        ("censored", 300, "auto", {}, True),
        ("censored", 300, "auto", {"field": "power"}, False),
        ("censored", 300, "auto", {"varying_sd": True}, False),
        ("censored", 300, "laplace", {"censored": None}, False),
    ],
)
def test_the_engine_suits_the_size(name, count, method, options, is_nested):
    data, own = survey(name, count)
    assert model_of("z ~ 1", data, method, **own | options).spec.nested is is_nested


def test_what_it_cannot_do_is_refused():
    data, options = survey("censored", 30)
    with pytest.raises(ValueError, match="cannot take method='laplace'"):
        model_of("z ~ 1", data, "laplace", field="power", **options)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_a_groups_sd_has_the_posterior_of_its_integral(family, rows):
    """Few outcomes for each effect, with a large sd, are where Laplace's method is most biased."""
    rng, level = np.random.default_rng(0), np.arange(rows * 1000) % 1000
    law = {
        "poisson": lambda eta: stats.poisson(np.exp(eta)),
        "bernoulli": lambda eta: stats.bernoulli(special.expit(eta)),
    }[family]
    y = law(rng.normal(-1, 2, 1000)[level]).rvs(random_state=rng)
    priors = {"beta": -1.0, "sd_g": dist.LogNormal(0.0, 1.0)}
    options = {"field": "none", "family": family, "priors": priors, "method": "laplace", **QUIET}
    found = np.log(
        sb.fit("z ~ (1 | g)", {"z": y, "g": level}, **options).idata["posterior"]["sd_g"]
    )
    grid, logs = np.linspace(-25, 25, 1001), np.linspace(-0.5, 1.7, 400)
    terms = np.exp(law(grid[:, None] - 1).logpmf(y).reshape(-1, rows, 1000).sum(axis=1))
    evidence = np.log(stats.norm.pdf(grid, 0, np.exp(logs)[:, None]) @ terms).sum(axis=1)
    weights = special.softmax(evidence + stats.norm.logpdf(logs))
    sd = np.sqrt(weights @ (logs - weights @ logs) ** 2)
    assert float(found.mean()) == pytest.approx(weights @ logs, abs=0.15 * sd)
    assert float(found.std()) == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("name", ["bernoulli", "tweedie", "censored"])
def test_the_gradient_is_that_of_the_potential(name):
    data, options = survey(name, 60)
    density = density_of(model_of("z ~ w", data, "laplace", **options))
    z = np.random.default_rng(0).normal(0, 0.5, density.size)
    slopes = [
        np.subtract(*(density.solve(z + k * step, None, 1e-12).point.potential for k in (1, -1)))
        for step in 1e-3 * np.eye(len(z))
    ]
    np.testing.assert_allclose(density.at(z).gradient, np.divide(slopes, 2e-3), atol=0.02)


def test_a_category_of_zeros_has_its_skewed_posterior(tmp_path):
    """A Gaussian one would make its mean far too large."""
    data = pd.DataFrame({"kind": ["a", "b"] * 30, "z": [2, 0, 1, 0, 4, 0] * 10})
    options = {"field": "none", "family": "poisson", "priors": {"beta": dist.Normal(0.0, 5.0)}}
    fit = sb.fit("z ~ 0 + kind", data, method="laplace", **options, **QUIET)
    fit.save(tmp_path / "fit.nc")
    found = sb.load(tmp_path / "fit.nc").predict({"kind": ["b"]})
    grid = np.linspace(-30, 3, 5000)
    weights = stats.norm.pdf(grid, 0, 5) * np.exp(-30 * np.exp(grid))
    levels = np.cumsum(weights := weights / weights.sum())
    assert found["relative_risk"].item() == pytest.approx(weights @ np.exp(grid), rel=0.3)
    expected = np.interp([0.5, 0.025, 0.975], levels, grid)
    summary = fit.summary().loc["beta[kind[b]]", ["median", "lower", "upper"]]
    np.testing.assert_allclose(summary, expected, rtol=0.07)
    assert fit.cross_validate().pointwise["mean"][1::2].max() < 0.02


def test_a_mean_that_the_skew_spoils_gets_a_warning():
    data = {"z": np.repeat([0, 0, 0, 0, 1], 80), "g": np.arange(400) // 5}
    options = {"field": "none", "family": "poisson", "method": "laplace", "draws": 50}
    fit = sb.fit("z ~ (1 | g)", data, priors={"sd_g": 9.0, "beta": -3.0}, **options, **QUIET)
    assert any("too high" in each and "method='gibbs'" in each for each in fit.warnings)


def test_censored_values_follow_their_truncated_law():
    data = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": 0.0, "z": [0.5, "<0", 1.0, -0.4]})
    priors = {"sd": 1.0, "scale": 2.0, "noise_sd": 0.3, "beta": 0.0}
    fit = sb.fit(
        "z ~ 1", data, ["x", "y"], field="exponential", priors=priors, method="laplace", **QUIET
    )
    matrix = np.exp(-cdist(data[["x"]], data[["x"]]) / 2) + 0.09 * np.eye(4)
    row = np.linalg.inv(matrix)[1]
    mean, sd = -row @ [0.5, 0, 1.0, -0.4] / row[1], row[1] ** -0.5
    hidden = fit.idata["posterior"]["censored_value"].to_numpy().ravel()
    assert stats.kstest(hidden, stats.truncnorm(-np.inf, -mean / sd, mean, sd).cdf).pvalue > 0.001
    assert fit.loo().pointwise[1] == pytest.approx(stats.norm.logcdf(0, mean, sd), abs=1e-3)


def test_a_surrogate_that_misses_the_posterior_gets_a_warning(monkeypatch, counts):
    fitted = nested.fit_surrogate

    def shifted(*arguments):
        found = fitted(*arguments)
        frame = found.surrogate.frame
        frame = frame._replace(centre=frame.centre + 2 * frame.root[:, 0])
        return found._replace(surrogate=dataclasses.replace(found.surrogate, frame=frame))

    monkeypatch.setattr(nested, "fit_surrogate", shifted)
    options = {"field": "none", "family": "poisson", "method": "laplace", "draws": 50}
    fit = sb.fit("z ~ (1 | g)", counts, **options, **QUIET)
    assert any("could not follow" in each for each in fit.warnings)


@pytest.mark.parametrize("method", ["gibbs", "laplace"])
def test_a_measurement_that_is_listed_twice_is_named(method):
    data = survey("tweedie", 40)[0]
    rows = [data["z"].idxmin(), data["z"].nlargest(5).index[-1]]
    twice = pd.concat([data, data.loc[rows]], ignore_index=True)
    (notice,) = model_of("z ~ 1", twice, method, family="tweedie").notices
    assert notice.startswith(f"Row 41 repeats row {rows[1]} ")


def test_refits_and_numpyro_may_take_the_other_engine(counts):
    options = {"field": "none", "family": "poisson", "chains": 1, "draws": 100, **QUIET}
    fit = sb.fit("z ~ w", counts, method="laplace", **options)
    quick, exact = (fit.cross_validate("kfold", 2, method=m).scores for m in (None, "metropolis"))
    assert quick["rmse"] == pytest.approx(exact["rmse"], rel=0.01)
    draws = {"effects_base": np.random.default_rng(0).normal(size=(200, 2))}
    found = fit.numpyro_model().as_fit(draws).summary()["mean"]
    np.testing.assert_allclose(found, fit.summary()["mean"], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("poisson", "z ~ w", {"solver": "vecchia"}),
        ("bernoulli", "z ~ s(w, k=6)", {"field": "bym2"}),
        ("gamma", "z ~ vary(w)", {"field": "bg-lattice"}),
        ("censored", "z ~ w", {"warp": True}),
    ],
)
def test_it_agrees_with_the_exact_sampler(name, formula, options, square_graph):
    data, own = survey(name, 81)
    options = {"coords": ["x", "y"], "field": "exponential", **options, **own, **QUIET}
    if options["field"] != "exponential":
        data[["x", "y"]] = sb.Grid((9, 9)).points
    if options["field"] == "bym2":
        options |= {"coords": None, "graph": square_graph(9)}
    ours, exact = (sb.fit(formula, data, method=m, **options) for m in ("laplace", "auto"))
    assert exact.info["method"] != "laplace"
    gaps = gaps_between(ours, exact, None)
    assert max(gaps["medians"], gaps["map's mean"], gaps["map's median"]) < 0.25
    assert np.abs(ours.loo().elpd - exact.loo().elpd) < 2


@pytest.mark.slow
def test_cod_on_a_coarse_grid_gives_what_sdmtmb_published(shared_data):
    data = pd.read_csv(shared_data / "pcod.csv")
    data[["x", "y"]] = data[["x", "y"]].round(-1)
    options = {"family": "tweedie", "field": "matern", "priors": {"nu": 1.0}, **QUIET}
    fit = sb.fit("density ~ s(depth)", data, ["x", "y"], **options)
    found = fit.summary()["median"]
    assert found["power"] == pytest.approx(1.58, abs=0.03) and 11.9 < found["dispersion"] < 13.5
    assert 9.6 < 8**0.5 * found["scale"] < 28.0
    assert 0.05 < fit.check().loc["zeros", "p_value"] < 0.95
    assert float(fit.predict()["mean"].mean()) == pytest.approx(data["density"].mean(), rel=0.15)
