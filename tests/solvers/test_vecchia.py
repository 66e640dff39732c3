import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve

import spartan_bayes as sb
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.trend import Trend, polynomial_terms
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver
from tests.helpers import approx

STRETCH = sb.Anisotropy([2.0, 0.5], 30.0)
KERNEL = sb.Exponential(1.3, 0.3, anisotropy=STRETCH)


def problem(count, dim=2, seed=0):
    rng = np.random.default_rng(seed)
    return (
        rng.uniform(size=(count, dim)),
        rng.uniform(0.01, 0.1, count),
        rng.normal(size=(count, 2)),
    )


def dense_gram(sites, kernel, noise_var, columns):
    matrix = kernel.matrix(sites) + jnp.diag(noise_var)
    return jnp.linalg.slogdet(matrix)[1], columns.T @ jnp.linalg.solve(matrix, columns)


def score(gram, run=jax.jit):
    def function(*arguments):
        log_det, products = gram(*arguments)
        return 0.7 * log_det + jnp.sum(products * np.array([[1.0, 0.3], [-0.8, 2.0]]))

    return run(jax.value_and_grad(function, (0, 1, 2)))


def assert_trees_close(actual, expected, tolerance=1e-7):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * max(1.0, np.abs(b).max()))


def dense_kriging(sites, kernel, noise_var, columns, targets):
    factor = cho_factor(np.asarray(kernel.matrix(sites)) + np.diag(noise_var))
    cross = np.asarray(kernel.matrix(sites, targets))
    weights = cho_solve(factor, cross)
    return weights.T @ columns, np.asarray(kernel.matrix(targets)) - cross.T @ weights


def kriged(solver, kernel, noise_var, columns, targets):
    chunks = list(solver.krige_chunks([kernel], noise_var, columns, targets))
    assert list(np.concatenate([chunk.rows for chunk in chunks])) == list(range(len(targets)))
    return (np.concatenate([chunk[part][0] for chunk in chunks]) for part in (1, 2))


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_all_neighbours_give_the_exact_likelihood_and_gradient(backend):
    sites, *data = problem(37)
    sites[5] = sites[20]
    solver = VecchiaSolver(sites, 36, backend=backend, fallback=False)
    expected = score(functools.partial(dense_gram, sites), Program)(KERNEL, *data)
    assert_trees_close(score(solver.gram)(KERNEL, *data), expected)


@pytest.mark.parametrize("dim", [1, 3])
def test_the_tuned_path_agrees_with_plain_jax(dim):
    sites, *data = problem(6000 if dim == 1 else 300, dim)
    stretch = sb.Anisotropy([1.0, 2.0, 0.5], 10.0) if dim == 3 else None
    kernel = sb.Spartan(9.0, -1.5, 0.05, dim=dim, anisotropy=stretch)
    tuned, plain = (VecchiaSolver(sites, backend=b, fallback=False) for b in ("auto", "jax"))
    assert_trees_close(score(tuned.gram)(kernel, *data), score(plain.gram)(kernel, *data), 1e-6)


def test_the_error_falls_as_neighbours_are_added():
    sites, noise_var, _ = problem(500)
    matrix = np.asarray(KERNEL.matrix(sites)) + np.diag(noise_var)
    solver = VecchiaSolver(sites, fallback=False)
    # Half the excess of the log determinant is the Kullback-Leibler divergence.
    excess = [
        jax.jit(solver.with_neighbors(m).gram)(KERNEL, noise_var, np.ones((500, 1)))[0]
        - np.linalg.slogdet(matrix)[1]
        for m in (3, 10, 30, 90)
    ]
    assert np.all(np.diff(excess) < 0)
    assert 0 < excess[-1] < 1e-3 * excess[0]


def test_draws_leave_one_out_terms_and_likelihood_describe_one_model():
    sites, noise_var, columns = problem(60)
    solver = VecchiaSolver(sites, 5, fallback=False)
    root = np.asarray(jax.jit(solver.colour)(KERNEL, noise_var, np.eye(60)))
    precision = np.linalg.inv(root @ root.T)
    expected = -np.linalg.slogdet(precision)[1], columns.T @ precision @ columns
    assert_trees_close(jax.jit(solver.gram)(KERNEL, noise_var, columns), expected)
    terms = jax.jit(solver.precision_terms)(KERNEL, noise_var, columns)
    assert_trees_close(terms, (precision @ columns, np.diag(precision)))


def test_draws_are_differentiable():
    sites, noise_var, white = problem(60)
    solver = VecchiaSolver(sites, 5, fallback=False)

    @jax.jit
    @jax.value_and_grad
    def total(scale):
        return jnp.sin(solver.colour(sb.Exponential(1.0, scale), noise_var, white)).sum()

    difference = (total(0.3 + 1e-5)[0] - total(0.3 - 1e-5)[0]) / 2e-5
    assert total(0.3)[1] == approx(difference, rel=1e-6)


