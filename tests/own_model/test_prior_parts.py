"""`sb.sample_kernel`, `sb.SpartanPrior`, and the sites that priors become."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import potential_energy
from scipy import integrate, stats

import spartan_bayes as sb
from spartan_bayes.model.priors import parameter_sites as sites
from spartan_bayes.model.spaces.points import Points
from spartan_bayes.model.terms.fields import fields_on
from tests.helpers import approx

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
SITES = np.random.default_rng(0).uniform(0, 10, (30, 2))


def prior_draws(model, count=2000):
    return jax.device_get(jax.jit(Predictive(model, num_samples=count))(jax.random.key(0)))


@pytest.mark.parametrize(
    ("site", "law"),
    [
        (sites.ByNormalForm(dist.LogNormal(5.0, 2.0)), stats.lognorm(2, scale=np.exp(5))),
        (sites.ByNormalForm(dist.HalfNormal(3.0)), stats.halfnorm(scale=3)),
        (sites.ReachingZero(dist.HalfNormal(3.0)), stats.halfnorm(scale=3)),
        (sites.ByQuantile(sites.Truncated(dist.Normal(), -1.0, 2.0)), stats.truncnorm(-1, 2)),
        (sites.ByQuantile(sites.Truncated(dist.Cauchy(), 0.0, None)), stats.halfcauchy()),
        (sites.ByFrame(dist.Gamma(2.0, 0.1), 3.0, 0.8), stats.gamma(2, scale=10)),
    ],
)
def test_a_site_has_its_prior_and_a_true_change_of_variables(site, law):
    transform, z = dist.biject_to(site.support), np.linspace(-1.5, 3, 7)

    @jax.jit
    def results(z):
        value, slope = jax.vmap(jax.value_and_grad(transform))(z)
        stated = transform.log_abs_det_jacobian(z, value)
        draws = site.sample(jax.random.key(0), (2000,))
        return value, site.log_prob(value), transform.inv(value), stated - jnp.log(slope), draws

    value, density, back, error, draws = results(z)
    np.testing.assert_allclose(density, law.logpdf(value))
    np.testing.assert_allclose([back - z, error], 0, atol=1e-7)
    assert stats.kstest(draws, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("field", "options"),
    [
        *((field, {}) for field in fields_on(Points)),
        (["bg", "bg"], {"anisotropy": True}),
        ("bg", {"priors": {"integral_range": dist.LogNormal(6.0, 1.0)}}),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_kernel_has_the_priors_of_a_fit(field, options, data):
    model = sb.numpyro_model("z ~ 1", data, ["x", "y"], field=field, **options)._model

    def both(key):
        values = handlers.seed(model.field.sample, key)()
        with handlers.seed(rng_seed=key), handlers.trace() as trace:
            if "priors" in options:  # a given prior is drawn by its own method here
                return values, model.field.prior(values), *by_hand(values, trace)
            return values, model.field.prior(values), *by_hand({}, trace)

    def by_hand(values, trace):
        with handlers.substitute(data={n: v for n, v in values.items() if n == "integral_range"}):
            spread = model.likelihood.spread
            kernel = sb.sample_kernel(field, data[["x", "y"]], spread=spread, **options)
        return {name: site["value"] for name, site in trace.items()}, kernel

    wanted, wanted_kernel, found, kernel = jax.jit(both)(jax.random.key(1))
    assert jax.tree.structure(kernel) == jax.tree.structure(wanted_kernel)
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(k)) for k in (kernel, wanted_kernel)))
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value)


def test_a_prior_may_depend_on_other_sites_and_is_truncated():
    def model():
        centre = numpyro.sample("centre", dist.Normal(-1.0, 0.01))
        priors = {
            "eta1": dist.Normal(centre, 2.0),
            "xi": dist.Gamma(3.0, -centre),
            "sd": numpyro.sample("shared", dist.Uniform(1.0, 2.0)),
        }
        kernel = sb.sample_kernel("spartan", SITES, priors=priors)
        numpyro.deterministic("variance", kernel.variance)

    draws = prior_draws(model)
    assert stats.kstest(draws["eta1"], stats.truncnorm(-0.5, np.inf, -1, 2).cdf).pvalue > 0.001
    assert stats.kstest(draws["xi"], stats.gamma(3).cdf).pvalue > 0.001
    np.testing.assert_allclose(draws["variance"], draws["shared"] ** 2)
    zeros = dict.fromkeys(["eta1", "xi", "shared"], 0.0) | {"centre": -1.0}
    slopes = jax.jit(jax.grad(lambda z: potential_energy(model, (), {}, z)))(zeros)
    assert np.isfinite(list(slopes.values())).all()


def test_two_kernels_in_scopes():
    def model():
        for name in ("level", "slope"):
            with handlers.scope(prefix=name):
                sb.sample_kernel("exponential", SITES)

    assert {"level/sd", "slope/sd", "slope/scale"} <= set(prior_draws(model, 2))


PRIOR = sb.SpartanPrior(dist.Gamma(2.0), dist.Normal(-2.0, 3.0), kc=dist.LogNormal(-0.3, 0.5))


def test_the_spartan_prior_draws_permissible_vectors_with_the_stated_laws():
    def model():
        with numpyro.plate("kernel", 2):
            vectors = numpyro.sample("vector", PRIOR)
        numpyro.deterministic("variance", sb.Spartan(*vectors.T).variance)

    draws = prior_draws(model, 1000)
    eta0, eta1, xi, kc = draws["vector"].reshape(-1, 4).T
    assert sb.permissible(draws["vector"]).all() and (draws["variance"] > 0).all()
    band = np.minimum(xi * kc, 1)
    levels = stats.truncnorm((2 - band**2 - band**-2) / 3, np.inf, -2, 3).cdf(eta1)
    for found, law in ((eta0, stats.gamma(2)), (xi, stats.lognorm(1)), (levels, stats.uniform)):
        assert stats.kstest(found, law.cdf).pvalue > 0.001
    assert np.mean(eta1 < -2) > 0.1


@pytest.mark.parametrize("prior", [PRIOR, sb.SpartanPrior()])
@pytest.mark.parametrize("kc", [0.5, 3.0])
def test_the_spartan_prior_is_normalised(prior, kc):
    edge, density = float(sb.eta1_lower_bound(1.2, kc)), jax.jit(prior.log_prob)
    total = integrate.quad(
        lambda t: np.exp(density(np.array([2.0, edge + np.exp(t), 1.2, kc])) + t),
        -25,
        25,
        limit=200,
    )[0]
    wanted = prior.eta0.log_prob(2.0) + stats.lognorm(1).logpdf(1.2) + prior.kc.log_prob(kc)
    assert np.log(total) == approx(wanted, abs=1e-6)
    assert density(np.array([2.0, edge - 0.01, 1.2, kc])) == -np.inf


def test_the_spartan_priors_map_is_onto_the_permissible_set():
    transform, z = dist.biject_to(PRIOR.support), np.random.default_rng(0).normal(0, 2, (50, 4))
    vectors = transform(z)
    assert PRIOR.support == sb.permissible and sb.permissible(vectors).all()
    assert sb.permissible(transform(np.array([0.0, -800.0, 0.0, -1.0])))
    np.testing.assert_allclose(transform.inv(vectors), z, atol=1e-8)
    wanted = np.linalg.slogdet(jax.jit(jax.vmap(jax.jacfwd(transform.__call__)))(z))[1]
    np.testing.assert_allclose(transform.log_abs_det_jacobian(z, vectors), wanted)


@pytest.mark.slow
def test_nuts_recovers_the_spartan_prior():
    sampler = NUTS(lambda: numpyro.sample("vector", PRIOR))
    mcmc = MCMC(sampler, num_warmup=500, num_samples=20_000, thinning=20, progress_bar=False)
    mcmc.run(jax.random.key(0))
    exact = PRIOR.sample(jax.random.key(1), (5000,))
    for found, wanted in zip(mcmc.get_samples()["vector"].T, exact.T, strict=True):
        assert stats.ks_2samp(np.asarray(found), np.asarray(wanted)).pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sb.sample_kernel("leroux", SITES), "one of 'spartan'"),
        (lambda: sb.sample_kernel([], SITES), "one of 'spartan'"),
        (lambda: sb.sample_kernel(["multiscale", "bg"], SITES), "stand alone"),
        (lambda: sb.sample_kernel("bg", SITES, priors={"epsilon": 1}), "Did you mean 'eps'"),
        (lambda: sb.sample_kernel("bg", SITES, priors={"sd": jnp.ones(2)}), "one number"),
        (lambda: sb.sample_kernel("bg", SITES, spread=0), "positive spread"),
        (lambda: sb.sample_kernel("bg", SITES[:1]), "two or more different sites"),
        (lambda: jax.jit(lambda s: sb.sample_kernel("bg", s))(SITES), "cannot be traced"),
        (lambda: sb.SpartanPrior(xi=dist.Normal()), "xi reaches below zero"),
        (lambda: sb.SpartanPrior(kc=2.0), "kc must be a NumPyro distribution"),
        (lambda: sb.SpartanPrior(eta1=dist.Uniform(-5.0, -3.0)), "at or below -2"),
        (lambda: sb.SpartanPrior(eta0=dist.LogNormal(np.zeros(2))), r"shape \(2,\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
