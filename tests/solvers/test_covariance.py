"""The general covariance form, against algebra that is written out here."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spartan_bayes as sb
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.covariance import Covariance
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.line.solver import StateSpaceSolver
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.repeated import RepeatedSites
from spartan_bayes.solvers.trend import Trend
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

N, M = 19, 6
RNG = np.random.default_rng(0)
GRID = np.stack(np.meshgrid(np.arange(4.0), np.arange(4.0)), -1).reshape(-1, 2)
POINTS = np.vstack([GRID + RNG.uniform(-0.2, 0.2, (16, 2)), RNG.uniform(0, 3, (N + M - 16, 2))])
POINTS[[16, 17, 18, N]], POINTS[N + 2] = POINTS[[0, 0, 5, 7]], POINTS[N + 1]  # some coincide
SITES, TARGETS = POINTS[:N], POINTS[N:]
TIMES = RNG.integers(0, 4, N + M).astype(float)
WEIGHTS = RNG.normal(size=(N + M, 3))
WEIGHTS[3], WEIGHTS[4, 0], WEIGHTS[N + 3], WEIGHTS[N + 4, 1:] = 0.0, 0.0, 0.0, 0.0
NOISE, COLUMNS = RNG.uniform(0.1, 0.3, N), RNG.normal(size=(N, 2))
# For each term: variance, length, stretch and angle. Then the variance and length in time.
THETA = np.array([[1.2, 1.5, 2.0, 30.0], [0.6, 0.7, 0.5, -20.0], [0.8, 2.0, 1.0, 0.0]])
PARAMETERS = THETA, np.array([1.1, 2.5])

tuned = {
    "dense": functools.partial(DenseSolver, fallback=False),
    "vecchia": functools.partial(VecchiaSolver, neighbors=N + M, fallback=False),
}
every = {
    **tuned,
    "dense in JAX": functools.partial(DenseSolver, backend="jax"),
    "vecchia in JAX": functools.partial(VecchiaSolver, neighbors=N + M, backend="jax"),
}
with_tuned = pytest.mark.parametrize("build", tuned.values(), ids=tuned)
with_every = pytest.mark.parametrize("build", every.values(), ids=every)


def kernels_of(theta):
    stretched = [
        sb.Exponential(v, length).with_anisotropy(sb.Anisotropy(jnp.array([s, 1.0]), angle))
        for v, length, s, angle in theta[:2]
    ]
    return *stretched, sb.Exponential(*theta[2, :2])


def covariance_of(parameters, weights):
    theta, in_time = parameters
    in_time = None, sb.Exponential(*in_time), None
    return Covariance(kernels_of(theta), weights[:N], weights[N:], in_time, TIMES[:N], TIMES[N:])


@Program
def matrix_of(parameters, weights, in_time=True):
    """Among the sites and then the targets."""
    (theta, (time_var, time_length)), total = parameters, 0.0
    lags = POINTS[:, None] - POINTS
    is_apart = lags.any(axis=-1)
    for term, (variance, length, stretch, angle) in enumerate(theta):
        stretch, angle = (1.0, 0.0) if term == 2 else (stretch, jnp.deg2rad(angle))
        along = (lags[..., 0] * jnp.cos(angle) + lags[..., 1] * jnp.sin(angle)) / stretch
        across = lags[..., 1] * jnp.cos(angle) - lags[..., 0] * jnp.sin(angle)
        distance = jnp.sqrt(jnp.where(is_apart, along**2 + across**2, 1.0)) * is_apart
        part = variance * jnp.exp(-distance / length)
        if term == 1:
            of_times = time_var * jnp.exp(-np.abs(TIMES[:, None] - TIMES) / time_length)
            part *= jnp.where(in_time, of_times, 1.0)
        total += part * weights[:, term, None] * weights[:, term]
    return total


def conditioned(matrix, columns=COLUMNS):
    matrix = np.asarray(matrix)
    solved = np.linalg.solve(matrix[:N, :N] + np.diag(NOISE), matrix[:N, N:])
    return solved.T @ columns, matrix[N:, N:] - matrix[N:, :N] @ solved


def assert_close(found, expected, atol=1e-6):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=atol)


def compare_with_gradients(found, expected, *arguments):
    """The results, and the gradient in every argument of a random combination of them."""

    def both(function, *arguments):
        results, pull_back = jax.vjp(function, *arguments)
        rng = np.random.default_rng(1)
        return results, pull_back(tuple(rng.normal(size=result.shape) for result in results))

    wanted = Program(functools.partial(both, expected))(*arguments)
    assert_close(jax.jit(functools.partial(both, found))(*arguments), wanted)


@with_every
def test_gram_and_its_gradient(build):
    solver = build(SITES)

    def found(parameters, weights, noise, columns):
        return solver.gram(covariance_of(parameters, weights), noise, columns)

    def expected(parameters, weights, noise, columns):
        matrix = matrix_of(parameters, weights)[:N, :N] + jnp.diag(noise)
        return jnp.linalg.slogdet(matrix)[1], columns.T @ jnp.linalg.solve(matrix, columns)

    compare_with_gradients(found, expected, PARAMETERS, WEIGHTS, NOISE, COLUMNS)


@with_tuned
def test_a_sum_with_two_anisotropies_is_tabulated(build):
    solver = build(SITES)

    def expected(theta):
        matrix = matrix_of((theta, (1, 1)), np.ones((N + M, 3)), False)[:N, :N] + np.diag(NOISE)
        return jnp.linalg.slogdet(matrix)[1], COLUMNS.T @ jnp.linalg.solve(matrix, COLUMNS)

    compare_with_gradients(
        lambda t: solver.gram(sum(kernels_of(t)), NOISE, COLUMNS), expected, THETA
    )
    assert 0 < solver.table_error(sum(kernels_of(THETA))) < 1e-8


@pytest.mark.parametrize("options", [{"fallback": False}, {"backend": "jax"}])
def test_the_whole_precision_and_its_gradient(options):
    solver = DenseSolver(SITES, **options)

    def found(parameters, weights, noise):
        return solver.precision(covariance_of(parameters, weights), noise)

    def expected(parameters, weights, noise):
        matrix = matrix_of(parameters, weights)[:N, :N] + jnp.diag(noise)
        return jnp.linalg.slogdet(matrix)[1], jnp.linalg.inv(matrix)

    compare_with_gradients(found, expected, PARAMETERS, WEIGHTS, NOISE)


@pytest.mark.parametrize("options", [{}, {"fallback": False}, {"backend": "jax"}])
def test_a_failed_precision_has_no_nan(options):
    def total(variance):
        log_det, inverse = DenseSolver(SITES, **options).precision(
            sb.Exponential(variance, 1.0), -NOISE
        )
        return log_det + inverse.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    assert value == np.inf
    assert np.isfinite(slope)


def test_regressions_on_a_few_neighbours_and_their_gradient():
    solver = VecchiaSolver(SITES, 4, fallback=False)
    near, own = solver.sets[:, :-1], solver.sets[:, -1]
    assert sorted(own) == list(range(N))

    def found(parameters, weights, noise, columns):
        return tuple(solver.regressions(covariance_of(parameters, weights), noise, columns))

    def expected(parameters, weights, noise, columns):
        matrix, present = matrix_of(parameters, weights)[:N, :N] + jnp.diag(noise), near >= 0
        among = matrix[near[:, :, None], near[:, None]]
        among = jnp.where(present[:, :, None] & present[:, None], among, np.eye(4))
        cross = matrix[near, own[:, None]] * present
        slopes = jnp.linalg.solve(among, cross[..., None])[..., 0]
        residuals = columns[own] - jnp.einsum("im,imp->ip", slopes, columns[near])
        return matrix[own, own] - jnp.sum(slopes * cross, axis=1), residuals, slopes

    compare_with_gradients(found, expected, PARAMETERS, WEIGHTS, NOISE, COLUMNS)


@with_tuned
def test_precision_terms_and_prior_draws(build):
    solver, covariance = build(SITES), covariance_of(PARAMETERS, WEIGHTS)
    matrix = matrix_of(PARAMETERS, WEIGHTS)[:N, :N] + np.diag(NOISE)
    inverse = np.linalg.inv(matrix)
    found = jax.jit(solver.precision_terms)(covariance, NOISE, COLUMNS)
    assert_close(found, (inverse @ COLUMNS, np.diag(inverse)))
    root = jax.jit(solver.colour)(covariance, NOISE, np.eye(N))
    assert_close(root @ root.T, matrix)
    assert_close(solver.gram_now(covariance, NOISE, COLUMNS), COLUMNS.T @ inverse @ COLUMNS)


@with_tuned
@pytest.mark.parametrize("has_tables", [True, False])
def test_kriging_for_several_draws(build, has_tables, monkeypatch):
    if not has_tables:
        monkeypatch.setattr(
            "spartan_bayes.solvers.covariance_tables.accurate_tables", lambda *_: None
        )
    draws = [(PARAMETERS, WEIGHTS), ((1.3 * THETA, np.array([0.5, 1.0])), WEIGHTS[::-1])]
    covariances = [covariance_of(*draw) for draw in draws]
    (found,) = build(SITES).krige_chunks(covariances, NOISE, COLUMNS, TARGETS)
    for index, draw in enumerate(draws):
        mean, joint = conditioned(matrix_of(*draw))
        assert_close((found.mean[index], found.variance[index]), (mean, np.diag(joint)))


@with_tuned
def test_one_term_is_mapped_alone(build):
    weights = np.vstack([np.ones((N, 3)), np.tile([0.0, 0.0, 1.0], (M, 1))])
    covariance = Covariance(kernels_of(THETA), target_weights=weights[N:])
    (found,) = build(SITES).krige_chunks([covariance], NOISE, COLUMNS, TARGETS)
    mean, joint = conditioned(matrix_of(PARAMETERS, weights, False))
    assert_close((found.mean[0], found.variance[0]), (mean, np.diag(joint)))


class GivenNormals:
    """Stands in for a generator, so that a draw's linear map can be read off."""

    def __init__(self, values):
        self.values = list(values)

    def standard_normal(self, count):
        return np.array([self.values.pop() for _ in range(count)])