def test_a_regular_grid_gives_one_answer_in_any_units_origin_and_order():
    grid = np.indices((20, 15)).reshape(2, -1).T.astype(float)
    _, noise_var, columns = problem(300)
    shuffle = np.random.default_rng(1).permutation(300)
    results = [
        jax.jit(VecchiaSolver(grid[rows] * unit + origin, 8, fallback=False).gram)(
            sb.Exponential(1.0, 4 * unit), noise_var[rows], columns[rows]
        )
        for rows, unit, origin in [(np.arange(300), 1.0, 0.0), (shuffle, 30.48, 4.1e6)]
    ]
    assert_trees_close(*results)


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_a_repeated_site_without_noise_is_singular_and_never_nan(backend):
    sites, _, columns = problem(37)
    sites[5] = sites[20]
    gram = jax.jit(VecchiaSolver(sites, 6, backend=backend, fallback=False).gram)
    log_det, products = gram(KERNEL, np.zeros(37), columns)
    assert log_det == np.inf
    assert np.isfinite(products).all()
    assert gram(KERNEL, np.full(37, np.nan), columns)[0] == np.inf


def test_a_table_that_is_too_coarse_gives_way_to_the_kernel():
    sites, *data = problem(37)
    kernel, solver = sb.Spartan(1.0, -1.9999, 2e-4, dim=1), VecchiaSolver(sites[:, :1], 36)
    assert solver.table_error(kernel) > 1e-3
    assert_trees_close(jax.jit(solver.gram)(kernel, *data), dense_gram(solver.sites, kernel, *data))


def test_terms_with_different_anisotropies():
    sites, *data = problem(37)
    kernel, solver = KERNEL + sb.Exponential(0.5, 1.0), VecchiaSolver(sites, 36)
    assert_trees_close(jax.jit(solver.gram)(kernel, *data), dense_gram(sites, kernel, *data))
    mean, covariance = dense_kriging(sites, kernel, *data, sites[:5] + 0.1)
    assert_trees_close(
        list(kriged(solver, kernel, *data, sites[:5] + 0.1)), [mean, covariance.diagonal()]
    )


def test_thinning_estimates_the_likelihood():
    sites, noise_var, white = problem(20_000)
    solver = VecchiaSolver(sites, 8, fallback=False)
    columns = jax.jit(solver.colour)(KERNEL, noise_var, white[:, :1])
    full, thin = (
        jax.jit(s.gram)(KERNEL, noise_var, columns) for s in (solver, solver.thinned(5000))
    )
    assert thin[0] == approx(full[0], rel=0.02)
    assert thin[1] == approx(full[1], rel=0.1)


def test_a_thinned_solver_finds_the_neighbours_that_the_whole_one_would():
    sites = problem(2000)[0]
    late = VecchiaSolver(sites, 4).with_neighbors(9).thinned(300)
    np.testing.assert_array_equal(late.sets, VecchiaSolver(sites, 9).thinned(300).sets)


def test_sizes_past_the_limits_are_refused_at_once():
    with pytest.raises(ValueError, match=r"about \d+ GB for 200,000,000 sites"):
        VecchiaSolver(np.broadcast_to(0.0, (200_000_000, 2)))
    with pytest.raises(ValueError, match="neighbors can be at most 1,000"):
        VecchiaSolver(np.zeros((5000, 2)), 4000)
    with pytest.raises(ValueError, match="neighbors must be a whole number"):
        VecchiaSolver(np.zeros((50, 2)), 0)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda sites: VecchiaSolver(sites).origin)(np.zeros((5, 2)))


@pytest.fixture(scope="module")
def scene():
    sites, noise_var, white = problem(2000)
    keep = np.linalg.norm(sites - 0.5, axis=1) > 0.3
    sites, noise_var = sites[keep], noise_var[keep]
    kernel = sb.Exponential(1.0, 0.6)
    root = np.linalg.cholesky(np.asarray(kernel.matrix(sites)) + np.diag(noise_var))
    data = kernel, noise_var, root @ white[keep]
    targets = np.random.default_rng(1).uniform(0.25, 0.75, (80, 2))
    solver = VecchiaSolver(sites, fallback=False)
    return solver, data, targets, *dense_kriging(sites, *data, targets)


