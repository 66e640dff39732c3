"""Smooths against SciPy's splines, the integral that defines the penalty, and mgcv."""

import warnings

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize, minimize_scalar

from spartan_bayes import SpartanWarning
from tests.model import mgcv_reference as mgcv
from tests.model.term_setup import SPREAD, build_term, build_terms

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.gamma(2.0, 3.0, 80), "z": RNG.normal(size=80)}).assign(
    w=RNG.normal(size=80), three=np.arange(80) % 3, five=np.arange(80) % 5, use=["a", "b"] * 40
)


def columns(term, x, name="x"):
    return term.loading(pd.DataFrame({name: x})).weights


@pytest.mark.parametrize(("options", "ends"), [("", "natural"), (", period=7", "periodic")])
def test_the_prior_is_the_penalty_of_a_cubic_spline(options, ends):
    term = build_term(f"z ~ s(x, k=9{options})", DATA)
    knots = term.basis.knots
    at_knots = columns(term, knots)
    if ends == "periodic":
        np.testing.assert_allclose(at_knots[0], at_knots[-1], atol=1e-12)
        np.testing.assert_allclose(np.diff(knots), 7 / 8)
        at_knots[-1] = at_knots[0]
    else:
        np.testing.assert_allclose(knots, np.quantile(DATA["x"], np.linspace(0, 1, 9)))
    spline = CubicSpline(knots, at_knots, bc_type=ends)
    np.testing.assert_allclose(term.fitted.weights, spline(DATA["x"]), atol=1e-10)
    # With the constant, the columns give every such spline.
    assert np.linalg.matrix_rank(np.c_[np.ones(9), at_knots]) == 9 - (ends == "periodic")

    grid = np.linspace(knots[0], knots[-1], 20_001)
    bend = spline(grid, 2)
    penalty = simpson(bend[:, :, None] * bend[:, None, :], x=grid, axis=0)
    expected = np.diag([1.0] * 7 + [0.0] * (ends == "natural"))
    np.testing.assert_allclose(penalty / penalty[0, 0], expected, atol=1e-5)


def test_the_sd_is_the_root_mean_square_of_the_wiggly_part():
    term = build_term("z ~ s(x)", DATA)
    weights, prior = term.fitted.weights, term.prior({"sd_s_x": 0.7})
    assert (term.component.count, term.component.width) == (1, 19)
    np.testing.assert_allclose(weights.sum(axis=0), 0, atol=1e-10)
    np.testing.assert_allclose(DATA["x"] @ weights[:, :-1], 0, atol=1e-9)
    variances = np.mean(weights**2, axis=0) * np.linalg.inv(prior.precision).diagonal()
    np.testing.assert_allclose([variances[:-1].sum(), variances[-1]], [0.49, (5 * SPREAD) ** 2])
    np.testing.assert_allclose(prior.log_det, np.linalg.slogdet(prior.precision)[1])
    assert isinstance(prior.precision, np.ndarray) and not prior.mean.any()


def test_it_goes_on_along_its_tangent_beyond_the_data():
    term = build_term("z ~ s(x, k=6)", DATA)
    knots = term.basis.knots
    spline = CubicSpline(knots, columns(term, knots), bc_type="natural")
    for end, steps in ((knots[0], np.array([-500, -1])), (knots[-1], np.array([0.5, 900]))):
        expected = spline(end) + steps[:, None] * spline(end, 1)
        with pytest.warns(SpartanWarning, match="far beyond the range"):
            np.testing.assert_allclose(columns(term, end + steps), expected, atol=1e-9)


def test_a_warning_of_far_dates_gives_dates_and_a_cycle_has_no_beyond():
    days = pd.date_range("2020-01-01", periods=len(DATA))
    data, later = DATA.assign(day=days), days + pd.Timedelta(days=900)
    with pytest.warns(SpartanWarning, match="from 2020-01-01 to 2020-03-20"):
        columns(build_term("z ~ s(day)", data), later, "day")
    with warnings.catch_warnings(action="error"):
        columns(build_term("z ~ s(day, period=30)", data), later, "day")


@pytest.mark.parametrize(("period", "scaled"), [("", ""), (", period=7", ", period=7000")])
def test_units_origin_and_row_order_do_not_matter(period, scaled):
    moved = DATA.assign(x=1e3 * DATA["x"] - 5e6)[::-1]
    np.testing.assert_allclose(
        build_term(f"z ~ s(x{scaled})", moved).fitted.weights[::-1],
        build_term(f"z ~ s(x{period})", DATA).fitted.weights,
        atol=1e-9,
    )