@pytest.mark.parametrize("name", tuned)
def test_joint_draws_and_their_moments_in_jax(name):
    solver, covariance = tuned[name](SITES), covariance_of(PARAMETERS, WEIGHTS)
    draw = functools.partial(solver.conditional_sampler(TARGETS), covariance, NOISE, COLUMNS[:, 0])
    centre = draw(GivenNormals(np.zeros(M)))
    root = np.array([draw(GivenNormals(row)) - centre for row in np.eye(M)]).T
    mean, factor = jax.jit(lambda c: solver.condition(c, NOISE, COLUMNS[:, 0], TARGETS))(covariance)
    assert_close((centre, root @ root.T), (mean, factor @ factor.T))
    exact_mean, joint = conditioned(matrix_of(PARAMETERS, WEIGHTS))
    if name == "dense":
        assert_close((centre, root @ root.T), (exact_mean[:, 0], joint))
    found = jax.jit(lambda c: solver.krige(c, NOISE, COLUMNS, TARGETS))(covariance)
    assert_close(found, (exact_mean, np.diag(joint)))


def test_vecchia_draws_are_exact_once_they_see_all_the_data():
    solver = VecchiaSolver(SITES, N)
    solver.neighbors = 2 * N  # a draw gives half of its places to data
    sampler, covariance = solver.conditional_sampler(TARGETS), covariance_of(PARAMETERS, WEIGHTS)
    draw = functools.partial(sampler, covariance, NOISE, COLUMNS[:, 0])
    centre = draw(GivenNormals(np.zeros(M)))
    root = np.array([draw(GivenNormals(row)) - centre for row in np.eye(M)]).T
    assert_close(
        (centre, root @ root.T), conditioned(matrix_of(PARAMETERS, WEIGHTS), COLUMNS[:, 0])
    )


