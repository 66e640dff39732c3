"""Groups beside a Vecchia field. With all neighbours, dense algebra gives the answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import spartan_bayes as sb
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.base import Problem
from spartan_bayes.solvers.components import Continuous, Levels, Loading
from spartan_bayes.solvers.kernel_solver import KernelSolver
from spartan_bayes.solvers.sparse.product import Pattern, Product, Rearranged
from spartan_bayes.solvers.trend import Trend
from spartan_bayes.solvers.vecchia import group_posterior, groups
from spartan_bayes.solvers.vecchia.groups import GroupedVecchia

THETA = np.array([1.3, 0.4, 0.7, 0.3, 0.8, 1.0])


def priors_at(theta):
    root = jnp.array([[theta[2], 0.0], [theta[3], 0.5]])
    slopes = jnp.linalg.inv(root @ root.T)
    return [
        Trend(np.zeros(2), slopes, jnp.linalg.slogdet(slopes)[1]),
        sb.Exponential(variance=theta[0], scale=theta[1]),
        Trend(np.zeros(1), jnp.full((1, 1), 1 / theta[4]), -jnp.log(theta[4])),
    ]


class Case:
    """A group with a slope, a field and a second group, at 40 rows and 7 targets."""

    def __init__(self, layout, neighbors=100):
        rng = np.random.default_rng(0)
        site = np.arange(40) if layout == "distinct" else rng.integers(18, size=40)
        site = np.append(site, [site[0], 40, 41, 42, 43, 44, 45])
        self.sites = rng.uniform(size=(46, 2))[site]
        first, second, slope = (
            rng.integers(5, size=47),
            rng.integers(9, size=47),
            rng.normal(size=47),
        )
        if layout == "nested":
            first, second, slope = site % 9 // 2, site % 9, np.sin(site)
        self.loadings = [
            Loading(first, np.column_stack([np.ones(47), slope])),
            Loading(self.sites, np.ones((47, 1))),
            Loading(second, np.ones((47, 1))),
        ]
        self.fitted = [each.take(slice(40)) for each in self.loadings]
        self.targets = [each.take(slice(40, None)) for each in self.loadings]
        # No row has the last level of the second group.
        self.components = [Levels(5, 2), Continuous(priors_at(THETA)[1], 4), Levels(10, 1)]
        self.solver = GroupedVecchia(self.components, self.fitted, neighbors)
        self.noise_var, self.columns = rng.uniform(0.05, 0.4, 40), rng.normal(size=(40, 3))
        self.noise_var[3] = 0.0 if layout == "crossed" else 0.01
        self.problem = Problem(priors_at(THETA), self.noise_var)
        self.signal = np.asarray(self.covariance(self.problem.priors))
        self.inverse = np.linalg.inv(self.signal[:40, :40] + np.diag(self.noise_var))
        self.kriging = self.signal[40:, :40] @ self.inverse
        self.at_targets = self.signal[40:, 40:] - self.kriging @ self.signal[:40, 40:]

    def of_levels(self, priors):
        total = 0.0
        for at in (0, 2):
            where, weights = self.loadings[at]
            each = weights @ jnp.linalg.inv(priors[at].precision) @ weights.T
            total += (where[:, None] == where) * each
        return total

    def covariance(self, priors):
        return self.of_levels(priors) + priors[1].matrix(self.sites)

    def kriged(self, draws=1):
        grams, chunks = self.solver.krige([self.problem] * draws, self.columns, self.targets)
        mean, variance = np.full((draws, 7, 3), np.nan), np.full((draws, 7), np.nan)
        for chunk in chunks:
            mean[:, chunk.rows], variance[:, chunk.rows] = chunk.mean, chunk.variance
        return grams, mean, variance


case_of = functools.cache(Case)
layouts = pytest.mark.parametrize("layout", ["distinct", "nested", "crossed"])
assert_close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6)


def test_sparse_products_and_their_gradients():
    rng = np.random.default_rng(0)
    left, right = (sparse.csr_array(rng.random(shape) < 0.3) for shape in [(6, 9), (9, 7)])
    left, right = Pattern.of(left), Pattern.of(right)
    product = Product.of(Rearranged.unchanged(left), right)
    square = Product.square(product.pattern)

    def dense(pattern, values):
        return (
            jnp.zeros((pattern.height, pattern.width)).at[pattern.rows, pattern.columns].set(values)
        )

    def found(a, b, scales):
        values = product(a, b)
        return dense(square.pattern, square(values, values, scales))

    def expected(a, b, scales):
        values = dense(left, a) @ dense(right, b)
        return jnp.tril(values.T * scales @ values)

    arguments = [rng.normal(size=size) for size in (len(left.columns), len(right.columns), 6)]
    assert_close(jax.jit(found)(*arguments), jax.jit(expected)(*arguments))
    slopes = [
        jax.jit(jax.grad(lambda x, f=f: jnp.sin(f(*x)).sum()))(arguments) for f in (found, expected)
    ]
    assert_close(*map(np.concatenate, slopes))


@layouts
def test_gram_and_its_gradient(layout):
    case = case_of(layout)

    def dense(priors, noise_var, columns):
        matrix = case.covariance(priors)[:40, :40] + jnp.diag(noise_var)
        return jnp.linalg.slogdet(matrix)[1], columns.T @ jnp.linalg.solve(matrix, columns)

    def results(gram_of, run):
        def total(theta, noise_var, columns):
            log_det, gram = gram_of(priors_at(theta), noise_var, columns)
            return log_det + (gram * np.arange(9).reshape(3, 3)).sum() / 9, (log_det, gram)

        both = run(jax.grad(total, (0, 1, 2), has_aux=True))
        return jax.tree.leaves(both(THETA, case.noise_var, case.columns))

    both = results(case.solver.gram, jax.jit), results(dense, Program)
    for found, expected in zip(*both, strict=True):
        assert_close(found, expected, rtol=1e-4, atol=1e-5)


def test_few_neighbours_give_the_vecchia_model_plus_the_groups():
    case = case_of("nested", 3)
    priors, noise_var = case.problem
    alone = KernelSolver(case.components[1:2], case.fitted[1:2], "vecchia", 3)
    precision = Program(alone.gram)(priors[1:2], noise_var, np.eye(40))[1]
    matrix = np.linalg.inv(precision) + case.of_levels(priors)[:40, :40]
    log_det, gram = Program(case.solver.gram)(priors, noise_var, np.eye(40))
    assert_close(log_det, np.linalg.slogdet(matrix)[1])
    assert_close(gram, np.linalg.inv(matrix))
    assert np.abs(gram - case.inverse).max() > 1e-3


def test_what_cannot_be_factorised_has_an_infinite_determinant():
    case = case_of("crossed")
    gram_of = Program(lambda theta, noise: case.solver.gram(priors_at(theta), noise, case.columns))
    for signs, noise in [([-1, 1, 1, 1, 1, 1], 1), ([1, 1, 1, 1, -1, 1], 1), (1, 0)]:
        log_det, gram = gram_of(THETA * signs, case.noise_var * noise)
        assert log_det == np.inf and np.isfinite(gram).all()


@layouts
def test_precision_terms_and_kriging(layout, monkeypatch):
    monkeypatch.setattr(groups, "_NUMBERS_A_CHUNK", 32)
    monkeypatch.setattr(group_posterior, "_NUMBERS_A_BATCH", 1)
    case = case_of(layout)
    solved, diagonal = Program(case.solver.precision_terms)(*case.problem, case.columns)
    assert_close(solved, case.inverse @ case.columns)
    assert_close(diagonal, np.diag(case.inverse))
    grams, mean, variance = case.kriged(draws=2)
    assert_close(grams[1], case.columns.T @ case.inverse @ case.columns)
    assert_close(mean[1], case.kriging @ case.columns)
    assert_close(variance[1], np.diag(case.at_targets))


def test_kriging_one_group_alone_or_no_targets():
    case = case_of("crossed")
    targets = [each._replace(weights=0 * each.weights) for each in case.targets]
    targets[2] = case.targets[2]
    (chunk,) = case.solver.krige([case.problem], case.columns, targets)[1]
    cross = THETA[4] * (targets[2].where[:, None] == case.fitted[2].where)
    assert_close(chunk.mean[0], cross @ case.inverse @ case.columns)
    assert_close(chunk.variance[0], THETA[4] - np.diag(cross @ case.inverse @ cross.T))
    none = [each.take(slice(0)) for each in targets]
    grams, chunks = case.solver.krige([case.problem], case.columns, none)
    assert_close(grams[0], case.columns.T @ case.inverse @ case.columns)
    assert not list(chunks)


def test_a_varying_coefficient_beside_the_field_and_the_groups():
    case, kernel = case_of("crossed"), sb.Exponential(variance=0.5, scale=0.2)
    varying = Loading(case.sites, np.random.default_rng(1).integers(3, size=(47, 1)) - 0.5)
    components = [Continuous(kernel, 4), *case.components]
    solver = GroupedVecchia(components, [varying.take(slice(40)), *case.fitted], 100)
    problem = Problem([kernel, *case.problem.priors], case.noise_var)
    signal = case.signal + varying.weights * varying.weights.T * kernel.matrix(case.sites)
    inverse, cross = np.linalg.inv(signal[:40, :40] + np.diag(case.noise_var)), signal[40:, :40]
    targets = [varying.take(slice(40, None)), *case.targets]
    grams, (chunk,) = solver.krige([problem], case.columns, targets)
    assert_close(grams[0], case.columns.T @ inverse @ case.columns)
    assert_close(chunk.mean[0], cross @ inverse @ case.columns)
    assert_close(chunk.variance[0], np.diag(signal[40:, 40:] - cross @ inverse @ cross.T))


def test_many_effects_leave_means_exact_and_say_that_variances_are_simulated(monkeypatch):
    monkeypatch.setattr(groups, "MOST_EXACT_EFFECTS", 10)
    monkeypatch.setattr(groups, "_PROBES_FOR_PRECISION", 10_000)
    case = Case("crossed")
    _, mean, variance = case.kriged(draws=80)
    assert_close(mean[5], case.kriging @ case.columns)
    assert variance.std(axis=0).min() > 1e-4
    np.testing.assert_allclose(variance.mean(axis=0) ** 0.5, np.diag(case.at_targets) ** 0.5, 0.04)
    solved, diagonal = Program(case.solver.precision_terms)(*case.problem, case.columns)
    assert_close(solved, case.inverse @ case.columns)
    np.testing.assert_allclose(diagonal, np.diag(case.inverse), 0.04)
    residuals = [case.columns[:, 0]]
    problems = [case.problem._replace(noise_var=case.noise_var + 0.01)]
    assert "simulated" in case.solver.review(problems, residuals).facts["groups"]
    assert "groups" not in case_of("crossed").solver.review(problems, residuals).facts


def assert_drawn_from(draws, mean, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    error = 4.5 / np.sqrt(len(draws))
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=error)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=error * 2**0.5)


def test_draws_of_levels_and_at_targets():
    case, rng = case_of("crossed"), np.random.default_rng(0)
    y = case.columns[:, 0]
    levels = case.solver.draw_levels(case.problem, np.tile(y[:, None], 5000), rng)
    assert levels[0].shape == (5000, 5, 2) and levels[2].shape == (5000, 10, 1)
    where, weights = case.fitted[0]
    prior = np.kron(np.eye(5), np.linalg.inv(case.problem.priors[0].precision))
    cross = prior @ (np.eye(5)[where][:, :, None] * weights[:, None]).reshape(40, 10).T
    covariance = prior - cross @ case.inverse @ cross.T
    assert_drawn_from(levels[0].reshape(5000, 10), cross @ case.inverse @ y, covariance)
    sample = case.solver.sampler(case.targets)
    draws = np.array([sample(case.problem, y, rng) for _ in range(500)])
    assert_drawn_from(draws, case.kriging @ y, case.at_targets)


def test_prior_draws():
    case = case_of("distinct")
    draw = jax.jit(jax.vmap(lambda key: case.solver.prior_draw(case.problem.priors, key)))
    draws = np.asarray(draw(jax.random.split(jax.random.key(0), 5000)))
    assert_drawn_from(draws, 0.0, case.signal[:40, :40])


def test_too_many_effects_are_refused(monkeypatch):
    monkeypatch.setattr(groups, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="20 effects.*Merge levels"):
        Case("distinct")
