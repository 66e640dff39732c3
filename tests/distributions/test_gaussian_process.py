import celerite2
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import tinygp
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from scipy.stats import multivariate_normal

import spartan_bayes as sb
from spartan_bayes import _numerics
from tests.helpers import approx

rng = np.random.default_rng(0)
SITES, TARGETS = rng.uniform(0, 10, (60, 2)), rng.uniform(0, 10, (7, 2))
Y, NOISE = rng.normal(size=60), rng.uniform(0.1, 0.3, 60)
UNIT = sb.Exponential(1.0, 1.0)
KERNELS = {
    "spartan": (lambda p: sb.Spartan(p[0], p[1], p[2]), [9.0, 30.0, 0.4]),
    "oscillating": (lambda p: sb.Spartan(p[0], p[1], p[2]), [1.0, -1.95, 0.2]),
    "band": (lambda p: sb.Spartan(p[0], p[1], p[2], p[3]), [30.0, -3.0, 0.2, 2.9]),
    "bessel-lommel": (lambda p: sb.BesselLommel(p[0], p[1], p[2], p[3]), [90.0, 1.0, 0.2, 6.0]),
    "stretched": (
        lambda p: sb.Exponential(p[0], 1.0, anisotropy=sb.Anisotropy(p[1:3], p[3])),
        [1.0, 4.0, 1.0, 30.0],
    ),
}


def value_and_gradient(make, backend):
    def log_prob(parameters, noise_sd, loc):
        gp = sb.GaussianProcess(make(parameters), SITES, loc, noise_sd, backend=backend)
        return gp.log_prob(Y)

    return jax.jit(jax.value_and_grad(log_prob, (0, 1, 2)))


@pytest.mark.parametrize("name", KERNELS)
def test_the_tuned_path_agrees_with_pure_jax(name):
    make, parameters = KERNELS[name]
    cases = [np.array(parameters)]
    if name == "bessel-lommel":
        cases.append(np.array([9e4, 1.0, 0.002, 400.0]))  # too fast for the table
    tuned, plain = (value_and_gradient(make, backend) for backend in ("auto", "jax"))
    for case in cases:
        (value, gradient), (expected, expected_gradient) = (
            function(case, NOISE, 0.3) for function in (tuned, plain)
        )
        assert value == approx(expected, abs=1e-6 * len(Y))
        for found, wanted in zip(gradient, expected_gradient, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-6 * len(Y))


def test_log_prob_of_a_batch_is_the_multivariate_normal():
    values = rng.normal(size=(2, 70, 60))
    covariance = np.asarray(UNIT.matrix(SITES)) + np.diag(NOISE**2)
    np.testing.assert_allclose(
        sb.GaussianProcess(UNIT, SITES, Y, NOISE).log_prob(values),
        multivariate_normal(Y, covariance).logpdf(values),
        rtol=1e-8,
    )


