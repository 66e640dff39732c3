"""What every likelihood must do. A new one adds a line to LAWS, with its law from SciPy."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.engines.latent import LatentEngine
from spartan_bayes.model.likelihoods.base import STATISTICS, Request
from spartan_bayes.model.likelihoods.beyond_limits import with_limits
from spartan_bayes.model.likelihoods.table import FAMILIES
from spartan_bayes.model.priors.declaration import PriorSource
from tests.model.tweedie_reference import Tweedie

COUNTS = np.array([0.0, 1.0, 4.0, 0.0, 17.0, 160.0])


class Law(NamedTuple):
    of: Callable  # a SciPy distribution, from eta, the sizes and the parameters
    surface: Callable
    parameters: dict[str, float]
    sizes: list[float] = [1.0] * 6
    y: np.ndarray = COUNTS


def negative_binomial(eta, sizes, concentration):
    return stats.nbinom(concentration, concentration / (concentration + sizes * np.exp(eta)))


EXPOSURES = [0.2, 1.0, 3.5, 12.0, 40.0, 300.0]
LAWS = {
    "gaussian": Law(
        lambda eta, sizes, noise_sd: stats.norm(eta, np.hypot(sizes, noise_sd)),
        lambda eta: eta,
        {"noise_sd": 0.6},
        [0.0, 0.1, 0.4, 0.2, 1.5, 0.8],
        np.log(COUNTS + 0.5) / 3,
    ),
    "poisson": Law(lambda eta, sizes: stats.poisson(sizes * np.exp(eta)), np.exp, {}, EXPOSURES),
    "negative-binomial": Law(negative_binomial, np.exp, {"concentration": 2.5}, EXPOSURES),
    "binomial": Law(
        lambda eta, sizes: stats.binom(sizes.astype(int), special.expit(eta)),
        special.expit,
        {},
        [1, 1, 4, 12, 40, 300],
    ),
    "bernoulli": Law(
        lambda eta, _: stats.bernoulli(special.expit(eta)), special.expit, {}, y=np.sign(COUNTS)
    ),
    "student-t": Law(
        lambda eta, _, noise_scale, degrees_of_freedom: stats.t(
            degrees_of_freedom, eta, noise_scale
        ),
        lambda eta: eta,
        {"noise_scale": 0.3, "degrees_of_freedom": 3.5},
        y=np.array([0.3, -1.0, 4.0, -2.6, 0.1, -0.4]),
    ),
    "gamma": Law(
        lambda eta, _, shape: stats.gamma(shape, scale=np.exp(eta) / shape),
        np.exp,
        {"shape": 6.0},
        y=np.array([1.1, 0.02, 9.0, 0.2, 0.7, 1.3]),
    ),
    "beta": Law(
        lambda eta, _, precision: stats.beta(*(precision * special.expit(x) for x in (eta, -eta))),
        special.expit,
        {"precision": 25.0},
        y=np.array([0.55, 0.01, 0.97, 0.2, 0.4, 0.5]),
    ),
    "tweedie": Law(
        lambda eta, _, dispersion, power: Tweedie(eta, dispersion, power),
        np.exp,
        {"dispersion": 1.2, "power": 1.4},
        y=np.array([0.0, 0.02, 4.0, 0.0, 0.7, 1.3]),
    ),
}
LEAST = {"power": 1.0, "degrees_of_freedom": 2.0}  # of the parameters that cannot reach zero
UNSHOWN = {"relative_dispersion", "excess_freedom"}  # on which a default prior lies
ETA = np.array([0.4, -1.2, 0.9, -2.0, -0.5, -0.3])
SCORES = np.linspace(-12, 12, 4001)[:, None]


def over_scores(values):
    """The mean over a standard normal, of values at SCORES."""
    return np.average(values, axis=0, weights=stats.norm.pdf(SCORES[:, 0]))


@pytest.fixture(scope="module", params=FAMILIES)
def family(request):
    return request.param


@pytest.fixture(scope="module")
def law(family):
    return LAWS[family]


@pytest.fixture(scope="module")
def sizes(law):
    return np.array(law.sizes, float)


@pytest.fixture(scope="module")
def y(law):
    return law.y


@pytest.fixture(scope="module")
def model(family, sizes, y):
    table, kind = pd.DataFrame({"y": y, "size": sizes}), FAMILIES[family]
    option = {kind.size_option: "size"} if kind.takes_sizes else {}
    return build_model(as_inputs("y ~ 1", table, field="none", family=family, **option))


@pytest.fixture(scope="module")
def likelihood(model):
    return model.likelihood


@pytest.fixture(scope="module")
def log_density(law, likelihood, sizes, y):
    def at(eta):
        frozen = law.of(eta, sizes, **law.parameters)
        return frozen.logpmf(y) if likelihood.is_discrete else frozen.logpdf(y)

    return at


def test_it_is_immutable_and_samples_what_it_declares(likelihood, law):
    with pytest.raises(dataclasses.FrozenInstanceError):
        likelihood.spread = 1.0
    shapes = jax.eval_shape(lambda key: handlers.seed(likelihood.sample, key)(), jax.random.key(0))
    assert list(likelihood.declared.shown) == list(law.parameters)
    assert set(shapes) - UNSHOWN == set(law.parameters)
    assert likelihood.has_dispersion == bool(law.parameters)


def test_the_log_density(likelihood, law, log_density, y):
    eta = ETA + np.array([[-6.0], [0.0], [6.0]])
    for log_kernel in (likelihood.log_kernel, jax.jit(likelihood.log_kernel)):
        found = log_kernel(y, eta, law.parameters) + likelihood.log_constant(y)
        np.testing.assert_allclose(found, log_density(eta), rtol=1e-9, atol=1e-10)


def test_the_distribution_for_numpyro(likelihood, law, log_density, y):
    found = jax.jit(lambda eta: likelihood.distribution(eta, law.parameters).log_prob(y))(ETA)
    np.testing.assert_allclose(found, log_density(ETA), rtol=1e-7)


def test_the_slopes(likelihood, law, log_density, y):
    below, here, above = log_density(ETA + np.array([[-1e-3], [0.0], [1e-3]]))
    slope, curvature = likelihood.slopes(y, ETA, law.parameters)
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(curvature, (2 * here - above - below) / 1e-6, rtol=1e-4)
    traced = jax.jit(jax.grad(lambda eta: likelihood.log_kernel(y, eta, law.parameters).sum()))
    np.testing.assert_allclose(traced(ETA), slope, rtol=1e-10)


@pytest.mark.parametrize(("sd", "error"), [(0.0, 1e-7), (0.05, 1e-7), (0.7, 1e-6), (2.5, 2e-3)])
def test_the_marginal_density(likelihood, law, log_density, sd, error, y):
    expected = np.log(over_scores(np.exp(log_density(ETA + sd * SCORES))))
    found = likelihood.log_marginal(ETA, np.full(len(y), sd**2), law.parameters)
    np.testing.assert_allclose(found, expected, atol=error)


def tilted_by_summing(log_density, sd):
    eta = ETA + sd * SCORES
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(np.exp(log_density(eta)))
    mass = over_scores(heights)
    mean = over_scores(heights * eta) / mass
    return np.log(mass), mean, over_scores(heights * (eta - mean) ** 2) / mass


def assert_tilted(found, expected):
    np.testing.assert_allclose(found.log_mass, expected[0], atol=1e-4)
    np.testing.assert_allclose((found.mean - expected[1]) / np.sqrt(expected[2]), 0, atol=1e-4)
    np.testing.assert_allclose(found.variance, expected[2], rtol=2e-4)


@pytest.mark.parametrize("sd", [0.01, 0.7, 4.0])
def test_the_tilted_moments(likelihood, law, log_density, sd, y):
    found = likelihood.tilted(y, ETA, np.full(len(y), sd**2), law.parameters)
    assert_tilted(found, tilted_by_summing(log_density, sd))


def assert_smooth(likelihood, law, y):
    """Third differences of a smooth function are tiny, and a jump of 1e-7 would show in them."""
    found = []
    for step in np.arange(60) * 5e-4:
        values = {name: x + step for name, x in law.parameters.items()}
        found.append(likelihood.tilted(y, ETA + step, np.full(len(y), 2.0 + step), values))
    assert np.abs(np.diff(found, 3, axis=0)).max() < 1e-7


def test_the_tilted_moments_are_smooth(likelihood, law, y):
    assert_smooth(likelihood, law, y)


def just_below(likelihood, y):
    return y - np.where(likelihood.is_atom(y.ravel()).reshape(y.shape), 0.5, 0.0)


def test_the_chances_below_each_value(likelihood, law, sizes, y):
    frozen = law.of(ETA + 0.7 * SCORES[::10], sizes, **law.parameters)
    expected = [
        np.average(frozen.cdf(each), axis=0, weights=stats.norm.pdf(SCORES[::10, 0]))
        for each in (just_below(likelihood, y), y)
    ]
    found = likelihood.chances(ETA, np.full(len(y), 0.49), law.parameters)
    np.testing.assert_allclose(found, expected, atol=1e-6)


SIDES = np.array([1, -1, 1, 0, -1, 0])
CENSORABLE = ["poisson", "negative-binomial", "student-t", "gamma", "beta", "tweedie"]


@pytest.mark.parametrize("name", CENSORABLE)
def test_a_censored_row_has_the_chance_of_its_tail(name):
    law, kind = LAWS[name], FAMILIES[name]
    y, sizes, values = law.y, np.array(law.sizes), law.parameters
    table = pd.DataFrame({"y": y, "size": sizes, "side": SIDES})
    response = kind.read("y ~ 1", table, "size" if kind.takes_sizes else None, {}, "side")
    likelihood = with_limits(kind.build(response, PriorSource(), 1.0))

    def log_density(eta, **changed):
        frozen = law.of(eta, sizes, **values | changed)
        own = frozen.logpmf(y) if kind.is_discrete else frozen.logpdf(y)
        with np.errstate(divide="ignore"):
            tails = np.log([frozen.cdf(just_below(likelihood, y)), np.maximum(frozen.sf(y), 0)])
        return np.select([SIDES < 0, SIDES > 0], tails, own)

    def total(eta, values):
        return likelihood.distribution(eta, values).log_prob(y).sum()

    for log_kernel in (likelihood.log_kernel, jax.jit(likelihood.log_kernel)):
        found = log_kernel(y, ETA, values) + likelihood.log_constant(y)
        np.testing.assert_allclose(found, log_density(ETA), rtol=1e-8, atol=1e-10)
    value, (in_eta, in_values) = jax.jit(jax.value_and_grad(total, (0, 1)))(ETA, values)
    np.testing.assert_allclose(value, log_density(ETA).sum(), rtol=1e-6)
    slope = (log_density(ETA + 1e-5) - log_density(ETA - 1e-5)) / 2e-5
    np.testing.assert_allclose(in_eta, slope, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(likelihood.slopes(y, ETA, values)[0], slope, rtol=1e-3, atol=1e-6)
    for key, x in values.items():
        above, below = (log_density(ETA, **{key: x + step}).sum() for step in (1e-5, -1e-5))
        np.testing.assert_allclose(in_values[key], (above - below) / 2e-5, rtol=1e-4)
    for sd in (0.01, 2.0):
        found = likelihood.tilted(y, ETA, np.full(len(y), sd**2), values)
        assert_tilted(found, tilted_by_summing(log_density, sd))
    assert_smooth(likelihood, law, y)
    below, up_to = likelihood.chances(ETA, np.full(len(y), 4.0), values)
    np.testing.assert_allclose((up_to - below)[SIDES != 0], np.exp(found[0][SIDES != 0]), atol=1e-5)
    assert np.all(below[SIDES < 0] == 0) and np.all(up_to[SIDES > 0] == 1)


def test_the_expected_response(likelihood, law, sizes):
    sds = np.array([0.0, 0.3, 1.0, 0.0, 1.5, 0.05])
    expected = over_scores(law.of(ETA + sds * SCORES, sizes, **law.parameters).mean())
    found = likelihood.expected(ETA, sds**2, sizes, law.parameters)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    np.testing.assert_allclose(likelihood.surface(ETA, law.parameters), law.surface(ETA))


def test_new_observations(likelihood, law, sizes):
    rng, frozen = np.random.default_rng(0), law.of(ETA, sizes, **law.parameters)
    y = likelihood.observe(np.tile(ETA, (20_000, 1)), sizes, law.parameters, rng)
    below = frozen.cdf(just_below(likelihood, y))
    levels = below + rng.random(y.shape) * (frozen.cdf(y) - below)
    assert stats.kstest(levels, "uniform").pvalue.min() > 1e-3


class Mixed:
    """200 draws of eta. They are points at every other target, and Gaussians at the rest."""

    def __init__(self, law):
        rng = np.random.default_rng(1)
        self.mean = ETA + 0.3 * rng.standard_normal((200, len(ETA)))
        self.sd = rng.uniform(0.2, 0.6, self.mean.shape) * (np.arange(len(ETA)) % 2)
        self.draws = {
            name: LEAST.get(name, 0) + (x - LEAST.get(name, 0)) * rng.uniform(0.5, 2, 200)
            for name, x in law.parameters.items()
        }
        scores = np.linspace(-6, 6, 61)
        self.eta, self.weights = self.mean + self.sd * scores[:, None, None], stats.norm.pdf(scores)

    def summary(self, likelihood, sizes, **request):
        asked = Request(prob=0.8, **request)
        return likelihood.summarise(self.mean, self.sd**2, sizes, self.draws, asked)

    def average(self, values):
        return np.average(values.mean(axis=1), axis=0, weights=self.weights)

    def chance_below(self, eta):
        return special.ndtr((eta - self.mean) / (self.sd + 1e-12)).mean(axis=0)


LEVELS = {"lower": 0.1, "median": 0.5, "upper": 0.9}


def test_the_summary_of_a_new_observation(likelihood, law, sizes):
    mixed = Mixed(law)
    found = mixed.summary(likelihood, sizes, exceed=np.array([0.6]))
    assert set(found) == {*likelihood.statistics, "exceedance"}
    frozen = law.of(mixed.eta, sizes, **{name: x[:, None] for name, x in mixed.draws.items()})
    mean = mixed.average(frozen.mean())
    sd = np.sqrt(mixed.average(frozen.var() + (frozen.mean() - mean) ** 2))
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-6)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.01 if likelihood.is_discrete else 1e-6)
    # Counts thin the mixture to 400 points, and the others pool draws with like parameters.
    slack = 1e-6 if likelihood.is_gaussian else 0.005
    for name, level in LEVELS.items():
        up_to = below = mixed.average(frozen.cdf(found[name]))
        if likelihood.is_atom(found[name]).any():
            below = mixed.average(frozen.cdf(just_below(likelihood, found[name])))
        assert np.all(up_to > level - slack) and np.all(below < level + slack)
    if not likelihood.is_discrete:
        above = 1 - mixed.average(frozen.cdf(0.6))
        np.testing.assert_allclose(found["exceedance"][:, 0], above, atol=slack)
    if "zero_probability" in found:
        of_zero = mixed.average(frozen.cdf(0.0))
        np.testing.assert_allclose(found["zero_probability"], of_zero, atol=slack)


def test_the_summary_without_noise(likelihood, law, sizes):
    mixed, threshold = Mixed(law), -0.2
    found = mixed.summary(likelihood, sizes, noise=False, exceed=law.surface(np.array([threshold])))

    def response(eta):
        return law.of(eta, sizes, **law.parameters).mean()

    views = {"": response}
    if likelihood.is_discrete:
        views[likelihood.statistics[len(STATISTICS)]] = law.surface
    grid = np.linspace(-4, 3, 701)
    chances = np.array([mixed.chance_below(eta) for eta in grid])
    for stem, view in views.items():
        own = {name: found[f"{stem}_{name}".lstrip("_")] for name in STATISTICS[1:]}
        mean, along = mixed.average(view(mixed.eta)), view(grid[:, None] + 0 * ETA)
        np.testing.assert_allclose(found[stem or "mean"], mean, rtol=1e-6)
        sd = np.sqrt(mixed.average((view(mixed.eta) - mean) ** 2))
        np.testing.assert_allclose(own["sd"], sd, rtol=1e-4)
        for name, level in LEVELS.items():
            reached = list(map(np.interp, own[name], along.T, chances.T))
            np.testing.assert_allclose(reached[1::2], level, atol=1e-4)
            np.testing.assert_allclose(reached[::2], level, atol=0.015)
    np.testing.assert_allclose(found["exceedance"][:, 0], 1 - mixed.chance_below(threshold))


@pytest.mark.parametrize("noise", [True, False])
def test_a_summary_does_not_depend_on_the_other_targets(likelihood, law, sizes, noise):
    mixed, request = Mixed(law), Request(noise, 0.8, exceed=np.array([0.3, 0.6]))
    together = mixed.summary(likelihood, sizes, noise=noise, exceed=request.exceed)
    for at in ([0], [3], [5, 2]):
        moments = mixed.mean[:, at], mixed.sd[:, at] ** 2
        for name, alone in likelihood.summarise(*moments, sizes[at], mixed.draws, request).items():
            np.testing.assert_allclose(alone, together[name][at], rtol=1e-10)


def test_the_first_stand_ins_lie_near_each_rows_peak(likelihood, law, log_density, y):
    kept, value, variance = likelihood.first_stand_ins(y)
    variance = likelihood.stand_in_variance(variance, law.parameters)
    np.testing.assert_array_equal(kept, y)
    assert np.isfinite(value).all() and np.all(variance > 0)
    eta = value + np.sqrt(variance) * np.array([[-1.0], [0.0], [1.0]])
    drops = log_density(eta)[1] - log_density(eta)[[0, 2]]
    # One sd away a Gaussian has fallen by a half, and so, nearly, has a large count's likelihood.
    if likelihood.is_gaussian:
        np.testing.assert_allclose(drops, 0.5)
    if likelihood.takes_sizes:
        np.testing.assert_allclose(drops.mean(axis=0)[-2:], 0.5, rtol=0.06)
    assert np.all((drops.mean(axis=0)[-2:] > 0.2) & (drops.mean(axis=0)[-2:] < 1))


def test_tuned_stand_ins_have_the_likelihoods_slope_and_curvature(model, law, log_density, y):
    engine = LatentEngine(model.predictor, model.likelihood, model.spec, model.fitted_table)
    draws = {name: np.array([value]) for name, value in law.parameters.items()}
    eta = model.likelihood.edges(y, law.parameters).place + 0.1
    _, value, variance = engine.stand_ins(y, eta[None], draws)
    variance = model.likelihood.stand_in_variance(variance, law.parameters)
    below, here, above = log_density(eta + np.array([[-1e-3], [0.0], [1e-3]]))
    # A stand-in keeps a twentieth of the variance for itself, whatever the parameters add.
    np.testing.assert_allclose((value - eta) / variance, (above - below) / 2e-3, rtol=0.051)
    np.testing.assert_allclose(1 / variance, (2 * here - above - below) / 1e-6, rtol=0.051)
