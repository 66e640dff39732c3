"""Kernels and distributions under what a user's own NumPyro program does to them."""

import copy
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb

# As many steps as sites, so that a step's axis mistaken for the sites' raises no error.
SITES = np.array([[0.0, 0.0], [1.0, 0.2], [0.3, 1.1], [1.6, 1.4]])
STEPS = np.array([0.5, 1.0, 2.0, 4.0])
Y = np.random.default_rng(0).normal(size=(4, 4))
Y -= Y.mean(axis=1, keepdims=True)
PATH = sb.Graph.from_edges([(0, 1), (1, 2), (2, 3)])
LAPLACIAN = np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)


def exponential(scale, sites=SITES, targets=None):
    return np.exp(-cdist(sites, sites if targets is None else targets) / scale)


def process(scale, sites=SITES, **options):
    return sb.GaussianProcess(sb.Exponential(1.0, scale), sites, noise_sd=0.5, **options)


def stretched_sum(scale):
    stretch = sb.Anisotropy(jnp.array([scale, 2.0]), 90.0)
    kernel = sb.Exponential(1.0, 1.0, anisotropy=stretch) + sb.Exponential(1.0, scale)
    return sb.GaussianProcess(kernel, SITES, noise_sd=0.5)


def noisy(covariance):
    return covariance + 0.25 * np.eye(len(covariance))


# Each makes a distribution from one positive number, and gives its covariance by dense algebra.
FIELDS = {
    "dense": (process, lambda s: noisy(exponential(s))),
    "pure-jax": (lambda s: process(s, backend="jax"), lambda s: noisy(exponential(s))),
    "vecchia": (lambda s: process(s, solver="vecchia"), lambda s: noisy(exponential(s))),
    "line": (lambda s: process(s, SITES[:, 0]), lambda s: noisy(exponential(s, SITES[:, :1]))),
    "moving-sites": (lambda s: process(1.0, SITES / s), lambda s: noisy(exponential(s))),
    "stretched-sum": (
        stretched_sum,
        lambda s: noisy(exponential(1.0, SITES / [2.0, s]) + exponential(s)),
    ),
    "leroux": (
        lambda s: sb.Leroux(PATH, s, 0.75),
        lambda s: np.linalg.inv(s * (0.25 * np.eye(4) + 0.75 * LAPLACIAN)),
    ),
    "besag": (lambda s: sb.Besag(PATH, s), lambda s: np.linalg.pinv(s * LAPLACIAN)),
    "bg-lattice": (
        lambda s: sb.BoltzmannGibbsLattice((4,), s, 2.0),
        lambda s: np.linalg.inv(s * np.eye(4) + 2 * LAPLACIAN),
    ),
    "spartan-lattice": (
        lambda s: sb.SpartanLattice((4,), s, 0.5, 1.0),
        lambda s: s * np.linalg.inv(np.eye(4) + 0.5 * LAPLACIAN + LAPLACIAN @ LAPLACIAN),
    ),
}
each_field = pytest.mark.parametrize("name", FIELDS)


def normal_density(covariance, values):
    return stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(values)


def scanned_density(make, steps, values, plate=None):
    """The log density at each step, as NumPyro's `scan` leaves it to be computed."""

    def step(_, inputs):
        with numpyro.plate("copies", plate) if plate else numpyro.handlers.scope():
            return None, numpyro.sample("y", make(inputs[0]), obs=inputs[1])

    def density(steps):
        site = log_density(lambda: scan(step, None, (steps, values)), (), {}, {})[1]
        (site,) = (each for each in site.values() if each["type"] == "sample")
        return site["fn"].log_prob(site["value"])

    return jax.jit(density)(steps)


@each_field
def test_under_scan_each_step_has_its_own_parameters(name):
    make, covariance = FIELDS[name]
    wanted = [normal_density(covariance(s), y) for s, y in zip(STEPS, Y, strict=True)]
    np.testing.assert_allclose(scanned_density(make, STEPS, Y), wanted, rtol=1e-7)


