"""`sb.numpyro_model` under NumPyro's handlers, against dense algebra."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide, init_to_median
from scipy import stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from benchmarks.agreement import arguments_of
from tests.helpers import approx

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
BETA = dist.Normal(np.array([10.0, 0.0]), np.array([2.0, 0.5]))
PRIORS = {"beta": BETA, "sd": dist.HalfNormal(1.0), "scale": dist.Gamma(4.0, 0.02)}
POINT = {"sd": 0.7, "scale": 180.0, "noise_sd": 0.3, "effects_base": np.array([0.4, -1.0])}


@pytest.fixture(scope="module")
def model(data):
    return sb.numpyro_model("z ~ w", data, ["x", "y"], field="exponential", priors=PRIORS)


@pytest.fixture(scope="module")
def areas():
    priors = {"beta": dist.Normal(-1.0, 0.5), "tau": 2.0, "rho": 0.7}
    arguments = arguments_of("bym2") | {"field": "leroux", "priors": priors}
    return sb.numpyro_model(**arguments), sb.Leroux(arguments["graph"], 2.0, 0.7)


def marginal(data, beta, noise_sd=0.3):
    matrix = 0.49 * np.exp(-cdist(data[["x", "y"]], data[["x", "y"]]) / 180)
    return stats.multivariate_normal(
        beta[0] + beta[1] * data["w"], matrix + noise_sd**2 * np.eye(49)
    )


def predictive(model, count, **options):
    return jax.device_get(
        jax.jit(Predictive(model, num_samples=count, **options))(jax.random.key(0))
    )


def test_the_sites_are_named_and_have_their_densities(model, data, run):
    values, densities = run(model, POINT)
    assert set(densities) == {*POINT, "y"}
    assert set(values) - set(densities) == {"beta", "variance", "integral_range"}
    assert densities["sd"] == approx(stats.halfnorm.logpdf(0.7))
    assert densities["scale"] == approx(stats.gamma(4, scale=50).logpdf(180))
    assert densities["y"] == approx(marginal(data, values["beta"]).logpdf(data["z"]), abs=1e-5)
    moved = [run(model, POINT | {"effects_base": POINT["effects_base"] + e})[0] for e in np.eye(2)]
    stretch = np.linalg.det([each["beta"] - values["beta"] for each in moved])
    wanted = BETA.log_prob(values["beta"]).sum() + np.log(abs(stretch))
    assert densities["effects_base"] == approx(wanted)


def test_predictive_draws_new_data_from_the_prior_and_from_given_draws(model, data):
    prior = predictive(model, 1000)
    for found, law in ((prior["beta"][:, 0], stats.norm(10, 2)), (prior["sd"], stats.halfnorm)):
        assert stats.kstest(found, law.cdf).pvalue > 0.001
    given = {name: np.repeat([value], 2000, axis=0) for name, value in POINT.items()}
    replicates = predictive(model, 2000, posterior_samples=given)
    law = marginal(data, replicates["beta"][0])
    np.testing.assert_allclose(replicates["y"].mean(axis=0), law.mean, atol=0.07)
    np.testing.assert_allclose(np.cov(replicates["y"].T), law.cov, atol=0.07)


def test_counts_have_the_priors_density_and_draws(areas, run):
    model, field = areas
    totals = []
    for white in np.random.default_rng(0).normal(size=(2, 51)):
        values, densities = run(model, {"effects_base": white})
        prior = stats.norm(-1, 0.5).logpdf(values["beta"]).sum() + field.log_prob(values["field"])
        totals.append(densities["effects_base"] - prior)
        eta = values["beta"][0] + values["beta"][1] * model.data["w"] + values["field"]
        wanted = stats.poisson(model.data["size"] * np.exp(eta)).logpmf(model.y).sum()
        assert densities["y"] == approx(wanted)
    assert totals[0] == approx(totals[1])
    prior = predictive(model, 3000)
    covariance = np.linalg.inv(field.precision_matrix.toarray())
    np.testing.assert_allclose(np.cov(prior["field"].T), covariance, atol=0.04)
    assert stats.kstest(prior["beta"][:, 1], stats.norm(-1, 0.5).cdf).pvalue > 0.001
    assert np.ptp(prior["y"], axis=0).all()


@pytest.mark.parametrize(
    "given", [{"noise_sd": 0.5}, {"beta": np.array([9.0, 1.0])}, {"y": np.linspace(9, 11, 49)}]
)
def test_condition(model, data, run, given):
    taken = {*given, *["effects_base"] * ("beta" in given)}
    free = {name: each for name, each in POINT.items() if name not in taken}
    values, densities = run(handlers.condition(model, given), free)
    for name, value in given.items():
        np.testing.assert_array_equal(values[name], value)
    law = marginal(data, values["beta"], given.get("noise_sd", 0.3))
    assert densities["y"] == approx(law.logpdf(given.get("y", data["z"])), abs=1e-5)


def test_a_parameter_with_a_moving_edge_can_be_conditioned_on(data, run):
    model = sb.numpyro_model("z ~ 1", data, ["x", "y"], field="spartan-band")
    conditioned = handlers.condition(model, {"eta1": 3.0})
    trace = jax.eval_shape(
        lambda: {n: 0 for n in handlers.trace(handlers.seed(model, 0)).get_trace()}
    )
    assert {"eta1", "eta1_base"} <= set(trace)
    values, densities = run(conditioned, {"kc": 0.002, "range": 300.0})
    assert values["eta1"] == 3 and "eta1_base" not in values
    law, edge = stats.norm(2, 2.5), -(0.36 + 1 / 0.36)
    wanted = law.pdf(np.arcsinh(3)) / 10**0.5 / law.sf(np.arcsinh(edge))
    assert densities["eta1"] == approx(np.log(wanted))


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
def test_giving_a_derived_value_is_not_ignored_in_silence(model, handler):
    scoped = handlers.scope(model, "soil")
    with pytest.warns(sb.SpartanWarning, match="variance has no effect.*sd, scale"):
        jax.eval_shape(handlers.seed(handler(scoped, {"soil/variance": 1.0}), 0))


@pytest.mark.parametrize("handler", [handlers.substitute, handlers.do])
def test_other_handlers_set_the_coefficients(model, data, handler):
    given = {"beta": np.array([0.0, -30.0]), "sd": 0.01, "noise_sd": 0.01}
    found = predictive(handler(model, data=given), 1)
    np.testing.assert_allclose(found["y"][0], -30 * data["w"], atol=0.1)


@pytest.mark.filterwarnings("error:The value given")
@pytest.mark.parametrize("case", ["bym2", "spartan"])
def test_predictive_follows_a_fits_own_posterior(case):
    more = {"anisotropy": True, "field": "exponential"} if case == "spartan" else {}
    fit = sb.fit(**arguments_of(case) | more, draws=100, seed=0, progress=False)
    posterior = {name: each.to_numpy()[0] for name, each in fit.idata["posterior"].items()}
    found = predictive(fit.numpyro_model(), 100, posterior_samples=posterior)
    for name in found.keys() & posterior.keys():
        np.testing.assert_allclose(found[name], posterior[name], err_msg=name)
    assert {"field"} <= found.keys() or {"effect_group", "anisotropy_ratio"} <= found.keys()
    wanted = fit.predict(part="trend" if case == "spartan" else None)
    assert np.corrcoef(found["y"].mean(axis=0), wanted["mean"])[0, 1] > 0.9
    assert found["y"].std() < 1.5 * fit.idata["observed_data"]["y"].std()


def test_the_effects_of_draws_keep_their_meaning_on_other_data(model, data, run):
    values = run(model, POINT)[0]
    other = sb.numpyro_model(
        "z ~ w", data.assign(z=-data["z"]), ["x", "y"], field="exponential", priors=PRIORS
    )
    del values["y"]
    wanted = marginal(data, values["beta"]).logpdf(-data["z"])
    assert run(other, values)[1]["y"] == approx(wanted, rel=1e-6)


def test_numpyros_default_start_always_has_some_noise(model):
    def least():
        site = handlers.trace(handlers.seed(model, 0)).get_trace()["noise_sd"]["fn"]
        return dist.biject_to(site.support)(-2.0) / site.prior.scale

    assert jax.jit(least)() > 0.15


def test_render_model(model, areas):
    source = numpyro.render_model(model, render_distributions=True).source
    assert all(edge in source for edge in ("sd -> y", "effects_base -> beta", "beta -> y"))
    assert "Poisson" in numpyro.render_model(areas[0], render_distributions=True).source


def test_a_pickle_is_the_same_model(model, run):
    copied = pickle.loads(pickle.dumps(model))
    assert run(copied, POINT)[1] == run(model, POINT)[1]


def test_float32_is_refused_with_the_remedy(model):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        model()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "kind", "start"),
    [
        ("spartan-lattice", autoguide.AutoMultivariateNormal, {}),
        ("bym2", autoguide.AutoNormal, {"init_loc_fn": init_to_median}),
    ],
)
def test_svi_gives_about_the_same_map(case, kind, start):
    fit = sb.fit(**arguments_of(case), seed=0, progress=False)
    model = fit.numpyro_model()
    guide = kind(model, **start)
    svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.05 * 0.998**step), Trace_ELBO())
    params = svi.run(jax.random.key(0), 1500, progress_bar=False).params
    guide = pickle.loads(pickle.dumps(guide))
    found = model.as_fit(guide.sample_posterior(jax.random.key(1), params, sample_shape=(1000,)))
    ours, theirs = (each.predict(noise=False) for each in (fit, found))
    assert np.abs((ours["mean"] - theirs["mean"]) / ours["sd"]).max() < 0.4
    assert np.abs(np.log(ours["sd"] / theirs["sd"])).mean() < 0.12
    assert jnp.isfinite(found.loo().elpd)


PARALLEL = """
import jax, numpy as np, numpyro
numpyro.set_host_device_count(2)
jax.config.update("jax_enable_x64", True)
import spartan_bayes as sb
from benchmarks.agreement import arguments_of
from numpyro.infer import MCMC, NUTS

model = sb.numpyro_model(**arguments_of("matern"))
conditioned = numpyro.handlers.condition(model, {"noise_sd": 0.3})
mcmc = MCMC(NUTS(conditioned), num_warmup=100, num_samples=200, num_chains=2)
mcmc.run(jax.random.key(0))
fit = model.as_fit(mcmc)
assert jax.local_device_count() == fit.info["chains"] == 2 and fit.summary()["r_hat"].max() < 1.05
assert fit.priors["noise_sd"] == "fixed at 0.3"
other = sb.numpyro_model(**arguments_of("matern"), priors={"nu": 2.0})
try:
    other.as_fit(mcmc)
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
def test_parallel_chains():
    root = os.path.dirname(os.path.dirname(sb.__file__))
    done = subprocess.run(
        [sys.executable, "-c", PARALLEL], cwd=root, capture_output=True, text=True, timeout=600
    )
    assert "ran another model, which differs in the prior on nu" in done.stdout, done.stderr