def test_simple_kriging_matches_gstat(shared_data):
    meuse = pd.read_csv(shared_data / "meuse.csv")
    gstat = pd.read_csv(shared_data / "meuse_gstat_kriging.csv")
    gp = sb.GaussianProcess(sb.Matern(0.59, 250.0, 1.0), meuse[["x", "y"]], 5.9, 0.05**0.5)
    mean, variance = gp.predict(np.log(meuse["zinc"]), gstat[["x", "y"]])
    np.testing.assert_allclose(mean, gstat["simple_mean"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(variance + 0.05, gstat["simple_var"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("eta1", [-1.9, 0.0, 7.0])
def test_one_dimension_matches_celerite2(eta1):
    times, kernel = np.sort(SITES[:, 0]), sb.Spartan(2.0, eta1, 0.7, dim=1)
    term = celerite2.terms.SHOTerm(
        sigma=float(kernel.variance) ** 0.5, w0=1 / 0.7, Q=(eta1 + 2) ** -0.5
    )
    expected = celerite2.GaussianProcess(term, t=times, yerr=NOISE).log_likelihood(Y)
    found = sb.GaussianProcess(kernel, times, noise_sd=NOISE).log_prob(Y)
    assert found == approx(expected, abs=1e-6)


def test_matern_matches_tinygp():
    peer = 2.0 * tinygp.kernels.Matern32(1.5 * 3**0.5, distance=tinygp.kernels.L2Distance())

    @jax.jit
    def by_the_peer(y):
        log_prob, at = tinygp.GaussianProcess(peer, SITES, diag=NOISE**2).condition(
            y, TARGETS, diag=0.0
        )
        return log_prob, at.mean, at.variance, at.covariance

    log_prob, peer_mean, peer_variance, covariance = by_the_peer(Y)
    gp = sb.GaussianProcess(sb.Matern(2.0, 1.5, 1.5), SITES, noise_sd=NOISE)
    assert gp.log_prob(Y) == approx(log_prob, abs=1e-6)
    for mean, variance in (gp.predict(Y, TARGETS), jax.jit(gp.predict)(Y, TARGETS)):
        np.testing.assert_allclose(mean, peer_mean, atol=1e-7)
        np.testing.assert_allclose(variance, peer_variance, atol=1e-7)
    joint = jax.jit(gp.condition)(Y, TARGETS)
    np.testing.assert_allclose(joint.covariance_matrix, covariance, atol=1e-7)


def test_a_repeated_site():
    twice = np.zeros((2, 2))
    found = sb.GaussianProcess(UNIT, twice, noise_sd=0.5**0.5).predict([1, 3], twice[:1])
    np.testing.assert_allclose(np.ravel(found), [1.6, 0.2])
    with pytest.raises(ValueError, match="Rows 0 and 1"):
        sb.GaussianProcess(UNIT, twice)


def test_prediction_leaves_out_the_noise():
    found = sb.GaussianProcess(UNIT, [[0, 0]], noise_sd=1.0).predict([2.0], [[0, 0]])
    np.testing.assert_allclose(np.ravel(found), [1.0, 0.5])


@pytest.mark.parametrize("kernel", [UNIT, sb.Matern(1.0, 2.0, 2.5)])
def test_without_noise_the_data_are_reproduced(kernel):
    targets = np.vstack([SITES[:20], SITES[:20] + 1e-10])
    mean, variance = sb.GaussianProcess(kernel, SITES[:20]).predict(Y[:20], targets)
    np.testing.assert_allclose(mean, np.tile(Y[:20], 2), atol=1e-6)
    assert np.all((variance >= 0) & (variance < 1e-8))


def test_leave_one_out():
    gp = sb.GaussianProcess(UNIT, [[0, 0], [np.log(2), 0]])
    for found in (gp.loo_log_prob([1, 0]), jax.jit(gp.loo_log_prob)(jnp.array([1.0, 0.0]))):
        np.testing.assert_allclose(found, [-1.4418, -0.9418], atol=1e-4)


@pytest.mark.parametrize("variance", [1e-12, 1e12])
def test_a_singular_matrix_is_drawn_with_relative_jitter(variance):
    gp = sb.GaussianProcess(sb.Matern(variance, 10.0, 4.5), np.linspace(0, 1, 200))
    draws = np.asarray(gp.sample(jax.random.key(0), (300,))) / variance**0.5
    assert draws.std() == approx(1, abs=0.15)
    assert np.abs(np.diff(draws, 2)).max() < 1e-4


def test_draws_have_the_mean_and_covariance():
    gp = sb.GaussianProcess(sb.Exponential(2.0, 5.0), TARGETS, Y[:7], NOISE[:7])
    draws = gp.sample(jax.random.key(1), (200, 200)).reshape(-1, 7)
    np.testing.assert_allclose(draws.mean(axis=0), gp.mean, atol=0.04)
    expected = gp.kernel.matrix(TARGETS) + np.diag(NOISE[:7] ** 2)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.07)


def test_traced_impermissible_parameters_give_minus_infinity():
    def log_prob(eta1, noise_sd):
        kernel = sb.Spartan(1.0, eta1, 1.0, dim=3)
        return sb.GaussianProcess(kernel, SITES, noise_sd=noise_sd).log_prob(Y)

    found = jax.jit(jax.vmap(log_prob))(np.array([1.0, -3.0, 1.0]), np.array([1.0, 1.0, -1.0]))
    assert np.isfinite(found[0]) and np.isneginf(found[1:]).all()


def test_pure_jax_has_hessians_and_gradients_in_the_sites():
    def log_prob(scale, sites):
        gp = sb.GaussianProcess(sb.Exponential(1.0, scale), sites, noise_sd=0.3, backend="jax")
        return gp.log_prob(Y[:7])

    plain, step = jax.jit(log_prob), 1e-4
    second = (
        plain(2 + step, TARGETS) - 2 * plain(2.0, TARGETS) + plain(2 - step, TARGETS)
    ) / step**2
    assert jax.jit(jax.hessian(log_prob))(2.0, TARGETS) == approx(second, rel=1e-4)
    nudge = step * np.eye(7, 2)
    change = (plain(2.0, TARGETS + nudge) - plain(2.0, TARGETS - nudge)) / 2
    assert np.sum(jax.jit(jax.grad(log_prob, 1))(2.0, TARGETS) * nudge) == approx(change)


def test_the_sites_are_prepared_once():
    first, second = (sb.GaussianProcess(sb.Exponential(1.0, s), SITES.copy()) for s in (1.0, 2.0))
    assert first._solver is second._solver


def test_float32_warns_once_and_is_close():
    expected = sb.GaussianProcess(UNIT, SITES, noise_sd=0.5).log_prob(Y)
    _numerics._warn_of_float32.cache_clear()
    with jax.enable_x64(False), pytest.warns(sb.SpartanWarning, match="jax_enable_x64") as caught:
        gp = sb.GaussianProcess(UNIT, SITES + 5e6, noise_sd=0.5)
        found = [gp.log_prob(Y) for _ in range(2)]
    assert len(caught) == 1
    assert float(found[0]) == approx(float(expected), rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sb.GaussianProcess(sb.Exponential(1, 1, dim=1), SITES), "dim=2"),
        (lambda: sb.GaussianProcess(sb.BoltzmannGibbs(1, 1), SITES), "eps"),
        (lambda: sb.GaussianProcess(sb.Power(1.0), SITES), "variance"),
        (lambda: sb.GaussianProcess(UNIT, [[0, 0], [np.nan, 1]]), "row 1"),
        (lambda: sb.GaussianProcess(UNIT, SITES, noise_sd=-1), "negative"),
        (lambda: sb.GaussianProcess(UNIT, SITES, loc=[1, 2]), "each of the 60"),
        (lambda: sb.GaussianProcess(UNIT, SITES, solver="exat"), "Did you mean 'exact'"),
        (lambda: sb.GaussianProcess(UNIT, SITES).log_prob(Y[:5]), "each of the 60"),
        (lambda: sb.GaussianProcess(UNIT, TARGETS[:2]).log_prob([1, np.nan]), "row 1"),
        (lambda: sb.GaussianProcess(UNIT, SITES, loc=Y).predict(Y, TARGETS), "new_loc"),
        (lambda: sb.GaussianProcess(UNIT, SITES).predict(Y, [1.0, 2.0]), r"\(m, 2\)"),
        (lambda: sb.GaussianProcess(UNIT, rng.uniform(size=(120_000, 2))), "115 GB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def scale_model(sites, y=None):
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0))
    numpyro.sample("y", sb.GaussianProcess(sb.Exponential(1.0, scale), sites, noise_sd=0.2), obs=y)


@pytest.mark.slow
def test_inside_a_numpyro_model():
    y = Predictive(scale_model, {"scale": np.array([2.0])})(jax.random.key(0), SITES)["y"][0]
    logs = np.linspace(-2, 3, 400)
    density = (
        jax.jit(
            jax.vmap(
                lambda t: sb.GaussianProcess(
                    sb.Exponential(1.0, jnp.exp(t)), SITES, 0, 0.2
                ).log_prob(y)
            )
        )(logs)
        - logs**2 / 2
    )
    mcmc = MCMC(NUTS(scale_model), num_warmup=150, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(1), SITES, y)
    exact = np.average(logs, weights=np.exp(density - density.max()))
    assert np.log(mcmc.get_samples()["scale"]).mean() == approx(exact, abs=0.06)
    svi = SVI(scale_model, AutoDelta(scale_model), numpyro.optim.Adam(0.05), Trace_ELBO())
    found = svi.run(jax.random.key(2), 300, SITES, y, progress_bar=False).params["scale_auto_loc"]
    assert np.log(found) == approx(logs[np.argmax(density - logs)], abs=0.02)
