"""The families that are not counts: their series, their priors, and what they refuse."""

import jax
import mpmath
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import optimize, special, stats

from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.likelihoods import tweedie_series
from spartan_bayes.model.likelihoods.base import Request
from spartan_bayes.model.likelihoods.outcomes import read_outcomes
from spartan_bayes.model.likelihoods.tweedie import CompoundPoissonGamma
from tests.model.tweedie_reference import Tweedie

W = np.array([0.3, -1.1, 0.8, 2.0, -0.4, 1.2, -2.2, 0.1])
AMOUNTS = np.array([0.2, 0.5, 0.1, 0.9, 0.35, 0.6, 0.05, 0.7])
YES = np.array([1, 0, 0, 1, 1, 0, 0, 1])


def model_of(family, z, formula="z ~ w", columns=(), **options):
    table = pd.DataFrame({"z": z, "w": np.resize(W, len(z)), **dict(columns)})
    return build_model(as_inputs(formula, table, field="none", family=family, **options))


def tweedie_by_mpmath(y, mean, dispersion, power):
    """The log density, and the chances below and above y."""
    with mpmath.workdps(40):
        y, mean, dispersion, power = map(mpmath.mpf, (y, mean, dispersion, power))
        rate = mean ** (2 - power) / (dispersion * (2 - power))
        shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
        centre = y ** (2 - power) / (dispersion * (2 - power))
        density, below, above, x = 0, mpmath.exp(-rate), 0, y / scale
        for count in range(1, int(max(centre, rate) + 10 * mpmath.sqrt(max(centre, rate))) + 30):
            chance, a = mpmath.exp(-rate) * rate**count / mpmath.factorial(count), count * shape
            density += chance * x**a * mpmath.exp(-x) / (mpmath.gamma(a) * y)
            below += chance * mpmath.gammainc(a, 0, x, regularized=True)
            above += chance * mpmath.gammainc(a, x, mpmath.inf, regularized=True)
        return [float(mpmath.log(each)) for each in (density, below, above)]


@pytest.mark.parametrize(
    "case",
    [
        (40.0, 25.0, 12.7, 1.58),
        (2000.0, 2.0, 12.7, 1.58),
        (1e-6, 3.0, 0.5, 1.9),
        (3.3, 3.0, 1.0, 1.02),
        (2.0, 5.0, 0.8, 1.99),
        (95.0, 100.0, 0.11, 1.5),
        (30.0, 100.0, 0.3, 1.3),
    ],
)
def test_the_tweedie_law_equals_its_series(case):
    y, mean, *values = case
    density = CompoundPoissonGamma(np.log(mean), *values).log_prob(y)
    tails = [np.log(tweedie_series.tail(y, np.log(mean), *values, side)) for side in (-1, 1)]
    np.testing.assert_allclose([density, *tails], tweedie_by_mpmath(*case), rtol=1e-9, atol=1e-9)


def test_numpyro_can_differentiate_and_draw_a_tweedie_variable():
    y, point = np.array([0.0, 0.3, 7.0]), np.array([0.5, 1.7, 1.45])
    found = jax.jit(jax.grad(lambda x: CompoundPoissonGamma(*x).log_prob(y).sum()))(point)
    expected = optimize.approx_fprime(point, lambda x: Tweedie(*x).logpdf(y).sum(), 1e-7)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    draws = jax.jit(lambda key: CompoundPoissonGamma(*point).sample(key, (20_000,)))
    shares = np.mean(np.asarray(draws(jax.random.key(0)))[:, None] <= y, axis=0)
    np.testing.assert_allclose(shares, Tweedie(*point).cdf(y), atol=0.012)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_student_t_product_may_have_two_peaks_in_any_units(unit):
    likelihood = model_of("student-t", unit * AMOUNTS).likelihood
    eta, y = np.linspace(-12, 20, 200_001)[:, None], np.array([4.2, 4.8, 5.5, 7.0])
    heights = stats.norm.pdf(eta) * stats.t.pdf(y, 3.0, eta, 0.05)
    assert np.all(np.sum(np.diff(np.sign(np.diff(heights, axis=0)), axis=0) < 0, axis=0) == 2)
    mean = np.average(eta + 0 * y, 0, heights)
    values = {"noise_scale": 0.05 * unit, "degrees_of_freedom": 3.0}
    found = likelihood.tilted(unit * y, np.zeros(4), np.full(4, unit**2), values)
    np.testing.assert_allclose(
        np.exp(found.log_mass) * unit, np.trapezoid(heights, eta, axis=0), 1e-5
    )
    np.testing.assert_allclose(found.mean / unit, mean, 1e-5)
    np.testing.assert_allclose(
        found.variance / unit**2, np.average((eta - mean) ** 2, 0, heights), 1e-5
    )