@pytest.mark.parametrize("name", ["dense", "leroux"])
def test_a_plate_inside_scan_and_its_gradient(name):
    make, covariance = FIELDS[name]
    values = np.stack([Y[:2], Y[2:], Y[1:3]])

    def wanted(steps):
        return np.array(list(map(normal_density, map(covariance, steps), values)))

    steps = STEPS[:3]
    found, pull_back = jax.vjp(lambda s: scanned_density(make, s, values, plate=2), steps)
    np.testing.assert_allclose(found, wanted(steps), rtol=1e-7)
    slopes = (wanted(steps + 1e-5) - wanted(steps - 1e-5)).sum(axis=1) / 2e-5
    np.testing.assert_allclose(pull_back(np.ones((3, 2)))[0], slopes, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "precision"),
    [
        (
            lambda a, b: sb.Leroux(PATH, a, b / 5),
            lambda a, b: a * ((1 - b / 5) * np.eye(4) + b / 5 * LAPLACIAN),
        ),
        (
            lambda a, b: sb.BoltzmannGibbsLattice((4,), a, b),
            lambda a, b: a * np.eye(4) + b * LAPLACIAN,
        ),
        (
            lambda a, b: sb.SpartanLattice((4,), a, b, 1.0),
            lambda a, b: (np.eye(4) + b * LAPLACIAN + LAPLACIAN @ LAPLACIAN) / a,
        ),
    ],
    ids=["leroux", "bg-lattice", "spartan-lattice"],
)
def test_under_scan_a_batched_parameter_stays_aligned_with_a_single_one(make, precision):
    found = scanned_density(lambda b: make(STEPS, b), STEPS, np.broadcast_to(Y[0], (4, 4, 4)))
    wanted = [[normal_density(np.linalg.inv(precision(a, b)), Y[0]) for a in STEPS] for b in STEPS]
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


@each_field
def test_a_batch_from_vmap_has_each_members_moments_and_independent_draws(name):
    make, covariance = FIELDS[name]

    @jax.jit
    def summarise(steps):
        batch = jax.vmap(make)(steps)
        return batch.mean, batch.variance, batch.sample(jax.random.key(0), (20_000,))

    mean, variance, draws = summarise(STEPS)
    wanted = np.array([covariance(s) for s in STEPS])
    assert mean.shape == (4, 4) and not mean.any()
    np.testing.assert_allclose(variance, np.einsum("sii->si", wanted), rtol=1e-7)
    joint = np.einsum("st,sij->sitj", np.eye(4), wanted).reshape(16, 16)
    scale = np.sqrt(np.outer(joint.diagonal(), joint.diagonal()))
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 16).T) / scale, joint / scale, atol=0.04)


def test_a_batch_of_processes_leaves_one_out_and_predicts_as_its_error_advises():
    batch, targets = jax.vmap(process)(STEPS), SITES[:2] + 0.4
    inverses = np.linalg.inv([noisy(exponential(s)) for s in STEPS])
    solved, precision = np.einsum("sij,sj->si", inverses, Y), np.einsum("sii->si", inverses)
    wanted = stats.norm.logpdf(solved / precision, 0, precision**-0.5)
    np.testing.assert_allclose(batch.loo_log_prob(Y), wanted, rtol=1e-7)
    with pytest.raises(ValueError, match=r"batch of shape \(4,\).*jax.vmap"):
        batch.predict(Y[0], targets)
    mean = jax.jit(jax.vmap(lambda gp, y: gp.predict(y, targets)))(batch, Y)[0]
    wanted = [each @ exponential(s, SITES, targets) for s, each in zip(STEPS, solved, strict=True)]
    np.testing.assert_allclose(mean, wanted, rtol=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda s: sb.Spartan(1.0, 0.5, s, kc=3.0),
        lambda s: (
            sb.Exponential(s, 1.0, anisotropy=sb.Anisotropy(jnp.array([s, 1.0])))
            + sb.Exponential(1.0, s)
        ),
    ],
    ids=["band", "sum"],
)
def test_a_batch_of_kernels_answers_for_each_member(make):
    batch, members = jax.vmap(make)(STEPS), [make(s) for s in STEPS]
    np.testing.assert_allclose(batch.variance, [kernel.variance for kernel in members])
    assert batch.is_permissible.tolist() == [True] * 4
    with pytest.raises(ValueError, match=r"batch of kernels, of shape \(4,\).*jax.vmap"):
        batch.matrix(SITES)
    found = jax.vmap(lambda kernel: kernel.matrix(SITES))(batch)
    np.testing.assert_allclose(found, [kernel.matrix(SITES) for kernel in members])


