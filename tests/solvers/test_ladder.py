"""The closed-form likelihood of a ladder, and the partial likelihood of many sites."""

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import spartan_bayes as sb
from spartan_bayes.execution.program import Program
from spartan_bayes.kernels.ladder import Ladder
from spartan_bayes.solvers import abridged
from spartan_bayes.solvers.base import Problem
from spartan_bayes.solvers.components import Continuous, Loading
from spartan_bayes.solvers.kernel_solver import KernelSolver
from spartan_bayes.solvers.native import lanes

LENGTHS = np.array([0.04, 0.15, 0.6])


def ladder(parameters, dim):
    sds, scales, angles = parameters
    each = [sb.Anisotropy(scales[k, :dim], angles[k]) for k in range(3)] if dim > 1 else [None]
    return Ladder(sds, LENGTHS, dim, each)


def written_out(parameters, sites, noise_var):
    sds, scales, angles = parameters
    lags, total = sites[:, None] - sites, jnp.diag(noise_var)
    for k, length in enumerate(LENGTHS):
        own = lags
        if (dim := sites.shape[1]) > 1:
            cos, sin = jnp.cos(jnp.deg2rad(angles[k])), jnp.sin(jnp.deg2rad(angles[k]))
            x, y = lags[..., 0], lags[..., 1]
            turned = jnp.dstack([cos * x + sin * y, cos * y - sin * x, lags[..., 2:]])
            own = turned / scales[k, :dim]
        r = jnp.sqrt(jnp.sum(own**2, axis=-1) + 1e-300) / length
        total += sds[k] ** 2 * (1 + r) * jnp.exp(-r)
    return total


def problem(count, dim, repeats=0):
    rng = np.random.default_rng(count)
    sites = rng.random((count, dim))
    sites[:repeats] = sites[rng.integers(repeats, count, repeats)]
    parameters = rng.uniform(0.3, 1, 3), rng.uniform(0.5, 2, (3, 3)), rng.uniform(0, 180, 3)
    return sites, parameters, rng.uniform(0.05, 0.2, count), rng.normal(size=(count, 2))


def solver_of(sites, kernel, *options):
    return KernelSolver([Continuous(kernel)], [Loading(sites, np.ones((len(sites), 1)))], *options)


def scalar(log_det, gram):
    return 0.7 * log_det + jnp.sum(gram * np.array([[1.0, 0.3], [-0.8, 2.0]]))


def test_the_exponential_in_lanes():
    @numba.njit
    def decay(x):
        for row in range(len(x)):
            lanes.put(x, row, lanes.decay(lanes.get(x, row)))

    x = np.append(np.geomspace(1e-12, 200, 1599), 0.0)
    found = x.reshape(-1, lanes.WIDTH).copy()
    decay(found)
    np.testing.assert_allclose(found.ravel(), np.exp(-x), rtol=3e-14)


@pytest.mark.parametrize(
    ("name", "dim", "repeats"),
    [("exact", 2, 0), ("exact", 3, 0), ("exact", 1, 5), ("vecchia", 2, 0), ("vecchia", 2, 5)],
)
def test_the_value_and_every_gradient_match_dense_algebra(name, dim, repeats):
    sites, *inputs = problem(23, dim, repeats)
    gram = solver_of(sites, ladder(inputs[0], dim), name, 22).abridged().gram

    def ours(parameters, noise_var, columns):
        return scalar(*gram([ladder(parameters, dim)], noise_var, columns))

    def dense(parameters, noise_var, columns):
        matrix = written_out(parameters, sites, noise_var)
        return scalar(jnp.linalg.slogdet(matrix)[1], columns.T @ jnp.linalg.solve(matrix, columns))

    found = Program(jax.value_and_grad(ours, (0, 1, 2)))(*inputs)
    expected = jax.jit(jax.value_and_grad(dense, (0, 1, 2)))(*inputs)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", ["exact", "vecchia"])
def test_a_batch_equals_its_members(name):
    sites, parameters, noise_var, columns = problem(300, 2)
    gram = solver_of(sites, ladder(parameters, 2), name, 10).abridged().gram
    one = jax.value_and_grad(
        lambda sds: scalar(*gram([ladder((sds, *parameters[1:]), 2)], noise_var, columns))
    )
    batch, alone = np.outer([1.0, 0.5, 2.0], parameters[0]), Program(one)
    for at, (value, slope) in enumerate(zip(*Program(jax.vmap(one))(batch), strict=True)):
        np.testing.assert_allclose(np.append(value, slope), np.append(*alone(batch[at])), 1e-10)