def test_kriging_across_a_gap_with_a_varying_coefficient():
    rng = np.random.default_rng(2)
    sites = rng.uniform(0, 1, (300, 2)) * [0.25, 1] + np.outer(np.arange(300) % 2, [0.75, 0])
    targets = rng.uniform([0.3, 0], [0.7, 1], (40, 2))
    weights = np.column_stack([np.ones(340), rng.normal(size=340)])
    kernels = sb.Exponential(1.0, 0.5), sb.Exponential(0.3, 0.3)
    covariance, noise = Covariance(kernels, weights[:300], weights[300:]), np.full(300, 0.1)
    points = np.vstack([sites, targets])
    matrix = sum(k.matrix(points) * np.outer(w, w) for k, w in zip(kernels, weights.T, strict=True))
    among = matrix[:300, :300] + np.diag(noise)
    values = np.linalg.cholesky(among) @ rng.normal(size=(300, 1))
    solved = np.linalg.solve(among, matrix[:300, 300:])
    variance = np.diag(matrix[300:, 300:] - matrix[300:, :300] @ solved)
    (found,) = VecchiaSolver(sites, 20).krige_chunks([covariance], noise, values, targets)
    assert np.sqrt(np.mean((found.mean[0] - solved.T @ values)[:, 0] ** 2 / variance)) < 0.15
    np.testing.assert_allclose(found.variance[0], variance, rtol=0.1)