def test_a_batch_of_kernels_broadcasts_against_distances_and_keeps_faults_apart():
    batch = jax.vmap(lambda s: sb.Spartan(1.0, 0.5, s, kc=3.0))(STEPS)
    distances = np.array([0.0, 0.3, 2.0])
    wanted = [sb.Spartan(1.0, 0.5, s, kc=3.0).covariance(distances) for s in STEPS]
    np.testing.assert_allclose(batch.covariance(distances[:, None]).T, wanted)
    faulty = jax.vmap(lambda s: sb.Exponential(1.0, 1.0) + sb.Exponential(1.0, s))(STEPS - 0.7)
    assert faulty.is_permissible.tolist() == [False, True, True, True]


ON_TWO_DEVICES = """
import os

# XLA has a thread for each core, and the hang needs a device for each thread.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax
import numpy as np
import spartan_bayes as sb
from scipy.spatial.distance import cdist

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
sites, targets, y = rng.uniform(0, 10, (78, 2)), rng.uniform(0, 10, (2000, 2)), rng.normal(size=78)
scales = jax.pmap(jax.numpy.exp)(rng.normal(0, 0.2, (2, 50))).reshape(-1)
assert len(scales.devices()) == 2


def process(scale, **options):
    return sb.GaussianProcess(sb.Exponential(1.0, scale), sites, noise_sd=0.3, **options)


means = np.asarray(jax.vmap(lambda scale: process(scale).predict(y, targets)[0])(scales))
for scale, mean in zip(np.asarray(scales), means):
    weights = np.linalg.solve(np.exp(-cdist(sites, sites) / scale) + 0.09 * np.eye(78), y)
    np.testing.assert_allclose(mean, np.exp(-cdist(targets, sites) / scale) @ weights, atol=1e-9)
for solver in ("exact", "vecchia"):
    slopes = jax.jit(jax.vmap(jax.grad(lambda scale: process(scale, solver=solver).log_prob(y))))
    np.testing.assert_allclose(slopes(scales), slopes(np.asarray(scales)))
print(sb.__file__)
"""


def printed_by(program, folder):
    child = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(Path(sb.__file__).parents[1])},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert child.returncode == 0, child.stderr
    return child.stdout


@pytest.mark.slow
def test_draws_from_pmap_can_be_mapped_over(tmp_path):
    assert printed_by(ON_TWO_DEVICES, tmp_path).strip() == sb.__file__


USES = {
    "log_prob": lambda gp, y, targets: gp.log_prob(y),
    "loo": lambda gp, y, targets: gp.loo_log_prob(y).sum(),
    "sample": lambda gp, y, targets: gp.sample(jax.random.key(0)).sum(),
    "predict": lambda gp, y, targets: sum(gp.predict(y, targets)).sum(),
    "condition": lambda gp, y, targets: gp.condition(y, targets).scale_tril.sum(),
}


@pytest.mark.parametrize(
    ("dim", "solver", "uses"),
    [
        (2, "exact", USES),
        (2, "vecchia", USES),
        (1, "exact", ["condition"]),
    ],
    ids=["dense", "vecchia", "line"],
)
def test_lapack_never_gets_a_batch_of_matrices(dim, solver, uses):
    """That is what hangs, and only by the chance of timing, so look in the program itself."""
    sites = np.random.default_rng(0).uniform(0, 10, (12, dim))

    def total(scale):
        gp = process(scale, sites, solver=solver)
        return sum(USES[use](gp, np.ones(12), sites[:3] + 0.1) for use in uses)

    program = jax.jit(jax.vmap(jax.value_and_grad(total))).lower(STEPS).as_text()
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', program)) == {"0"}