@pytest.mark.parametrize(("shape", "sd"), [(0.2, 0.1), (3.0, 1.0), (2000.0, 1.5), (50.0, 0.0)])
@pytest.mark.parametrize("count", [1, 12, 200])
def test_quantiles_hold_whether_the_noise_is_wide_or_narrow(shape, sd, count):
    likelihood, rng = model_of("gamma", AMOUNTS).likelihood, np.random.default_rng(0)
    mean, draws = 0.3 * rng.standard_normal((count, 3)), {"shape": np.full(count, shape)}
    found = likelihood.summarise(mean, np.full(mean.shape, sd**2), np.ones(3), draws, Request())
    scores = np.linspace(-6, 6, 801)
    scale = np.exp(mean + sd * scores[:, None, None]) / shape
    for name, level in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        each = special.gammainc(shape, found[name] / scale).mean(axis=1)
        np.testing.assert_allclose(np.average(each, 0, stats.norm.pdf(scores)), level, atol=0.005)


@pytest.mark.parametrize(
    ("family", "values"),
    [
        ("beta", {"precision": 40.0}),
        ("tweedie", {"dispersion": 0.4, "power": 1.4}),
        ("poisson", {}),
    ],
)
def test_rows_that_share_a_limit_get_what_each_would_alone(family, values):
    limits = ["<3", ">20", "7"] if family == "poisson" else ["<0.05", ">0.6", "0.3"]
    many, few = (model_of(family, np.resize(limits, n), "z ~ 1").likelihood for n in (900, 9))
    mean, sd = np.linspace(-4, 3, 9), np.geomspace(0.01, 4, 9)[[0, 4, 8, 7, 1, 3, 5, 2, 6]]
    found = many.tilted(many.response.design.response, *np.tile([mean, sd**2], 100), values)
    expected = few.tilted(few.response.design.response, mean, sd**2, values)
    np.testing.assert_allclose(np.array(found)[:, -9:], expected, rtol=2e-5, atol=1e-6)


def summary_on_the_original_scale(left):
    likelihood = model_of("student-t", AMOUNTS, f"{left} ~ 1").likelihood
    draws = {"noise_scale": np.full(20, 0.4), "degrees_of_freedom": np.full(20, 3.0)}
    request = Request(original_scale=True, exceed=np.array([0.7]))
    found = likelihood.summarise(
        np.full((20, 1), 0.2), np.zeros((20, 1)), np.ones(1), draws, request
    )
    return {name: each.item() for name, each in found.items()}, [
        *likelihood.request_notices(request)
    ]


def test_the_mean_of_an_exponentiated_t_is_not_given():
    (found, notices), law = summary_on_the_original_scale("log(z)"), stats.t(3.0, 0.2, 0.4)
    assert np.isnan([found["mean"], found["sd"]]).all() and "infinite" in notices[0]
    np.testing.assert_allclose([found["lower"], found["upper"]], np.exp(law.interval(0.95)), 0.005)
    np.testing.assert_allclose(found["exceedance"], law.sf(np.log(0.7)), atol=5e-4)


@pytest.mark.parametrize(
    ("left", "undo"), [("logit(z)", special.expit), ("I(3 - 2 * z)", lambda t: (3 - t) / 2)]
)
def test_a_mean_that_exists_on_the_original_scale_is_given(left, undo):
    (found, notices), law = summary_on_the_original_scale(left), stats.t(3.0, 0.2, 0.4)
    mean = law.expect(undo)
    sd = np.sqrt(law.expect(lambda t: (undo(t) - mean) ** 2))
    expected = [mean, sd, *sorted(undo(np.array(law.interval(0.95))))]
    np.testing.assert_allclose([found[x] for x in ("mean", "sd", "lower", "upper")], expected, 0.01)
    assert not notices


@pytest.mark.parametrize(
    ("family", "z", "powers"),
    [
        ("student-t", AMOUNTS, {"noise_scale": 1, "degrees_of_freedom": 0}),
        ("gamma", AMOUNTS, {"shape": 0}),
        ("tweedie", AMOUNTS * YES, {"dispersion": None, "power": 0}),
    ],
)
def test_default_priors_follow_the_units(family, z, powers):
    likelihoods = [model_of(family, unit * z).likelihood for unit in (1.0, 1000.0)]
    first, second = (jax.jit(lambda x=x: handlers.seed(x.sample, 0)())() for x in likelihoods)
    for name, power in powers.items():
        power = 2 - first["power"] if power is None else power
        np.testing.assert_allclose(second[name], first[name] * 1000.0**power)


def test_an_outlier_does_not_set_the_default_priors():
    z = np.random.default_rng(0).normal(size=200)
    clean, spoilt = (model_of("student-t", z + size * (np.arange(200) < 3)) for size in (0, 1e6))
    assert spoilt.likelihood.spread == pytest.approx(clean.likelihood.spread, rel=0.2)