class TestAcrossAGap:
    def test_kriging_is_close_to_exact(self, scene):
        solver, data, targets, exact_mean, covariance = scene
        mean, variance = kriged(solver, *data, targets)
        errors = (mean - exact_mean) / np.sqrt(covariance.diagonal())[:, None]
        assert np.sqrt(np.mean(errors**2)) < 0.06
        np.testing.assert_allclose(variance, covariance.diagonal(), rtol=0.03)

    def test_a_target_does_not_depend_on_the_others(self, scene, monkeypatch):
        solver, data, targets, *_ = scene
        alone = list(kriged(solver, *data, targets[7:8]))
        monkeypatch.setattr("spartan_bayes.solvers.vecchia.kriging._NUMBERS_A_CHUNK", 1)
        crowd = np.vstack([np.random.default_rng(2).uniform(-3, 3, (600, 2)), targets])
        assert_trees_close([part[607:608] for part in kriged(solver, *data, crowd)], alone)

    def test_the_traced_route_agrees(self, scene):
        solver, data, targets, *_ = scene
        traced = jax.jit(lambda *data: solver.krige(*data, targets))(*data)
        assert_trees_close(traced, list(kriged(solver, *data, targets)))

    def test_joint_draws_have_the_exact_covariance(self, scene):
        solver, (kernel, noise_var, columns), targets, exact_mean, covariance = scene
        targets = np.vstack([targets, targets[:1]])
        condition = jax.jit(lambda *data: solver.condition(*data, targets))
        mean, root = map(np.asarray, condition(kernel, noise_var, columns[:, 0]))
        np.testing.assert_allclose(
            (root @ root.T)[:80, :80], covariance, atol=0.04 * covariance.max()
        )
        np.testing.assert_allclose(mean[:80], exact_mean[:, 0], atol=0.25 * covariance.max() ** 0.5)
        draw, rng = solver.conditional_sampler(targets), np.random.default_rng(0)
        draws = np.array([draw(kernel, noise_var, columns[:, 0], rng) for _ in range(40)])
        assert np.array_equal(draws[:, 0], draws[:, -1])
        white = np.linalg.solve(root[:80, :80], (draws - mean)[:, :80].T)
        assert abs(white.mean()) < 0.06
        assert white.std() == approx(1, abs=0.05)


def test_kriging_without_noise_reproduces_the_data():
    sites, _, columns = problem(200)
    targets = np.vstack([sites[:20], sites[:20] + 1e-10])
    mean, variance = kriged(VecchiaSolver(sites), KERNEL, np.zeros(200), columns, targets)
    np.testing.assert_allclose(mean, np.tile(columns[:20], (2, 1)), atol=1e-6)
    assert np.all((variance >= 0) & (variance < 1e-7))


def test_one_site_and_one_place():
    kernel, here = sb.Exponential(1.0, 1.0), np.zeros((1, 2))
    one = kriged(VecchiaSolver(here), kernel, np.ones(1), np.array([[2.0]]), here)
    assert_trees_close(list(one), [1.0, 0.5])
    values = np.array([[1.0], [3.0]])
    two = kriged(VecchiaSolver(np.zeros((2, 2))), kernel, np.full(2, 0.5), values, here)
    assert_trees_close(list(two), [1.6, 0.2])


def test_a_smooth_kernel_without_noise_gives_finite_draws_of_the_right_size():
    sites = np.linspace(0, 1, 200)[:, None]
    white = np.random.default_rng(0).normal(size=(200, 400))
    kernel = sb.Matern(1.0, 10.0, 4.5, dim=1)
    draws = jax.jit(VecchiaSolver(sites).colour)(kernel, np.zeros(200), white)
    np.testing.assert_allclose(np.std(draws, axis=1), 1, atol=0.15)


@pytest.mark.parametrize("alpha", [1.2, 2.6])
def test_an_intrinsic_kernel_gives_intrinsic_kriging(alpha):
    sites, noise_var, columns = problem(37)
    kernel, targets = sb.Power(alpha), sites[:5] + 0.03
    terms, at_targets = (polynomial_terms(x, sites, kernel.drift_order) for x in (sites, targets))
    count, columns = terms.shape[1], np.column_stack([columns[:, 0], terms])
    solver = VecchiaSolver(sites, 36, fallback=False)
    gram = np.asarray(jax.jit(solver.gram)(kernel, noise_var, columns)[1])
    simple = kriged(solver, kernel, noise_var, columns, targets)
    matrix = np.asarray(kernel.matrix(sites)) + np.diag(noise_var)
    system = np.block([[matrix, terms], [terms.T, np.zeros((count, count))]])
    right = np.vstack([kernel.matrix(sites, targets), at_targets.T])
    weights = np.linalg.solve(system, right)
    expected = weights[:37].T @ columns[:, 0], -(weights * right).sum(axis=0)
    assert_trees_close(Trend.flat(count).krige(gram, *simple, at_targets), expected, 1e-6)
