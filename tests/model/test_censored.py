"""Censored Gaussian data, against SciPy's normal probabilities."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from benchmarks.censoring import on_meuse
from spartan_bayes.cli import main
from spartan_bayes.inference.posterior import density_of
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.likelihoods.censored import censored
from spartan_bayes.model.likelihoods.filled_in import filled_in
from spartan_bayes.results.checks import validation
from spartan_bayes.results.checks.misfit import find_misfits
from spartan_bayes.results.checks.scores import CrossValidation
from spartan_bayes.solvers import abridged

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")

FIELD = {"sd": 1.0, "scale": 3.0, "beta": dist.Normal(0.0, 1.0)}
RESHAPED = {"warp": True, "varying_sd": ["w"], "error": "error"}


def survey(count, below, above=0):
    """The lowest and the highest values give way to limits. `truth` has them all."""
    rng = np.random.default_rng(count)
    sites = rng.uniform(0, 10, (count, 2))
    truth = sb.simulate(sb.Exponential(1.0, 3.0), sites, rng) + rng.normal(0, 0.4, count)
    z = np.clip(truth, *np.sort(truth)[[below, -1 - above]] + [-0.01, 0.01])
    columns = {"x": sites[:, 0], "y": sites[:, 1], "z": z, "side": np.sign(truth - z).astype(int)}
    return pd.DataFrame(columns).assign(
        truth=truth, w=rng.normal(size=count), error=rng.uniform(0, 0.2, count)
    )


def model_of(data, formula="z ~ 1", **options):
    options = {"coords": ["x", "y"], "field": "exponential", "censored": "side", **options}
    return build_model(as_inputs(formula, data, **options))


def covariance(data, noise_sd):
    """With the intercept integrated out."""
    sites = data[["x", "y"]].to_numpy()
    return 1 + np.exp(-cdist(sites, sites) / 3.0) + np.diag(noise_sd**2 + data["error"] ** 2)


def log_evidence(data, noise_sd):
    """The density of the values, times the chance that the others lie beyond their limits."""
    matrix, z, side = covariance(data, noise_sd), data["z"].to_numpy(), data["side"].to_numpy()
    seen, hidden = side == 0, side != 0
    weights = np.linalg.solve(matrix[seen][:, seen], matrix[seen][:, hidden]).T
    spread = matrix[hidden][:, hidden] - weights @ matrix[seen][:, hidden]
    gaps = side[hidden] * (weights @ z[seen] - z[hidden])
    law = stats.multivariate_normal(cov=spread * np.outer(side[hidden], side[hidden]), seed=0)
    return stats.multivariate_normal(cov=matrix[seen][:, seen]).logpdf(z[seen]) + law.logcdf(gaps)


@pytest.fixture(scope="module")
def data():
    return survey(16, 3, 1)


@pytest.fixture(scope="module")
def fit(data):
    priors = FIELD | {"noise_sd": dist.HalfNormal(0.5)}
    options = {"field": "exponential", "error": "error", "censored": "side", "priors": priors}
    return sb.fit("z ~ 1", data, ["x", "y"], seed=0, progress=False, **options)


@pytest.fixture(scope="module")
def noise_posterior(data):
    """On a grid, with the evidence as its sum."""
    grid = np.arange(0.04, 2, 0.08)
    return grid, np.exp([log_evidence(data, each) for each in grid]) * stats.norm.pdf(grid, 0, 0.5)


def test_the_posterior_is_that_of_dense_algebra(fit, noise_posterior):
    grid, weights = noise_posterior
    mean, found = np.average(grid, weights=weights), fit.summary().loc["noise_sd"]
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert abs(found["mean"] - mean) < 0.12 * sd
    assert found["sd"] == pytest.approx(sd, rel=0.1)
    assert not [each for each in fit.warnings if "chains" in each or "diverged" in each]


def test_leaving_out_a_censored_row_gives_the_chance_of_its_side(data, fit, noise_posterior):
    grid, weights = noise_posterior
    row = data.index[data["side"] < 0][0]
    without = np.exp([log_evidence(data.drop(row), each) for each in grid])
    expected = np.log(weights.sum() / (without @ stats.norm.pdf(grid, 0, 0.5)))
    assert fit.loo().pointwise[row] == pytest.approx(expected, abs=0.08)


def test_the_hidden_values_are_in_the_posterior_but_not_in_the_summary(data, fit):
    hidden, own = fit.idata.posterior["censored_value"], data[data["side"] != 0]
    assert hidden["censored_row"].to_numpy().tolist() == own.index.tolist()
    assert (own["side"].to_numpy() * (hidden - own["z"].to_numpy()) > 0).all()
    assert not fit.summary().index.str.contains("censored").any()
    assert fit.info["censored"] == "of 16 values, 3 below and 1 above a limit"


def test_a_saved_fit_keeps_its_censoring(data, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded._model.design.sides, data["side"])
    np.testing.assert_allclose(loaded.predict(draws=5)["mean"], fit.predict(draws=5)["mean"])


@pytest.mark.parametrize("options", [{}, RESHAPED])
def test_the_hidden_value_integrates_to_the_chance_of_its_side(options):
    """Against the uncensored model, at each value that the censored row may have."""
    data = survey(12, 1).assign(z=lambda d: d["z"] + 5, error=lambda d: d["error"] * ~(d.side < 0))
    row, grid = data["side"].argmin(), np.linspace(-9, 16, 120)
    priors = FIELD | {"noise_sd": 0.4, "beta": dist.Normal(5.0, 1.0)}
    model = model_of(data, priors=priors, **options)
    density, z = density_of(model), np.random.default_rng(0).normal(size=100)
    z = z[: density.size]
    points = [density.at(np.append(base, z[1:]), gradient=False) for base in grid]
    total = np.trapezoid(np.exp([-point.potential for point in points]), grid)

    inputs = as_inputs("z ~ 1", data, coords=["x", "y"], field="exponential", **options)
    source = replace(model.inputs.priors, settled=model.declared.priors.settled)
    uncensored = build_model(replace(inputs, priors=source))
    if options:  # The warp of censored data goes on straight below the limit.
        object.__setattr__(uncensored.likelihood.warp, "ends", model.likelihood.warp.ends)
    plain = density_of(uncensored)

    def at(value):
        given = plain.with_observed(np.where(data.index == row, value, data["z"]))
        return np.exp(-given.at(z[1:], gradient=False).potential)

    expected = integrate.quad(at, 0 if options else -5, data["z"][row], epsabs=0, epsrel=1e-6)[0]
    assert total == pytest.approx(expected, rel=1e-4)

    draws = {name: np.asarray(each)[None] for name, each in points[50].values.items()}
    kept = model.complete(draws, np.random.default_rng(0))
    sampled, recorded = (
        model.engine.observations({name: each[0] for name, each in own.items()})
        for own in (draws, kept)
    )
    np.testing.assert_allclose(sampled.columns, recorded.columns)
    np.testing.assert_allclose(sampled.noise_var, recorded.noise_var)


@pytest.mark.parametrize("imputes", [True, False])
def test_a_row_meets_a_gaussian_as_quadrature_says(data, imputes):
    model = model_of(data.assign(side=0), error="error")
    sides = model.design.sides = data["side"].to_numpy()
    likelihood = censored(model.likelihood, model.inputs.priors, imputes=imputes)
    assert likelihood.is_plain != imputes
    y, sd = data["z"].to_numpy(), np.hypot(0.4, data["error"].to_numpy())
    mean, variance, draw = data["w"].to_numpy(), np.full(16, 0.49), {"noise_sd": 0.4}
    eta = np.linspace(-12, 12, 4001)[:, None]
    given = np.where(sides, stats.norm.cdf(sides * (eta - y) / sd), stats.norm.pdf(y, eta, sd))
    weights = given * stats.norm.pdf(eta, mean, 0.7) * 0.006
    centre = np.sum(weights * eta, axis=0) / weights.sum(axis=0)
    spread = np.sum(weights * (eta - centre) ** 2, axis=0) / weights.sum(axis=0)
    expected = np.log(weights.sum(axis=0)), centre, spread
    np.testing.assert_allclose(likelihood.tilted(y, mean, variance, draw), expected, atol=1e-9)
    below = stats.norm.cdf(y, mean, np.hypot(sd, 0.7))
    ends = np.where(sides < 0, 0, below), np.where(sides > 0, 1, below)
    np.testing.assert_allclose(likelihood.chances(mean, variance, draw), ends)


def test_default_priors_see_past_the_pile_at_the_limit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    y, matrix = x + rng.normal(size=3000), np.column_stack([np.ones(3000), x])
    limited, sides, order = np.maximum(y, 0.0), -1 * (y < 0), rng.permutation(3000)
    filled = filled_in(limited, sides, matrix)
    assert (filled[y < 0] < 0).all()
    levels = [0.05, 0.25, 0.5]
    np.testing.assert_allclose(np.quantile(filled, levels), np.quantile(y, levels), atol=0.1)
    np.testing.assert_allclose(
        filled_in(limited[order], sides[order], matrix[order]), filled[order]
    )


def test_a_warp_keeps_its_floor_unless_a_value_lies_below_zero():
    data = survey(40, 15).assign(z=lambda d: np.exp(d["z"]))
    warp = model_of(data, warp=True).likelihood.warp
    assert warp.floor == 0 < warp.references[0]
    assert (np.diff(warp.references) > 0).all()
    at_zero = data.assign(z=data["z"] - data["z"].min())
    assert model_of(at_zero, warp=True).likelihood.warp.floor == -np.inf


def test_a_warp_goes_on_straight_beyond_the_last_limits():
    data = survey(40, 10, 5).eval("z = z - z.mean()")
    curve = model_of(data, warp=True).likelihood.warp.curve({"warp_skew": 0.7, "warp_tails": -0.4})
    y = np.linspace(-6, 6, 2001)
    warped, slope = map(np.asarray, curve.forward(y))
    np.testing.assert_allclose(curve.inverse(warped), y, atol=1e-9)
    np.testing.assert_allclose(np.gradient(warped, y), slope, rtol=1e-2)
    below, above = y < data["z"].min(), y > data["z"].max()
    assert np.ptp(slope[below]) == np.ptp(slope[above]) == 0 < np.ptp(slope)


def test_equal_limits_at_one_site_are_no_repeated_reading(data):
    model = model_of(pd.concat([data, data[data["side"] != 0]], ignore_index=True))
    assert not model.engine.notices
    assert (model.engine._ties.listings == 1).all()


def test_every_hidden_value_is_in_the_likelihood(monkeypatch):
    monkeypatch.setattr(abridged, "MOST_TERMS", 20)
    data, options = survey(60, 10), {"solver": "vecchia", "varying_sd": True}
    assert model_of(data.assign(side=0), **options).engine.counted_rows < 60
    assert model_of(data, **options).engine.counted_rows == 60


def test_a_pile_at_the_limit_is_no_misfit():
    data = survey(150, 75)
    truth = {"sd": 1.0, "variance": 1.0, "scale": 3.0, "noise_sd": 0.4, "beta": [0.0]}
    truth["censored_value"] = data["truth"][data["side"] != 0]
    draws = {name: np.asarray(each)[None] for name, each in truth.items()}
    assert not find_misfits(model_of(data), draws)
    assert find_misfits(model_of(data.assign(side=0)), draws)


def test_a_limit_is_not_scored_as_a_value():
    rows = {"observed": [1.0, 1.0, 5.0], "mean": [-3.0, 3.0, 9.0], "censored": [-1, -1, 1]}
    rows |= {"lower": [-4.0, 2.0, 4.0], "upper": [-2.0, 4.0, 10.0], "pit": [0.4, 0.001, 0.6]}
    scores = CrossValidation("loo", 0.9, pd.DataFrame(rows).assign(crps=0.0)).scores
    assert scores["mae"] == pytest.approx(2 / 3)
    assert scores["interval_score"] == pytest.approx((0 + 2 + 20 + 1) / 3)
    assert scores["coverage"] == pytest.approx(2 / 3)


def test_cross_validation_knows_the_sides(data, fit):
    each = fit.cross_validate().pointwise
    assert each["censored"].tolist() == data["side"].tolist()
    row = each[each["censored"] < 0].iloc[0]
    law = stats.norm(row["mean"], row["sd"])
    expected = integrate.quad(lambda t: law.sf(t) ** 2, row["observed"], np.inf)[0]
    assert row["crps"] == pytest.approx(expected, abs=0.04)


def test_a_fold_keeps_the_censoring_of_the_other_rows(data, monkeypatch, quick_fit):
    cells = data["z"].astype(object).mask(data["side"] > 0, ">" + data["z"].astype(str))
    given = data.assign(z=cells, side=data["side"].where(data["side"] < 0))
    options = {"field": "none", "censored": "side", "priors": {"noise_sd": 1.0}, "draws": 20}
    fit, seen = quick_fit("z ~ 1", given, method="hmc", warmup=8, **options), []
    sample = validation.sample_posterior
    monkeypatch.setattr(
        validation, "sample_posterior", lambda m, *rest: seen.append(m.design) or sample(m, *rest)
    )
    each = fit.cross_validate("kfold", 2).pointwise
    assert each["censored"].tolist() == data["side"].tolist()
    for design in seen:
        assert len(design.rows) == 8
        assert design.sides.tolist() == data["side"][design.rows].tolist()


def test_numpyro_sees_the_same_model(data, fit):
    model, key = fit.numpyro_model(), jax.random.key(0)
    rng = np.random.default_rng(0)
    draws = {"noise_sd": rng.uniform(0.2, 0.6, 2), "censored_base": rng.normal(size=(2, 4))}
    draws["effects_base"] = np.zeros((2, 1))
    hidden = model.as_fit(draws).idata.posterior["censored_value"].to_numpy()[0]

    def expected(at):
        """The joint density of the values, times the slopes of the hidden ones in their bases."""
        nudged = draws | {"censored_base": draws["censored_base"] + 1e-6}
        moved = fit._model.likelihood.with_hidden_values(
            {"noise_sd": draws["noise_sd"], "_censored_base": nudged["censored_base"]}
        )["censored_value"]
        z, noise_sd = data["z"].to_numpy(copy=True), draws["noise_sd"][at]
        z[data["side"] != 0] = hidden[at]
        joint = stats.multivariate_normal(cov=covariance(data, noise_sd)).logpdf(z)
        slopes = np.abs(moved - hidden)[at] / 1e-6
        return joint + np.log(slopes).sum() + stats.halfnorm.logpdf(noise_sd, 0, 0.5)

    for at in range(2):
        found = log_density(model, (), {}, {name: each[at] for name, each in draws.items()})[0]
        assert found == pytest.approx(expected(at) + stats.norm.logpdf(0), abs=1e-3)
    # New data are true values, which the limits of the old ones do not bind.
    row, new = data["side"].argmin(), Predictive(model, num_samples=300)(key)["y"]
    assert stats.kstest(new[:, row], "norm", (0, 2.26**0.5)).pvalue > 0.001


def test_the_command_line_takes_cells_and_a_column(data, tmp_path, capsys):
    cells = data["z"].round(2).astype(str).str.replace(".", ",")
    table = data.assign(z=cells.mask(data["side"] < 0, "< " + cells), side=data["side"].clip(0))
    table["side"] = table["side"].map({1: "right"})
    table.to_csv(tmp_path / "lab.csv", sep=";", decimal=",", index=False)
    words = ["--field=none", "--censored=side", "--warmup=8", "--draws=20", "--seed=0"]
    warnings.simplefilter("always", sb.SpartanWarning)
    fitted = str(tmp_path / "fit.nc")
    main(["fit", str(tmp_path / "lab.csv"), "--formula", "z ~ 1", *words, "--out", fitted])
    assert "fitted as censored" in capsys.readouterr().err
    assert sb.load(fitted)._model.design.sides.tolist() == data["side"].tolist()


@pytest.mark.slow
def test_meuse_is_mapped_better_than_by_dropping_or_halving(shared_data):
    found = on_meuse(shared_data, field="exponential", draws=100)
    assert found["rmse"]["censored"] < found["rmse"][["dropped", "half the limit"]].min()
    assert found["coverage"]["censored"] > 0.9