def test_very_uneven_knots_keep_the_basis_sound():
    x = np.r_[np.geomspace(1e-4, 1e4, 78), 0.3, 0.1 + 0.2]
    weights = build_term("z ~ s(x, k=79)", DATA.assign(x=x)).fitted.weights
    np.testing.assert_allclose(np.mean(np.sum(weights**2, axis=1)), 2)
    np.testing.assert_allclose(weights.mean(axis=0), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("fixed", "width"),
    [("1", 5), ("0", 5), ("w", 5), ("log(x)", 5), ("x", 4), ("0 + x", 4), ("poly(x, 2)", 4)],
)
def test_the_line_is_left_out_where_the_fixed_part_has_it(fixed, width):
    term = build_term(f"z ~ {fixed} + s(x, k=6)", DATA)
    assert term.prior({"sd_s_x": 1.0}).precision.shape == (width, width)
    assert term.fitted.weights.shape[1] == term.profile().loading.weights.shape[1] == width


@pytest.mark.parametrize("zone", [None, "Europe/Athens"])
def test_dates_count_as_days_and_are_shown_as_dates(zone):
    dates = pd.date_range("2020-01-01", periods=80, freq="5D", tz="UTC").tz_convert(zone)
    term = build_term("z ~ s(x, period=365)", DATA.assign(x=dates))
    plain = build_term("z ~ s(x, period=365)", DATA.assign(x=5 * np.arange(80)))
    np.testing.assert_allclose(term.fitted.weights, plain.fitted.weights, atol=1e-9)
    np.testing.assert_allclose(columns(term, ["2020-01-06"]), plain.fitted.weights[1:2], atol=1e-9)
    at, loading = term.profile()[:2]
    assert at["x"].iloc[[0, -1]].tolist() == [dates[0], dates[73]]
    np.testing.assert_allclose(term.loading(at).weights, loading.weights, atol=1e-8)


def test_the_profile_runs_along_the_expression():
    term = build_term("z ~ s(log(x))", DATA)
    at, loading = term.profile()[:2]
    np.testing.assert_allclose(
        at["log(x)"], np.linspace(*np.log(DATA["x"].agg(["min", "max"])), 100)
    )
    np.testing.assert_allclose(loading.weights, columns(term, np.exp(at["log(x)"])), atol=1e-10)


@pytest.mark.parametrize("term", ["s(x)", "s(x, period=7)"])
def test_a_missing_cell_gives_nan_and_a_missing_column_an_error(term):
    smooth = build_term(f"z ~ {term}", DATA)
    assert np.isnan(columns(smooth, [np.nan, 1.0])).mean(axis=1).tolist() == [1, 0]
    assert len(columns(smooth, np.zeros(0))) == 0
    with pytest.raises(ValueError, match=r"term s\(x.*column 'x', which the table lacks"):
        smooth.loading(DATA[["w"]])


def test_a_saved_fit_keeps_its_knots_and_priors():
    settled = build_term("z ~ s(x)", DATA).declared.priors.settled
    assert set(settled) == {"knots_s_x", "line_sd_s_x", "sd_s_x"}
    knots = np.array([0.0, 2, 5, 9, 30])
    term = build_term("z ~ s(x)", DATA, settled={"knots_s_x": knots, "line_sd_s_x": 4.0})
    np.testing.assert_allclose(term.prior({"sd_s_x": 1.0}).precision, np.diag([1, 1, 1, 1 / 16]))


def test_saved_coefficients_keep_their_meaning():
    table = pd.DataFrame({"x": np.arange(8.0), "z": np.arange(8) % 3})
    for term, expected in (
        ("s(x, k=4)", [-0.381167, 0.177083, -0.872872]),
        ("s(x, k=4, period=8)", [-0.144138, 0.927123]),
    ):
        found = columns(build_term(f"z ~ {term}", table), [1.5])[0]
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_names_and_records():
    table = DATA.rename(columns={"x": "depth (m)"})
    trend, season = build_terms("z ~ s(`depth (m)`) + s(`depth (m)`, period=7) ", table)
    assert (trend.effect_name, season.effect_name) == ("effect_s_depth_m", "effect_s_depth_m_2")
    assert list(numpyro.handlers.seed(trend.sample, 0)()) == ["sd_s_depth_m"]
    effects = RNG.normal(size=(3, 1, 19))
    assert trend.record(effects).shape == (3, 19)
    np.testing.assert_array_equal(trend.effects(trend.record(effects)[1]), effects[1])
    assert build_term("z ~ s(five)", DATA).component.width == 4


