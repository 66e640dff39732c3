"""Several responses at once, against dense algebra."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg

import spartan_bayes as sb
from benchmarks.dense_models import Case, conditional
from spartan_bayes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
FORMULAS = ["c ~ 1", "a ~ w", "b ~ 1"]
OWN = {"sd": (1, 2, 0.5), "scale": (4, 2, 6), "tau": (2, 1, 4), "rho": (0.8, 0.3, 0.6)}
OWN |= {"time_range": (3, 1, 2), "noise_sd": (0.3, 0.5, 0.2)}
CORRELATIONS = {"field": (0.7, -0.4, 0.1), "noise": (0.5, 0.2, 0.6)}
POINTS = Case("scattered", {"time": None}, side=6)
CASES = {
    "points": POINTS,
    "by neighbours": Case("scattered", {"time": None, "solver": "vecchia", "neighbors": 29}, 6),
    "areas": Case("areas", {"time": None}, side=6),
    "stations in time": Case("stations", {"lasting": False}, side=3),
}


def truth_of(case):
    """The plain values, and those that priors fix."""
    names = [*case.field_names(), "noise_sd"]
    plain = {
        f"{name}_{r}": value for name in names for r, value in zip("abc", OWN[name], strict=True)
    }
    fixed = dict(plain)
    for stem, (ab, ac, bc) in CORRELATIONS.items():
        first = {f"{stem}_correlation_a_b": ab, f"{stem}_correlation_a_c": ac}
        plain |= first | {f"{stem}_correlation_b_c": bc}
        partial = (bc - ab * ac) / np.sqrt((1 - ab**2) * (1 - ac**2))
        fixed |= first | {f"partial_{stem}_correlation_b_c": partial}
    return plain, fixed | {"beta": dist.Normal(0, 2)}


def simulated(case):
    rng = np.random.default_rng(0)
    rows = case.rows(rng).assign(w=lambda rows: rng.normal(size=len(rows)))
    matrix = case.joint_covariance(rows, truth_of(case)[0], "abc")
    values = rng.multivariate_normal(np.zeros(len(matrix)), matrix).reshape(3, -1)
    values[0, -1], values[1, 1::4], values[2, ::2] = np.nan, np.nan, np.nan
    return rows.assign(**dict(zip("abc", values, strict=True)))


def known_fit(case, data, formulas=FORMULAS):
    options = {"priors": truth_of(case)[1], "draws": 10, "seed": 0, "progress": False}
    return sb.fit(formulas, data, **case.arguments, **options)


def dense(case, rows, is_wanted):
    ones, w = np.ones((len(rows), len(rows))), rows["w"].to_numpy()
    trend = 4 * linalg.block_diag(ones + np.outer(w, w), ones, ones)
    matrix = trend + case.joint_covariance(rows, truth_of(case)[0], "abc")
    mean, covariance = conditional(matrix, rows[list("abc")].to_numpy().T.ravel(), is_wanted)
    return mean, np.diag(covariance) ** 0.5


@pytest.fixture(scope="module")
def data():
    return simulated(POINTS)


@pytest.fixture(scope="module")
def fit(data):
    return known_fit(POINTS, data)


@pytest.mark.parametrize("name", CASES)
def test_maps_are_those_of_dense_cokriging(name, tmp_path):
    case = CASES[name]
    data = simulated(case)
    is_whole = data[list("abc")].notna().all(axis=1)
    new = data[is_whole][:4].assign(x=lambda new: new["x"] + 0.7, a=np.nan, b=np.nan, c=np.nan)
    rows = pd.concat([data, new], ignore_index=True)
    mean, sd = dense(case, rows, np.tile(rows.index >= len(data), 3))
    fit = known_fit(case, data)
    found = fit.predict(new)
    assert list(found["response"]) == ["c", "a", "b"]
    np.testing.assert_allclose(found["mean"].sortby("response").data.ravel(), mean, atol=2e-3)
    np.testing.assert_allclose(found["sd"].sortby("response").data.ravel(), sd, atol=2e-3)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(sb.load(tmp_path / "fit.nc").predict(new), found)


def test_a_missing_value_uses_the_noise_of_its_own_sample(fit, data):
    is_missing = data[list("abc")].isna().to_numpy().T.ravel()
    mean, sd = dense(POINTS, data, is_missing)
    found = fit.predict().sortby("response")
    np.testing.assert_allclose(found["mean"].data.ravel()[is_missing], mean, atol=1e-3)
    np.testing.assert_allclose(found["sd"].data.ravel()[is_missing], sd, atol=1e-3)


def test_the_order_of_formulas_and_rows_does_not_matter(fit, data):
    other = known_fit(POINTS, data[::-1], FORMULAS[::-1]).predict(data)
    xr.testing.assert_allclose(other["mean"][::-1], fit.predict(data)["mean"], atol=1e-6)


def test_each_response_has_its_own_transform(fit, data):
    logged = known_fit(POINTS, data.assign(b=np.exp(data["b"])), [*FORMULAS[:2], "log(b) ~ 1"])
    found, wanted = logged.predict(data, original_scale=True), fit.predict(data)
    np.testing.assert_allclose(found["mean"][:2], wanted["mean"][:2], atol=1e-6)
    lognormal = np.exp(wanted["mean"][2] + wanted["sd"][2] ** 2 / 2)
    np.testing.assert_allclose(found["mean"].sel(response="b"), lognormal, 1e-5)


def test_it_reports_the_correlations_of_whole_responses(fit, data):
    matrix = POINTS.joint_covariance(data[:1], truth_of(POINTS)[0], "abc")
    for (i, first), (j, second) in itertools.combinations(enumerate("abc"), 2):
        found = fit.idata["posterior"][f"correlation_{first}_{second}"]
        np.testing.assert_allclose(found, matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j]))


def test_cross_validation_hides_a_sample_whole_and_scores_each_response(fit, data):
    found = fit.cross_validate("kfold", 2)
    first = found.pointwise.query("fold == 0").xs("b", level="response")
    is_hidden = data.index.isin(found.pointwise.query("fold == 0").index.get_level_values("row"))
    others = data.assign(**{name: data[name].mask(is_hidden) for name in "abc"})
    is_wanted = np.outer([False, True, False], data.index.isin(first.index)).ravel()
    np.testing.assert_allclose(first["mean"], dense(POINTS, others, is_wanted)[0], atol=2e-3)
    errors = found.pointwise.xs("b", level="response").eval("(observed - mean) ** 2")
    assert found.scores["b", "rmse"] == pytest.approx(errors.mean() ** 0.5)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (["a ~ 1", "empty ~ 1"], {}, "'empty ~ 1'"),
        (["a ~ 1", "a ~ w"], {}, "the same response twice"),
        (["x ~ 1", "log(x) ~ 1"], {}, "the same response twice"),
        ([], {}, "formula"),
        (FORMULAS, {"family": "poisson"}, "is for one response"),
        (FORMULAS, {"flexible": True}, "is for one response"),
        (["a ~ vary(w)", "b ~ 1"], {}, "is for one response"),
    ],
)
def test_bad_responses_get_a_plain_message(formulas, options, message, data):
    with pytest.raises(ValueError, match=message):
        sb.fit(formulas, data.assign(empty=np.nan), **POINTS.arguments | options)


def test_a_plot_of_one_response_needs_its_name(fit):
    with pytest.raises(ValueError, match="response"):
        fit.plot_variogram()
    assert fit.plot_variogram(5, response="b").lines


@pytest.mark.slow
def test_the_command_line_writes_a_column_for_each_response(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    flags = ["--coords", "x", "y", "--field", "exponential", "--method", "laplace"]
    formulas = ["--formula", "a ~ 1", "--also", "b ~ 1"]
    assert main(["fit", "data.csv", *formulas, *flags, "--draws", "20", "--out", "fit.nc"]) == 0
    assert main(["predict", "fit.nc", "--out", "map.csv"]) == 0
    found = pd.read_csv("map.csv")
    wanted = sb.load("fit.nc").predict(found[["x", "y"]])["mean"].sel(response="b")
    np.testing.assert_allclose(found.filter(regex="^mean.*b$").squeeze(), wanted, atol=1e-5)