def test_a_few_hundred_sites_are_sampled_by_vecchia_unless_exact_is_asked_for():
    sites, parameters, noise_var, _ = problem(200, 2)
    kernel, matrix = ladder(parameters, 2), written_out(parameters, sites, noise_var)
    column = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=(200, 1))
    expected = np.linalg.slogdet(matrix)[1] + (column.T @ np.linalg.solve(matrix, column)).item()
    for name, tolerance in [("auto", 2.0), ("exact", 1e-8)]:
        solver = solver_of(sites, kernel, name)
        some = solver.abridged()
        log_det, gram = some.gram([kernel], noise_var, column)
        assert log_det + gram[0, 0] == pytest.approx(expected, abs=tolerance)
        assert solver.name == "exact" and (some.caveat is None) == (name == "exact")


def test_a_matrix_that_cannot_be_factorised_has_no_density():
    sites, parameters, noise_var, columns = problem(23, 2)
    gram = solver_of(sites, ladder(parameters, 2), "exact").abridged().gram
    assert Program(gram)([ladder(parameters, 2)], noise_var - 10, columns)[0] == np.inf


@pytest.mark.parametrize("is_ladder", [True, False])
def test_a_partial_likelihood_is_a_product_of_conditional_densities(monkeypatch, is_ladder):
    monkeypatch.setattr(abridged, "MOST_TERMS", 20)
    sites, parameters, noise_var, columns = problem(120, 2, repeats=30)
    kernel = ladder(parameters, 2)
    kernel = kernel if is_ladder else sum(kernel.terms)
    solver, y = solver_of(sites, kernel, "vecchia", 4), columns[:, 0]
    gram, rows, is_counted, *_ = solver.abridged()
    log_det, squares = Program(gram)([kernel], noise_var[rows], columns[rows])
    found = -(log_det + squares[0, 0] + is_counted.sum() * np.log(2 * np.pi)) / 2

    matrix, site_of = np.asarray(written_out(parameters, sites, noise_var)), solver.repeats.site_of

    def log_density(members):
        own = np.flatnonzero(np.isin(site_of, members))
        return multivariate_normal(cov=matrix[np.ix_(own, own)]).logpdf(y[own]) if own.size else 0

    counted = set(site_of[rows[is_counted]])
    sets = [each for each in solver.distinct.sets if each[-1] in counted]
    assert 14 <= len(sets) <= 28 and len(rows) < len(sites)
    assert found == pytest.approx(sum(log_density(s) - log_density(s[:-1]) for s in sets), abs=1e-6)


def test_a_partial_likelihood_keeps_the_long_distances_and_spans_the_short():
    sites = np.random.default_rng(0).random((20_000, 2))
    solver = solver_of(sites, sb.Exponential(1.0, 0.1))
    _, rows, is_counted, *_ = solver.abridged()
    vecchia = solver.distinct
    ranks = vecchia.ranks[np.isin(vecchia.sets[:, -1], rows[is_counted])]
    assert len(ranks) == pytest.approx(abridged.MOST_TERMS, rel=0.02)
    assert set(range(200)) <= set(ranks)
    finest = sites[vecchia.sets[np.isin(vecchia.ranks, ranks[ranks > 10_000]), -1]]
    assert np.histogram2d(*finest.T, 3)[0].min() > len(finest) / 18


def test_the_neighbours_are_judged_by_the_terms_that_the_sampler_read(monkeypatch):
    """The first 20 terms are exact with 20 neighbours, so more cannot move their posterior."""
    sites, parameters, noise_var, columns = problem(300, 2)
    monkeypatch.setattr(abridged, "_chosen", lambda ranks: np.flatnonzero(ranks < 20))
    kernels = [ladder((factor * parameters[0], *parameters[1:]), 2) for factor in (0.5, 1.0, 2.0)]
    solver = solver_of(sites, kernels[0], "vecchia")
    draws = [Problem([kernel], noise_var) for kernel in kernels], [columns[:, 0]] * 3
    assert "about 0.0 posterior sd" in solver.abridged().review(*draws).facts["approximation"]
    assert "about 0.0 posterior sd" not in solver.review(*draws).facts["approximation"]