def test_the_prior_is_finite_and_differentiable_at_an_sd_of_zero():
    term = build_term("z ~ s(x)", DATA)

    def total(sd):
        prior = term.prior({"sd_s_x": sd})
        return prior.precision.sum() + prior.log_det

    assert np.isfinite(jax.jit(jax.value_and_grad(total))(0.0)).all()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(three)", r"three has 3 distinct values.*C\(three\)"),
        ("s(five, period=2)", "2 distinct values within the period"),
        ("s(I(0*x))", "has 1 distinct value"),
        ("s(five, k=6)", "from 3 to 5"),
        *((f"s(x, k={k})", "k must be a whole number") for k in (2, 4.5, True, "w", "3, period=7")),
        *((f"s(x, period={p})", "positive number") for p in (0, -1, "'year'", "1e999", True)),
        ("s(x, w)", r"s\(a\) \+ s\(b\)"),
        ("s(x, by=use)", "curve in each category"),
        ("s(x, bs='cc')", "give period="),
        ("s(x, perod=7)", "Did you mean 'period'"),
        ("s(use)", "is a category"),
        ("s(poly(x, 2))", "gives 2 columns"),
        ("s(log(w))", r"s\(log\(w\)\) is infinite or undefined in row"),
        ("s(x) + s(x, k=5)", "same smooth twice"),
    ],
)
def test_a_smooth_that_cannot_work_is_refused_with_the_remedy(term, message):
    with pytest.raises(ValueError, match=message):
        build_terms(f"z ~ {term}", DATA)


def with_intercept(term, loading, sd):
    """The columns after an intercept, and their prior precision, which is flat where mgcv's is."""
    prior = term.prior({term.sd_name: sd})
    precision = np.pad(prior.precision, (1, 0))
    if term.line_sd is not None:
        precision[-1, -1] = 0.0
    return np.c_[np.ones(len(loading.weights)), loading.weights], precision, prior.log_det


def assert_agrees(reference, term, name, sd, mean, precision):
    targets = term.loading(pd.DataFrame({name: reference.x}))
    matrix = with_intercept(term, targets, sd)[0]
    errors = np.sqrt(np.diag(matrix @ np.linalg.solve(precision, matrix.T)))
    np.testing.assert_allclose(matrix @ mean, reference.fitted, atol=5e-4)
    np.testing.assert_allclose(errors, reference.standard_error, atol=5e-4)


def test_restricted_likelihood_gives_the_curve_of_mgcv():
    data = mgcv.gaussian_data()
    term, z = build_term(mgcv.GAUSSIAN.formula, data), data["z"].to_numpy()

    def fit(sd, noise):
        matrix, prior, log_det = with_intercept(term, term.fitted, sd)
        precision = matrix.T @ matrix / noise**2 + prior
        mean = np.linalg.solve(precision, matrix.T @ z / noise**2)
        squares = z @ (z - matrix @ mean) / noise**2
        cost = squares + 2 * len(z) * np.log(noise) + np.linalg.slogdet(precision)[1] - log_det
        return cost, mean, precision

    sd, noise = np.exp(minimize(lambda logs: fit(*np.exp(logs))[0], [0.0, 0.0]).x)
    assert noise == pytest.approx(mgcv.GAUSSIAN_NOISE_SD, abs=2e-4)
    assert_agrees(mgcv.GAUSSIAN, term, "x", sd, *fit(sd, noise)[1:])


def test_a_cyclic_poisson_smooth_gives_the_curve_of_mgcv():
    data = mgcv.cyclic_data()
    term, counts = build_term(mgcv.CYCLIC.formula, data), data["count"].to_numpy()

    def fit(sd):
        matrix, prior, log_det = with_intercept(term, term.fitted, sd)
        mean = np.r_[np.log(counts.mean()), np.zeros(term.component.width)]
        for _ in range(12):
            rate = np.exp(matrix @ mean)
            precision = matrix.T * rate @ matrix + prior
            mean += np.linalg.solve(precision, matrix.T @ (counts - rate) - prior @ mean)
        deviance = 2 * (rate.sum() - counts @ np.log(rate)) + mean @ prior @ mean
        return deviance + np.linalg.slogdet(precision)[1] - log_det, mean, precision

    sd = minimize_scalar(lambda sd: fit(sd)[0], bounds=(0.05, 5)).x
    assert_agrees(mgcv.CYCLIC, term, "day", sd, *fit(sd)[1:])