@with_tuned
def test_a_weighted_term_beside_an_intrinsic_one(build):
    """With a flat mean, against the kriging equations. Half of the targets leave out the first."""
    kernels = sb.Power(1.2), sb.Exponential(0.7, 1.0)
    weights = np.column_stack([np.arange(N + M) < N + M // 2, WEIGHTS[:, 0]])
    matrix = sum(k.matrix(POINTS) * np.outer(w, w) for k, w in zip(kernels, weights.T, strict=True))
    system = np.pad(matrix[:N, :N] + np.diag(NOISE), (0, 1), constant_values=1.0)
    system[N, N] = 0.0
    right = np.vstack([matrix[:N, N:], weights[N:, 0]])
    solved = np.linalg.solve(system, right)
    solver, covariance = build(SITES), Covariance(kernels, weights[:N], weights[N:])
    columns = np.column_stack([COLUMNS[:, 0], np.ones(N)])
    (simple,) = solver.krige_chunks([covariance], NOISE, columns, TARGETS)
    gram = solver.gram_now(covariance, NOISE, columns)
    found = Trend.flat(1).krige(gram, simple.mean[0], simple.variance[0], weights[N:, :1])
    variance = np.diag(matrix[N:, N:] - right.T @ solved)
    assert_close(found, (COLUMNS[:, 0] @ solved[:N], variance))


def test_repeated_rows_take_the_weights_of_their_site():
    rows = np.append(np.arange(16), [2, 2, 9])
    repeats = Repeats(SITES[rows])
    solver = RepeatedSites(DenseSolver(repeats.sites, fallback=False), repeats)
    found = jax.jit(solver.gram)(Covariance(kernels_of(THETA), WEIGHTS[:16]), NOISE, COLUMNS)
    matrix = matrix_of(PARAMETERS, WEIGHTS, False)[np.ix_(rows, rows)] + np.diag(NOISE)
    assert_close(
        found, (np.linalg.slogdet(matrix)[1], COLUMNS.T @ np.linalg.solve(matrix, COLUMNS))
    )


def test_the_line_solver_weighs_its_targets():
    line, kernel, weights = POINTS[:, :1], sb.Exponential(1.2, 0.8), WEIGHTS[N:, :1]
    solver, covariance = StateSpaceSolver(line[:N]), Covariance((kernel,), target_weights=weights)
    scales = np.append(np.ones(N), weights)
    mean, joint = conditioned(1.2 * np.exp(-np.abs(line - line.T) / 0.8) * np.outer(scales, scales))
    (found,) = solver.krige_chunks([covariance], NOISE, COLUMNS, line[N:])
    assert_close((found.mean[0], found.variance[0]), (mean, np.diag(joint)))
    assert_close(solver.krige(covariance, NOISE, COLUMNS, line[N:]), (mean, np.diag(joint)))
    draw = solver.conditional_sampler(line[N:])
    plain, weighted = (
        draw(each, NOISE, COLUMNS[:, 0], np.random.default_rng(0)) for each in (kernel, covariance)
    )
    assert_close(weighted, weights[:, 0] * plain)
    with pytest.raises(ValueError, match="without weights at the sites"):
        solver.gram(Covariance((kernel,), WEIGHTS[:N, :1]), NOISE, COLUMNS)


def test_a_kernel_in_time_must_be_permissible_too():
    is_permissible = jax.jit(
        lambda in_time: covariance_of((THETA, in_time), WEIGHTS).is_permissible
    )
    assert is_permissible(np.array([1.0, 1.0]))
    assert not is_permissible(np.array([1.0, -1.0]))


@with_tuned
def test_weights_and_times_must_match_the_points(build):
    kernel, solver = sb.Exponential(1.0, 1.0), build(SITES)
    with pytest.raises(ValueError, match=r"weights needs .* \(19, 1\); got \(19, 3\)"):
        solver.gram(Covariance((kernel,), WEIGHTS[:N]), NOISE, COLUMNS)
    timed = Covariance((kernel,), in_time=(kernel,), times=TIMES[:N])
    with pytest.raises(ValueError, match="needs target_times"):
        list(solver.krige_chunks([timed], NOISE, COLUMNS, TARGETS))
