"""A warp and a varying sd, against the dense Gaussian that they define at one draw."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import spartan_bayes as sb
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.draws import one_draw
from spartan_bayes.model.likelihoods import warped_mixture
from spartan_bayes.results.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")

COUNT, BETA_SD = 90, 3.0
FITTED, NEW = slice(COUNT), slice(COUNT, None)


def make_rows():
    rng, size = np.random.default_rng(0), COUNT + 5
    rows = pd.DataFrame(rng.uniform(0, 10, (size, 2)), columns=["x", "y"])
    rows.loc[3, ["x", "y"]] = rows.loc[2, ["x", "y"]]
    return rows.assign(
        w=rng.normal(size=size),
        depth=rng.uniform(1, 5, size),
        few=np.r_[rng.choice(list("abc"), size - 1), ["new"]],
        many=np.r_[rng.permutation(COUNT) % 70, [1, 2, 2, 300, 69]],
        error=rng.uniform(0, 0.1, size),
        z=np.exp(1 + 0.5 * np.sin(rows["x"]) + rng.normal(0, 0.3, size)),
    )


ROWS = make_rows()
TARGETS = ROWS[NEW].drop(columns=["z", "error"])


class Dense:
    """The warp and the factor are read off the fit; all the algebra is written out."""

    def __init__(self, fit, group):
        self.draw = draw = one_draw(fit._draws, 0)
        warp = fit._model.likelihood.warp
        self.warp = lambda y: warp.curve(draw).forward(np.asarray(y, float))[0]
        y = ROWS["z"].to_numpy()[FITTED]
        self.slope = (self.warp(y + 1e-6) - self.warp(y - 1e-6)) / 2e-6
        self.factor = fit.relative_sd(ROWS)["mean"].to_numpy()
        parts = fit._posterior["length"].size * [None]
        for k, length in enumerate(fit._model.field.lengths):
            ratio, angle = draw["anisotropy_ratio"][k], draw["anisotropy_angle"][k]
            stretch = sb.Anisotropy(ratio ** np.array([0.5, -0.5]), angle)
            parts[k] = sb.Matern(draw["scale_sd"][k] ** 2, length, 1.5, anisotropy=stretch)
        same = np.equal.outer(*[ROWS[group].to_numpy()] * 2)
        random = sum(parts).matrix(ROWS[["x", "y"]].to_numpy()) + draw[f"sd_{group}"] ** 2 * same
        basis = np.column_stack([np.ones(len(ROWS)), ROWS["w"]])
        self.trend = BETA_SD**2 * basis @ basis.T
        self.prior = self.trend + np.outer(self.factor, self.factor) * np.asarray(random)
        self.noise = (self.factor * draw["noise_sd"]) ** 2
        known = (ROWS["error"].to_numpy()[FITTED] * self.slope) ** 2
        self.total = self.prior[FITTED, FITTED] + np.diag(self.noise[FITTED] + known)
        self.offset = 0.1 * ROWS["depth"].to_numpy()
        self.gap = self.warp(y) - self.offset[FITTED]

    def at_targets(self):
        weights = np.linalg.solve(self.total, self.prior[FITTED, NEW]).T
        covariance = self.prior[NEW, NEW] - weights @ self.prior[FITTED, NEW]
        return self.offset[NEW] + weights @ self.gap, covariance

    def unwarp(self, value):
        return optimize.brentq(lambda y: self.warp(y) - value, 1e-200, 1e3, xtol=1e-13)


@pytest.fixture(scope="module", params=["few", pytest.param("many", marks=pytest.mark.slow)])
def group(request):
    return request.param


@pytest.fixture(scope="module")
def sampled(group):
    return sb.fit(
        f"z ~ w + (1 | {group}) + offset(0.1 * depth)",
        ROWS[FITTED],
        ["x", "y"],
        flexible=True,
        varying_sd=["log(depth)"],
        error="error",
        priors={"beta": dist.Normal(0.0, BETA_SD)},
        chains=1,
        warmup=4,
        draws=4,
        seed=0,
        progress=False,
    )


@pytest.fixture(scope="module")
def fit(sampled):
    """One draw of the parameters, with 300 of the effects."""
    model = sampled._model
    draws = {name: each[[0] * 300] for name, each in sampled._draws.items() if name != "beta"}
    draws = model.complete(model.engine.parameters_of(draws), np.random.default_rng(0))
    return Fit(model, model.as_dataset(draws, 1), sampled._stats, sampled._record)


@pytest.fixture(scope="module")
def dense(fit, group):
    return Dense(fit, group)


def test_the_likelihood_is_a_density_of_the_response(fit, dense):
    expected = stats.multivariate_normal(cov=dense.total).logpdf(dense.gap)
    engine, y = fit._model.engine, ROWS["z"].to_numpy()[FITTED]
    found = jax.jit(engine.log_likelihood)(engine.parameters_of(dense.draw), y)
    assert float(found) == pytest.approx(expected + np.log(dense.slope).sum(), abs=1e-4)


def test_leave_one_out_is_on_the_scale_of_the_response(fit, dense):
    precision = np.linalg.inv(dense.total)
    error, sd = precision @ dense.gap / precision.diagonal(), precision.diagonal() ** -0.5
    expected = stats.norm(0, sd).logpdf(error) + np.log(dense.slope)
    np.testing.assert_allclose(fit._model.engine.pointwise(dense.draw), expected, atol=1e-4)


@pytest.mark.parametrize("noise", [True, False])
def test_predictions(fit, dense, noise):
    mean, covariance = dense.at_targets()
    sd = np.sqrt(covariance.diagonal() + noise * dense.noise[NEW])
    found = fit.predict(TARGETS, noise=noise, exceed=[-1.0, 3.0], draws=3)
    for name, score in (("lower", -1.959964), ("median", 0.0), ("upper", 1.959964)):
        np.testing.assert_allclose(dense.warp(found[name]), mean + score * sd, atol=1e-4)
    above = stats.norm(mean, sd).sf(dense.warp(3.0))
    np.testing.assert_allclose(found["exceedance"], [np.ones(5), above], atol=1e-5)

    def moment(power):
        return integrate.quad(
            lambda z: dense.unwarp(mean[0] + z * sd[0]) ** power * stats.norm.pdf(z), -7, 7
        )[0]

    assert found["mean"][0] == pytest.approx(moment(1), rel=1e-3)
    assert found["sd"][0] == pytest.approx(np.sqrt(moment(2) - moment(1) ** 2), rel=2e-3)


def test_joint_draws(fit, dense):
    mean, covariance = dense.at_targets()
    maps = fit.simulate(TARGETS, 300, noise=True).to_numpy()
    root = np.linalg.cholesky(covariance + np.diag(dense.noise[NEW]))
    white = np.linalg.solve(root, (dense.warp(maps) - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 0.22
    assert np.abs(np.cov(white) - np.eye(5)).max() < 0.3


def test_replicates_have_the_local_sd(fit, dense):
    trend = fit._draws["beta"] @ [np.ones(COUNT), ROWS["w"][FITTED]] + dense.offset[FITTED]
    variance = np.diagonal(dense.total - dense.trend[FITTED, FITTED])
    squares = (dense.warp(fit.replicate(300).to_numpy()) - trend) ** 2 / variance
    order = np.argsort(dense.factor[FITTED])
    np.testing.assert_allclose([squares[:, h].mean() for h in np.split(order, 2)], 1, atol=0.15)


def test_the_parts_add_up_on_the_warped_scale(fit, dense):
    parts = fit.parts(TARGETS, draws=1)
    np.testing.assert_allclose(parts["mean"].sum("part"), dense.at_targets()[0], atol=1e-5)
    assert "warped z" in parts.attrs["response"]


def test_the_sd_follows_its_covariate_and_is_typically_one(fit, dense):
    deeper = fit.relative_sd(ROWS.assign(depth=2 * ROWS["depth"]))["mean"]
    np.testing.assert_allclose(deeper / dense.factor, 2 ** dense.draw["log_sd_beta"][0])
    assert np.log(dense.factor[FITTED]).mean() == pytest.approx(0, abs=1e-10)


def test_each_draw_has_its_own_warp_and_sd(sampled):
    together = sampled.predict(TARGETS, exceed=3.0)
    model, rest = sampled._model, (sampled._stats, sampled._record)
    each = [
        Fit(model, sampled._posterior.isel(draw=[at]), *rest).predict(TARGETS, exceed=3.0)
        for at in range(4)
    ]
    for name in ("mean", "exceedance"):
        np.testing.assert_allclose(together[name], sum(one[name] for one in each) / 4, 1e-6)


def warp_of(values, formula="z ~ 1"):
    inputs = as_inputs(formula, {"z": values}, field="none", warp=True)
    return build_model(inputs).likelihood.warp


def curves(warp, count=30):
    rng = np.random.default_rng(0)
    skew, tails, knee = rng.normal(0, [[[1.0]], [[1.0]], [[2.0]]], (3, count, 1))
    return warp.curve({"warp_skew": skew, "warp_tails": tails, "warp_knee": np.exp(knee)})


SAMPLES = {
    "positive": np.random.default_rng(0).lognormal(0, 1, 50),
    "with zeros": np.maximum(np.random.default_rng(0).normal(0.5, 1, 50), 0),
    "signed": np.random.default_rng(0).normal(0, 5, 50),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_any_warp_is_monotone_and_undone_by_its_inverse(name):
    warp, y = warp_of(SAMPLES[name]), np.unique(SAMPLES[name])
    curve = curves(warp)
    warped, slope = curve.forward(y + warp.shift)
    assert (np.diff(warped) > 0).all()
    np.testing.assert_allclose(warp.unwarped(curve, warped), np.tile(y, (30, 1)), atol=1e-8)
    step = (curve.forward(y + warp.shift + 1e-7)[0] - warped) / 1e-7
    np.testing.assert_allclose(slope, step, rtol=1e-4)
    far = warp.unwarped(curve, np.array([-1e12, 1e6, 1e12]))
    assert np.isfinite(far).all() and (far[:, 0].min() >= 0) == (name != "signed")
    np.testing.assert_allclose(far[:, 2] / far[:, 1], 1e6, rtol=0.01)  # so the moments are finite


def test_the_priors_centre_is_no_warp():
    y = SAMPLES["signed"]
    curve = warp_of(y).curve({"warp_skew": np.zeros(()), "warp_tails": np.zeros(())})
    np.testing.assert_allclose(curve.forward(y)[0], y, atol=1e-12)


def test_a_logarithm_may_be_negative_though_these_are_not():
    assert warp_of(5 + SAMPLES["positive"], "log(z) ~ 1").floor == -np.inf
    assert warp_of(SAMPLES["positive"], "sqrt(z) ~ 1").floor == 0


@pytest.mark.parametrize("name", SAMPLES)
def test_the_quantiles_of_a_mixture_of_warps(name):
    warp, rng = warp_of(SAMPLES[name]), np.random.default_rng(1)
    curve, mean = curves(warp), rng.normal(1.0, 0.7, (30, 40))
    sd = rng.uniform(0.5, 1.5, (30, 40)) * np.geomspace(0.01, 3, 40)
    found = warped_mixture.summarise(mean, sd**2, warp, curve, 0.9, None, None)
    for statistic, level in (("lower", 0.05), ("median", 0.5), ("upper", 0.95)):
        warped = curve.forward(found[statistic] + warp.shift)[0]
        below, is_inside = stats.norm.cdf(warped, mean, sd).mean(axis=0), found[statistic] != 0
        np.testing.assert_allclose(below[is_inside], level, atol=2e-4)
        assert (below[~is_inside] >= level).all()
