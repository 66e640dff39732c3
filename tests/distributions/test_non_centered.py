"""The non-centred forms have the law of the centred ones, and the gradients of plain algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import spartan_bayes as sb
from tests.helpers import approx

rng = np.random.default_rng(0)
SITES, WHITE, PULL = rng.uniform(0, 5, (12, 2)), rng.normal(size=12), rng.normal(size=12)
REPEATED = np.vstack([SITES[:-2], SITES[:2]])
GRAPH = sb.Graph.from_edges([(0, 1), (1, 2), (2, 0), (2, 3), (4, 5)])
RING = sb.Graph.from_edges([(i, (i + 1) % 501) for i in range(501)])


def exponential(sites, scale):
    return np.exp(-cdist(sites, sites) / scale)


def inverse(field):
    return np.linalg.pinv(field.precision_matrix.toarray(), hermitian=True)


# From a parameter to the field, and to its covariance if its precision does not give that.
FIELDS = {
    "dense": (
        lambda s: sb.GaussianProcess(sb.Exponential(1.0, s), SITES, 2.0),
        lambda s: exponential(SITES, s),
    ),
    "vecchia": (
        lambda s: sb.GaussianProcess(sb.Exponential(1.0, s), SITES, solver="vecchia"),
        lambda s: exponential(SITES, s),
    ),
    "line": (
        lambda s: sb.GaussianProcess(sb.Exponential(1.0, s, dim=1), SITES[:, 0]),
        lambda s: exponential(SITES[:, :1], s),
    ),
    "repeated": (
        lambda s: sb.GaussianProcess(sb.Exponential(1.0, s), REPEATED, noise_sd=0.5),
        lambda s: exponential(REPEATED, s) + 0.25 * np.eye(12),
    ),
    "leroux": (lambda s: sb.Leroux(GRAPH, 2.0, s), None),
    "large leroux": (lambda s: sb.Leroux(RING, 2.0, s), None),
    "besag": (lambda s: sb.Besag(GRAPH, s), None),
    "bg": (lambda s: sb.BoltzmannGibbsLattice((3, 4), s, 2.0), None),
    "spartan": (lambda s: sb.SpartanLattice((3, 4), 1.0, -1.0, s), None),
}


def non_centered(model):
    return handlers.reparam(model, {"field": sb.NonCenteredReparam()})


def run(field, white):
    model = non_centered(lambda: numpyro.sample("field", field))
    density, trace = log_density(model, (), {}, {"field_base": white})
    return trace["field"]["value"], density


@pytest.mark.parametrize("name", FIELDS)
def test_the_law_and_its_gradient(name):
    make, covariance = FIELDS[name]
    covariance = covariance or (lambda s: inverse(make(s)))
    shape = make(0.6).event_shape
    size = np.prod(shape)
    probe = np.random.default_rng(1).normal(size=size)

    def variance_along_probe(s):
        def value(white):
            return (run(make(s), white.reshape(shape))[0] - make(s).mean).ravel()

        root = jax.vmap(value)(jnp.eye(size))
        return jnp.sum((root @ probe) ** 2), root

    (_, root), slope = jax.jit(jax.value_and_grad(variance_along_probe, has_aux=True))(0.6)
    np.testing.assert_allclose(root.T @ root, covariance(0.6), atol=1e-6)
    change = probe @ (covariance(0.6 + 1e-5) - covariance(0.6 - 1e-5)) @ probe / 2e-5
    assert slope == approx(change, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "parameters"),
    [
        (lambda p: sb.Spartan(p[0], p[1], p[2]), [9.0, 3.0, 0.4]),
        (lambda p: sb.Spartan(p[0], p[1], p[2], p[3]), [30.0, -3.0, 0.2, 2.9]),
        (lambda p: sb.BesselLommel(p[0], p[1], p[2], p[3]), [9e4, 1.0, 0.002, 900.0]),
        (
            lambda p: sb.Exponential(p[0], 1.0, anisotropy=sb.Anisotropy(p[1:3], p[3])),
            [1.0, 4.0, 1.0, 30.0],
        ),
    ],
    ids=["spartan", "band", "too fast for the table", "stretched"],
)
def test_the_tuned_gradient_is_that_of_a_plain_cholesky_factor(make, parameters):
    def tuned(p, noise_sd, whites):
        field = sb.GaussianProcess(make(p), SITES, noise_sd=noise_sd).expand((2,))
        return jnp.sum(jnp.sin(run(field, whites)[0] @ PULL))

    def plain(p, noise_sd, whites):
        matrix = make(p).matrix(SITES) + jnp.diag(noise_sd**2 + 1e-7 * make(p).variance)
        return jnp.sum(jnp.sin(whites @ jnp.linalg.cholesky(matrix).T @ PULL))

    inputs = np.array(parameters), np.linspace(0.1, 0.3, 12), np.stack([WHITE, PULL])
    found, wanted = (jax.jit(jax.value_and_grad(f, (0, 1, 2)))(*inputs) for f in (tuned, plain))
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-5, atol=1e-6)


def test_a_singular_kernel_gives_a_smooth_function_of_its_parameters():
    sites, white = rng.uniform(0, 1, (150, 2)), rng.normal(size=150)

    def total(kc):
        return run(sb.GaussianProcess(sb.Spartan(10.0, 1.0, 1.0, kc), sites), white)[0].mean()

    cutoffs = np.linspace(3.0, 3.1, 21)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(cutoffs)
    np.testing.assert_allclose(np.diff(values) / 0.005, (slopes[1:] + slopes[:-1]) / 2, atol=1e-4)


def test_kriging_does_not_magnify_the_jitter_of_a_smooth_field():
    rng = np.random.default_rng(2)
    points, kernel = rng.uniform(0, 10, (200, 2)), sb.Spartan(10.0, -1.0, 0.6, kc=2.0)
    field = np.asarray(run(sb.GaussianProcess(kernel, points), rng.normal(size=200))[0])
    known = points[:, 0] < 7
    process = sb.GaussianProcess(kernel, points[known])
    found = sb.predict_draws({"f": [field[known]]}, lambda: process, "f", points[~known])
    assert np.abs((found["mean"] - field[~known]) / found["sd"]).max() < 4
    with pytest.warns(sb.SpartanWarning, match="rougher than this smooth kernel"):
        process.predict(field[known], points[~known])


@pytest.mark.parametrize("name", ["dense", "leroux", "besag", "bg"])
def test_impermissible_parameters_give_minus_infinity_and_no_nan(name):
    make = FIELDS[name][0]
    white = np.ones(make(0.5).event_shape)
    values, densities = jax.jit(jax.vmap(lambda s: run(make(s), white)))(np.array([0.5, -0.5]))
    assert densities[0] == approx(norm.logpdf(white).sum()) and densities[1] == -np.inf
    assert np.isfinite(values).all()


def test_under_a_plate_each_member_has_its_own_noise_and_parameters():
    scales, whites = np.array([0.5, 2.0]), np.stack([WHITE, PULL])

    def model():
        with numpyro.plate("year", 2):
            numpyro.sample("field", FIELDS["dense"][0](scales))

    found = log_density(non_centered(model), (), {}, {"field_base": whites})[1]["field"]["value"]
    for own, scale, white in zip(found, scales, whites, strict=True):
        wanted = 2 + np.linalg.cholesky(exponential(SITES, scale)) @ white
        np.testing.assert_allclose(own, wanted, atol=1e-5)


def test_an_observed_site_keeps_its_density_and_another_distribution_is_named():
    field = FIELDS["dense"][0](1.0)
    observed = non_centered(lambda: numpyro.sample("field", field, obs=WHITE))
    assert log_density(observed, (), {}, {})[0] == approx(field.log_prob(WHITE))
    with pytest.raises(ValueError, match="'field' is a Normal"):
        run(dist.Normal(), 0.0)


@pytest.mark.slow
def test_nuts_finds_the_posterior_that_the_marginal_likelihood_gives():
    def model():
        sd = numpyro.sample("sd", dist.HalfNormal(1.0))
        field = numpyro.sample("field", sb.GaussianProcess(sb.Exponential(sd**2, 2.0), SITES))
        numpyro.sample("y", dist.Normal(field, 1.0), obs=WHITE)

    mcmc = MCMC(NUTS(non_centered(model)), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    sds = np.linspace(0.002, 4, 1000)
    matrices = sds[:, None, None] ** 2 * exponential(SITES, 2.0) + np.eye(12)
    weights = [multivariate_normal(cov=each).pdf(WHITE) for each in matrices] * norm.pdf(sds)
    assert mcmc.get_samples()["sd"].mean() == approx(np.average(sds, weights=weights), abs=0.03)
    assert mcmc.get_extra_fields()["diverging"].sum() <= 3