def changed(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


@pytest.mark.parametrize(
    ("family", "z", "options", "message"),
    [
        ("tweedie", changed(AMOUNTS, 2, -9), {}, r"negative in row 2 \(first -9\).*missing"),
        ("tweedie", 0 * AMOUNTS, {}, "constant, 0 everywhere"),
        ("tweedie", AMOUNTS, {"exposure": "w"}, r"offset\(log\(column\)\)"),
        ("tweedie", AMOUNTS, {"priors": {"power": 2.0}}, r"must lie in \(1, 2\)"),
        ("tweedie", ["<0", *AMOUNTS[1:]], {}, "below zero in row 0"),
        ("poisson", ["<0", *YES[1:]], {}, "below zero in row 0"),
        ("gamma", changed(AMOUNTS, 5, 0), {}, "zero in row 5.*family='tweedie'"),
        ("gamma", changed(AMOUNTS, 1, -1), {}, "negative in row 1"),
        ("gamma", np.exp(W), {}, "covariates give z exactly"),
        ("beta", changed(AMOUNTS, 3, 1), {}, "exactly 0 or 1 in row 3.*binomial"),
        ("beta", changed(AMOUNTS, 4, 0), {}, "exactly 0 or 1 in row 4"),
        ("beta", 100 * AMOUNTS, {}, r"percentages, write I\(z / 100\)"),
        ("student-t", AMOUNTS, {"error": "w"}, "error goes with family='gaussian'"),
        ("student-t", AMOUNTS, {"priors": {"degrees_of_freedom": 1.0}}, r"lie in \(2, inf\)"),
        ("bernoulli", ["present"] * 8, {}, "'present' in every row"),
        ("bernoulli", [*"ynynynyx"], {}, "has 3.*'x', in row 7"),
        ("bernoulli", changed(YES, 6, 4), {}, r"'4', in row 6.*I\(z > 0\)"),
        ("bernoulli", YES / 2, {}, "whole"),
        ("bernoulli", YES, {"trials": "w"}, "trials goes with family='binomial'"),
        ("bernoulli", YES, {"censored": "w"}, "no limit"),
        ("bernoulli", W > 0.2, {}, r"from w in every row \(complete separation\).*priors="),
        ("binomial", ["<1", *YES[1:]], {}, "cannot be censored.*row 0"),
    ],
)
def test_bad_input_is_refused(family, z, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(family, z, **options)


def test_the_remedies_work():
    assert model_of("beta", 100 * AMOUNTS, "I(z / 100) ~ w").design.response.max() == 0.9
    assert model_of("beta", ["<0.005", ">0.995", *AMOUNTS[2:]]).design.sides[1] == 1
    np.testing.assert_array_equal(
        model_of("bernoulli", 3 * YES, "I(z > 0) ~ w").design.response, YES
    )
    assert not model_of("bernoulli", W > 0.2, priors={"beta": dist.Normal(0, 2.5)}).notices


@pytest.mark.parametrize(
    ("zero", "one", "is_guess"),
    [
        (0, 1, False),
        (False, True, False),
        ("FALSE", "TRUE", False),
        ("0.0", "1", False),
        ("No", "yes ", False),
        ("N", "Y", False),
        ("absent", "Present", False),
        ("-", "+", False),
        ("none", "hemlock", False),
        ("not seen", "seen", False),
        ("sound", "infected", False),
        ("F", "M", True),
        ("oak", "pine", True),
        (2, 10, True),
        (-1, 1, True),
    ],
)
def test_which_label_counts_as_one(zero, one, is_guess):
    """Saved fits depend on each of these."""
    for cells in ([zero, one, None], [one, zero, None]):
        for dtype in (object, "category"):
            found = read_outcomes(pd.Series(cells, dtype=dtype))
            np.testing.assert_array_equal(found.values, [cells[0] == one, cells[1] == one, np.nan])
            assert found.is_guess == is_guess


def test_a_guessed_label_is_announced_and_the_table_is_left_alone():
    model = model_of("bernoulli", np.where(YES, "pine", "oak"))
    assert "'pine' counts as 1" in model.notices[0] and model.inputs.source.table["z"][0] == "pine"
    nullable = model_of("bernoulli", pd.array([None, *YES[1:]], dtype="boolean"))
    np.testing.assert_array_equal(nullable.design.response, YES[1:])


def test_separation_is_found_among_many_rows_and_one_row_undoes_it():
    w, v, other = np.random.default_rng(0).normal(size=(3, 30_000))
    z, columns = w + 2 * v > 0.3, {"w": 1e6 + 1e3 * w, "v": v, "other": other}
    with pytest.raises(ValueError, match=r"from w, v in every row"):
        model_of("bernoulli", z, "z ~ w + other + v", columns)
    z[12_345] = ~z[12_345]
    assert not model_of("bernoulli", z, "z ~ w + other + v", columns).notices


def test_lesser_separation_and_that_of_a_binomial_get_a_warning():
    columns = {"soil": [*"abbaaccb"]}
    (notice,) = model_of("bernoulli", [1, 0, 1, 0, 1, 0, 0, 0], "z ~ soil", columns).notices
    assert "from soil in row 5, 6 (quasi-complete separation)" in notice
    columns = {"n": np.full(8, 3)}
    (notice,) = model_of("binomial", 3 * (W > 0.2), columns=columns, trials="n").notices
    assert "(complete separation)" in notice
    assert not model_of("binomial", 1 + (W > 0.2), columns=columns, trials="n").notices