@each_field
def test_a_copy_or_a_pickle_is_the_same_distribution(name):
    make, covariance = FIELDS[name]
    original, wanted = make(2.0), normal_density(covariance(2.0), Y)
    np.testing.assert_allclose(original.log_prob(Y), wanted, rtol=1e-7)
    for other in (copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        np.testing.assert_allclose(other.log_prob(Y), wanted, rtol=1e-7)
    assert jax.tree.structure(copy.deepcopy(original)) == jax.tree.structure(original)


def every_field_model():
    scale = numpyro.sample("scale", dist.LogNormal())
    numpyro.sample("y", process(scale), obs=Y[0])
    for name in ("line", "vecchia", "leroux", "besag", "spartan-lattice"):
        numpyro.sample(name, FIELDS[name][0](scale))


@pytest.mark.slow
def test_a_pickled_guide_gives_the_same_draws_in_a_new_process(tmp_path):
    guide = autoguide.AutoNormal(every_field_model)
    svi = SVI(every_field_model, guide, numpyro.optim.Adam(0.1), Trace_ELBO())
    params = svi.get_params(svi.init(jax.random.key(0)))
    wanted = guide.sample_posterior(jax.random.key(1), params)
    found = copy.deepcopy(guide).sample_posterior(jax.random.key(1), params)
    jax.tree.map(np.testing.assert_array_equal, found, wanted)

    guide.model = None  # a function is pickled by its name, which the other process lacks
    (tmp_path / "guide").write_bytes(pickle.dumps((guide, params, wanted)))
    program = """
import pickle, jax, numpy as np
jax.config.update("jax_enable_x64", True)
guide, params, wanted = pickle.load(open("guide", "rb"))
found = guide.sample_posterior(jax.random.key(1), params)
jax.tree.map(np.testing.assert_allclose, found, wanted)
site = guide.prototype_trace["y"]
print(site["fn"].log_prob(site["value"]))
"""
    printed = printed_by(program, tmp_path)
    covariance = noisy(exponential(float(guide.prototype_trace["scale"]["value"])))
    assert float(printed) == pytest.approx(normal_density(covariance, Y[0]))


@pytest.fixture(scope="module")
def large_graph():
    """601 nodes: a ring with chords, and an island."""
    nodes = np.arange(600)
    pairs = [np.column_stack([nodes, (nodes + step) % 600])[::step] for step in (1, 7)]
    return sb.Graph.from_edges(np.vstack(pairs), ids=range(601))


def test_the_variances_on_a_large_graph_have_derivatives(large_graph):
    laplacian, identity = large_graph.laplacian.toarray(), np.eye(601)

    def variance(tau, rho):
        return sb.Leroux(large_graph, tau, rho).variance

    forward = jax.jit(jax.jacfwd(variance, (0, 1)))
    reverse = jax.jit(jax.grad(lambda *both: variance(*both) @ np.arange(601.0), (0, 1)))
    for rho in (0.0, 1e-6, 0.5, 0.9999):
        covariance = np.linalg.inv(2 * ((1 - rho) * identity + rho * laplacian))
        by_rho = np.diag(covariance @ (2 * (identity - laplacian)) @ covariance)
        wanted = np.array([-np.diag(covariance) / 2, by_rho])
        np.testing.assert_allclose(forward(2.0, rho), wanted, rtol=1e-7, atol=1e-8)
        np.testing.assert_allclose(reverse(2.0, rho), wanted @ np.arange(601.0), rtol=1e-7)


def test_a_field_on_a_large_graph_can_be_pickled(large_graph):
    for field in (sb.Leroux(large_graph, 2.0, 0.5), sb.Besag(large_graph, 2.0)):
        wanted = np.linalg.pinv(field.precision_matrix.toarray(), hermitian=True).diagonal()
        draw, other = field.sample(jax.random.key(0)), pickle.loads(pickle.dumps(field))
        np.testing.assert_allclose(other.variance, wanted, atol=1e-9)
        np.testing.assert_allclose(other.sample(jax.random.key(0)), draw)


def test_a_missing_second_derivative_is_explained(large_graph):
    for solver in ("exact", "vecchia"):
        with pytest.raises(ValueError, match='first derivatives only.*backend="jax"'):
            jax.jit(jax.hessian(lambda s, how=solver: process(s, solver=how).log_prob(Y[0])))(1.0)
    with pytest.raises(ValueError, match="first derivatives only.*finite differences"):
        jax.jit(jax.hessian(lambda rho: sb.Leroux(large_graph, 1.0, rho).variance[0]))(0.5)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_pure_jax_has_the_second_derivatives_of_a_batch(solver):
    def log_prob(scale):
        return process(scale, solver=solver, backend="jax").log_prob(Y[0])

    near = [
        [normal_density(noisy(exponential(s + h)), Y[0]) for h in (-1e-3, 0, 1e-3)] for s in STEPS
    ]
    found = jax.jit(jax.vmap(jax.hessian(log_prob)))(STEPS)
    np.testing.assert_allclose(found, np.diff(near, 2)[:, 0] / 1e-6, rtol=1e-4)


def test_leave_one_out_has_a_gradient():
    def wanted(scale):
        inverse = np.linalg.inv(noisy(exponential(scale)))
        precision = inverse.diagonal()
        return stats.norm.logpdf(inverse @ Y[0] / precision, 0, precision**-0.5).sum()

    found = jax.grad(lambda scale: process(scale).loo_log_prob(Y[0]).sum())(2.0)
    assert float(found) == pytest.approx((wanted(2 + 1e-5) - wanted(2 - 1e-5)) / 2e-5)
