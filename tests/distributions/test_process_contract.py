"""NumPyro's contract for a distribution, against its own MultivariateNormal and against SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import spartan_bayes as sb
from tests.helpers import approx

rng = np.random.default_rng(0)
N = 9
PLANE, LINE = rng.uniform(0, 5, (N, 2)), rng.uniform(0, 5, (N, 1))
REPEATED = np.vstack([PLANE[:-2], PLANE[:2]])
Y, OBSERVED = rng.normal(size=N), np.arange(N) % 4 != 1
SOLVERS = {
    "dense": (PLANE, {}),
    "jax": (PLANE, {"backend": "jax"}),
    "vecchia": (PLANE, {"solver": "vecchia", "neighbors": N - 1}),
    "line": (LINE, {}),
    "repeated": (REPEATED, {}),
}
# The shapes of the kernel's scale, the mean and the noise.
BATCHES = {
    "none": ((), (), ()),
    "loc": ((), (2, 3, N), (N,)),
    "noise": ((), (), (3, 1)),
    "kernel": ((3,), (N,), ()),
    "all": ((2, 1), (4, 1, 1, N), (3, N)),
}
UNIT = sb.Exponential(1.0, 1.0)


def dense(sites, scale=1.0, noise_sd=0.3):
    field = np.exp(-cdist(sites, sites) / np.asarray(scale)[..., None, None])
    return field + np.eye(len(sites)) * np.atleast_1d(noise_sd)[..., None] ** 2


def process(solver, scale=1.0, loc=0.0, noise_sd=0.3, **more):
    sites, options = SOLVERS[solver]
    kernel = sb.Exponential(1.0, scale, dim=sites.shape[1])
    return sb.GaussianProcess(kernel, sites, loc, noise_sd, **options, **more)


@pytest.mark.parametrize(
    ("solver", "batch"),
    [*(("dense", batch) for batch in BATCHES), *((name, "all") for name in list(SOLVERS)[1:])],
)
def test_it_is_the_multivariate_normal(solver, batch):
    draw = np.random.default_rng(1).uniform
    scale, loc, noise_sd = (draw(0.3, 1.5, shape) for shape in BATCHES[batch])
    ours = process(solver, scale, loc, noise_sd)
    peer = dist.MultivariateNormal(loc + np.zeros(N), dense(SOLVERS[solver][0], scale, noise_sd))
    assert (ours.batch_shape, ours.event_shape) == (peer.batch_shape, peer.event_shape)
    values = ours.sample(jax.random.key(0), (5,))
    assert values.shape == peer.shape((5,))

    def members(each, one):
        found = {name: getattr(each, name) for name in ("mean", "variance", "covariance_matrix")}
        densities = {"batch": each.log_prob(values), "one": each.log_prob(one)}
        return found | densities | {"tril": each.scale_tril, "entropy": each.entropy()}

    found = jax.jit(members)(ours, Y)
    wanted = jax.jit(members)(peer, np.broadcast_to(Y, peer.shape()))
    for name, own in found.items():
        assert own.shape[: len(peer.batch_shape)] == peer.batch_shape or name == "batch"
        np.testing.assert_allclose(own, np.broadcast_to(wanted[name], own.shape), 1e-7, 1e-8)


def test_each_member_of_a_batch_is_drawn_with_its_own_parameters():
    scale, loc = np.array([0.3, 4.0]), np.array([[[0.0]], [[5.0]]])
    draws = np.asarray(process("dense", scale, loc).sample(jax.random.key(0), (20_000,)))
    for i, j in np.ndindex(2, 2):
        np.testing.assert_allclose(draws[:, i, j].mean(axis=0), loc[i, 0, 0], atol=0.04)
        np.testing.assert_allclose(np.cov(draws[:, i, j].T), dense(PLANE, scale[j]), atol=0.05)
    assert abs(np.corrcoef(draws[:, 0, 0, 0], draws[:, 1, 0, 0])[0, 1]) < 0.03


def test_under_vecchia_the_covariance_is_that_of_the_density():
    gp = sb.GaussianProcess(UNIT, PLANE, 1.0, 0.3, solver="vecchia", neighbors=2)
    implied = multivariate_normal(gp.mean, gp.covariance_matrix)
    assert gp.log_prob(Y) == approx(implied.logpdf(Y))
    assert gp.entropy() == approx(implied.entropy())
    assert np.abs(gp.covariance_matrix - dense(PLANE)).max() > 1e-4


@pytest.mark.parametrize(
    "make",
    [
        lambda a, b: sb.Spartan(a, -1.0 - b, 0.3, kc=b),
        lambda a, b: sb.BesselLommel(1.0, a, b, 2.0),
        lambda a, b: sb.BoltzmannGibbs(a, 1.0, eps=b),
        lambda a, b: sb.Matern(1.0, a, 1.5).scaled(b),
        lambda a, b: sb.Exponential(a, 1.0) + sb.Exponential(1.0, b),
        lambda a, b: UNIT.with_anisotropy(sb.Anisotropy(np.stack([a, 1 / a], -1), 30 * b)),
    ],
)
def test_every_kernel_takes_a_batch(make):
    first, second = np.array([[0.5], [2.0]]), np.array([0.4, 1.5])
    found = sb.GaussianProcess(make(first, second), PLANE, noise_sd=0.5).log_prob(Y)
    for i, j in np.ndindex(2, 2):
        matrix = make(first[i, 0], second[j]).matrix(PLANE) + 0.25 * np.eye(N)
        assert found[i, j] == approx(multivariate_normal(cov=matrix).logpdf(Y), rel=1e-6)


def test_a_batch_stays_aligned_when_vmap_stacks_it():
    scales, noises = np.array([0.5, 1.0, 2.0]), np.array([0.2, 0.4, 0.6])
    stacked = jax.vmap(lambda noise_sd: process("dense", scales, 0.0, noise_sd))(noises)
    wanted = [
        [multivariate_normal(cov=dense(PLANE, s, n)).logpdf(Y) for s in scales] for n in noises
    ]
    np.testing.assert_allclose(stacked.log_prob(Y), wanted)
    kernels = jax.vmap(lambda variance: sb.Exponential(variance, scales))(noises)
    np.testing.assert_allclose(kernels.covariance(1.0), noises[:, None] * np.exp(-1 / scales))


def test_a_plate_of_processes():
    values = rng.normal(size=(3, N))

    def model():
        with numpyro.plate("year", 3):
            scale = numpyro.sample("scale", dist.ImproperUniform(dist.constraints.real, (), ()))
            numpyro.sample("y", process("dense", scale), obs=values)

    scales = np.array([0.5, 1.0, 2.0])
    each = [
        multivariate_normal(cov=dense(PLANE, s)).logpdf(y)
        for s, y in zip(scales, values, strict=True)
    ]
    assert jax.jit(lambda s: log_density(model, (), {}, {"scale": s})[0])(scales) == approx(
        sum(each)
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_mask_leaves_the_marginal_of_the_other_values(solver, is_traced):
    sites, y = SOLVERS[solver][0], np.where(OBSERVED, Y, np.nan)
    targets = sites[:3] + 0.2

    def results(scale, mask):
        gp = process(solver, scale, 0.5, mask=mask)
        return gp.log_prob(y), (gp.loo_log_prob(y), *gp.predict(y, targets))

    both = jax.value_and_grad(results, has_aux=True)
    call = jax.jit(both) if is_traced else jax.jit(lambda scale, _: both(scale, OBSERVED))
    (found, (loo, mean, variance)), slope = call(1.0, OBSERVED)

    def wanted(scale):
        return multivariate_normal(cov=dense(sites[OBSERVED], scale)).logpdf(Y[OBSERVED] - 0.5)

    assert found == approx(wanted(1.0), abs=1e-8)
    assert slope == approx((wanted(1 + 1e-5) - wanted(1 - 1e-5)) / 2e-5, abs=1e-6)
    precision = np.linalg.inv(dense(sites[OBSERVED]))
    solved, cross = precision @ (Y[OBSERVED] - 0.5), np.exp(-cdist(targets, sites[OBSERVED]))
    own = precision.diagonal()
    np.testing.assert_allclose(loo[OBSERVED], (np.log(own / 2 / np.pi) - solved**2 / own) / 2, 1e-6)
    assert not loo[~OBSERVED].any()
    np.testing.assert_allclose(mean, 0.5 + cross @ solved, atol=1e-7)
    np.testing.assert_allclose(variance, 1 - np.sum(cross @ precision * cross, 1), atol=1e-7)


def test_each_member_of_a_batch_may_miss_other_values():
    masks = np.array([OBSERVED, OBSERVED & (np.arange(N) > 2), np.zeros(N, bool)])
    gp = pickle.loads(pickle.dumps(process("dense", mask=masks)))
    wanted = [multivariate_normal(cov=dense(PLANE[m])).logpdf(Y[m]) for m in masks[:2]]
    np.testing.assert_allclose(gp.log_prob(np.where(masks, Y, np.nan)), [*wanted, 0.0], atol=1e-8)
    np.testing.assert_allclose(gp.covariance_matrix[0], dense(PLANE), atol=1e-12)
    assert gp.entropy()[1] == approx(multivariate_normal(cov=dense(PLANE)).entropy())
    assert np.isfinite(gp.sample(jax.random.key(0))).all()


def test_numpyros_own_mask_hides_whole_vectors_and_is_not_taken_for_sites():
    gp, values = process("dense"), rng.normal(size=(N, N))
    np.testing.assert_allclose(gp.mask(OBSERVED).log_prob(values), gp.log_prob(values) * OBSERVED)
    masked = handlers.mask(lambda: numpyro.sample("y", gp, obs=Y), mask=OBSERVED)
    with pytest.raises(ValueError, match="mask="):
        log_density(masked, (), {}, {})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: process("dense", np.ones(2), np.ones((3, N))), r"kernel has \(2,\), loc has \(3,"),
        (lambda: process("dense", 1, np.ones((2, 1)), np.ones((3, 1))), r"noise_sd has \(3,\)"),
        (lambda: process("dense", noise_sd=np.ones(3)), r"noise_sd\[..., None\]"),
        (lambda: process("dense", np.ones(2)).log_prob(np.ones((3, N))), r"value has \(3,\)"),
        (lambda: process("dense", np.ones(2), mask=np.ones((3, N), bool)), r"mask has \(3,\)"),
        (lambda: sb.Spartan(np.ones(2), 1.0, np.ones(3)), r"eta0 has \(2,\), xi has \(3,\)"),
        (lambda: sb.Exponential(np.ones(2), 1.0).scaled(np.ones(3)), r"factor has \(3,\)"),
        (lambda: sb.Leroux(sb.Graph.from_edges([(0, 1)]), [1, 2], [0, 0, 0]), r"rho has \(3,\)"),
        (lambda: sb.Spartan(1.0, np.array([0.0, -3.0]), 1.0), "eta1=-3"),
        (lambda: sb.Exponential(jnp.array([1.0, -2.0]), 1.0), "variance = -2"),
        (lambda: process("dense", mask=np.arange(N)), "True or False"),
        (lambda: process("dense", mask=np.zeros(N, bool)), "False at every site"),
        (lambda: process("dense", mask=OBSERVED).log_prob(Y * [np.nan, *[1] * 8]), "row 0\\."),
        (lambda: sb.simulate(sb.Exponential(np.ones(N), 1.0), PLANE), "batch of kernels"),
        (lambda: sb.simulate(sb.Exponential(np.ones(4), 1.0), sb.Grid((4, 4))), "batch of kernels"),
        (lambda: sb.TurningBands(sb.Exponential(np.ones(3), 1.0), 2.0), "batch of kernels"),
        (lambda: process("dense", loc=Y[:, None]).log_prob(Y), r"shape \(n,\), not \(n, 1\)"),
        (lambda: process("dense", np.ones(N)).log_prob(Y), "cannot differ by site"),
        (lambda: sb.krige(sb.Exponential(np.ones(N), 1.0), PLANE, Y, PLANE), "batch of kernels"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
