"""Vecchia's predictions in wide gaps, against dense kriging."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import cho_solve
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from spartan_bayes.solvers.covariance import Covariance
from spartan_bayes.solvers.dense.kriging import covariance_root
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.trend import Trend
from spartan_bayes.solvers.vecchia.metric import search_stretch
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver
from spartan_bayes.space.neighbors import OrderedSites
from tests.helpers import approx

GRID = np.indices((50, 50)).reshape(2, -1).T.astype(float)
SCATTERED = np.random.default_rng(0).uniform(0, 50, (2500, 2))
LINES = np.indices((14, 170)).reshape(2, -1).T * [3.7, 0.3]

# Terms of Matérn 3/2, as a variance, a scale, a ratio of lengths and an angle.
SMOOTH = [(1.0, 8.0, 1.0, 0.0)]
STRETCHED = [(1.0, 6.0, 9.0, 30.0)]
LADDER = [(0.03 * 1.6**k, 0.6 * 1.65**k, 1.5 + k % 3, 25.0 * k) for k in range(7)]


def in_hole(points):
    return np.linalg.norm(points - 25, axis=1) < 14


def at_edges(points):
    return (np.linalg.norm(points - [50, 25], axis=1) < 15) | (points.sum(axis=1) < 18)


def in_clouds(points):
    return np.sin(points[:, 0] / 2.3) + np.sin(points @ [0.15, 0.4]) > 0.6


def beyond(points):
    return points[:, 1] > 40


def kernel_of(terms):
    kernels = [
        sb.Matern(variance, scale, 1.5, anisotropy=sb.Anisotropy([ratio**0.5, ratio**-0.5], angle))
        for variance, scale, ratio, angle in terms
    ]
    return functools.reduce(operator.add, kernels)


def matrix_of(terms, first, second):
    total = 0.0
    for variance, scale, ratio, angle in terms:
        cos, sin = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
        stretch = np.array([[cos, -sin], [sin, cos]]) / [ratio**0.5, ratio**-0.5] / scale
        lags = cdist(first @ stretch, second @ stretch)
        total += variance * (1 + lags) * np.exp(-lags)
    return total


def kriged(solver, kernels, noise_var, columns, targets):
    chunks = list(solver.krige_chunks(kernels, noise_var, columns, targets))
    assert list(np.concatenate([chunk.rows for chunk in chunks])) == list(range(len(targets)))
    return [np.concatenate([chunk[part][-1] for chunk in chunks]) for part in (1, 2)]


def assert_near_exact(found, exact_mean, exact_variance):
    assert np.sqrt(np.mean((found[0] - exact_mean) ** 2 / exact_variance[:, None])) < 0.05
    assert np.sqrt(np.mean((np.sqrt(found[1] / exact_variance) - 1) ** 2)) < 0.01


class Scene:
    def __init__(self, points, is_hidden, terms, noise_var):
        self.sites, self.targets = points[~is_hidden(points)], points[is_hidden(points)][::3]
        self.kernel, self.noise_var = kernel_of(terms), np.full(len(self.sites), noise_var)
        among = matrix_of(terms, self.sites, self.sites) + np.diag(self.noise_var)
        root, cross = np.linalg.cholesky(among), matrix_of(terms, self.sites, self.targets)
        self.columns = root @ np.random.default_rng(1).normal(size=(len(root), 8))
        weights = cho_solve((root, True), cross)
        self.mean = weights.T @ self.columns
        self.covariance = matrix_of(terms, self.targets, self.targets) - cross.T @ weights
        self.solver = VecchiaSolver(self.sites, fallback=False)

    def kriged(self, targets=None):
        targets = self.targets if targets is None else targets
        return kriged(self.solver, [self.kernel], self.noise_var, self.columns, targets)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param((GRID, in_hole, SMOOTH, 1e-6), id="smooth, with little noise"),
        pytest.param((GRID, in_hole, STRETCHED, 1e-3), id="anisotropic"),
        pytest.param((SCATTERED, at_edges, STRETCHED, 1e-3), id="anisotropic, at the edges"),
        pytest.param((GRID, in_clouds, LADDER, 1e-4), id="a ladder under clouds"),
        pytest.param((SCATTERED, beyond, LADDER, 1e-2), id="a ladder beyond the sites"),
        pytest.param((LINES, in_hole, LADDER, 1e-4), id="a ladder on flight lines"),
    ],
)
def test_means_and_sds_are_nearly_exact(case):
    scene = Scene(*case)
    assert_near_exact(scene.kriged(), scene.mean, scene.covariance.diagonal())


def against_dense(sites, kernel, noise_var, targets):
    white, noise = np.random.default_rng(1).normal(size=(2, len(sites), 8))
    columns = covariance_root(kernel, sites) @ white + noise_var**0.5 * noise
    data, dense = ([kernel], np.full(len(sites), noise_var), columns, targets), DenseSolver(sites)
    assert_near_exact(kriged(VecchiaSolver(sites), *data), *kriged(dense, *data))


def test_a_spartan_field_that_oscillates():
    is_hidden = in_hole(SCATTERED)
    against_dense(SCATTERED[~is_hidden], sb.Spartan(9.0, -1.0, 3.0), 1e-3, SCATTERED[is_hidden])


@pytest.mark.parametrize("shape", ["line", "sphere", "volume"])
def test_other_spaces(shape):
    points = np.random.default_rng(2).uniform(-1, 1, (1200, 1 if shape == "line" else 3))
    if shape == "sphere":
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    is_hidden = np.linalg.norm(points - points[0] * (shape == "sphere"), axis=1) < 0.7
    kernel = sb.Exponential(1.0, 1.0, dim=points.shape[1])
    against_dense(points[~is_hidden], kernel, 1e-3, points[is_hidden])


def test_an_sd_that_varies():
    is_hidden, sd = in_hole(SCATTERED), np.exp(np.sin(SCATTERED[:, :1] / 9)) * [1, 1]
    kernels = kernel_of(SMOOTH), sb.Exponential(0.1, 2.0)
    covariance = Covariance(kernels, sd[~is_hidden], sd[is_hidden])
    against_dense(SCATTERED[~is_hidden], covariance, 1e-2, SCATTERED[is_hidden])


def test_an_intrinsic_field():
    sites, targets = SCATTERED[~in_hole(SCATTERED)][:900], SCATTERED[in_hole(SCATTERED)]
    kernel, noise_var, results = sb.Power(1.3), np.full(900, 0.01), []
    dense, white = DenseSolver(sites), np.random.default_rng(1).normal(size=(900, 1))
    columns = np.column_stack([dense.colour(kernel, noise_var, white), np.ones(900)])
    gram = dense.gram_now(kernel, noise_var, columns)
    for solver in VecchiaSolver(sites), dense:
        simple = kriged(solver, [kernel], noise_var, columns, targets)
        mean, variance = Trend.flat(1).krige(gram, *simple, np.ones((len(targets), 1)))
        results.append((mean[:, None], variance))
    assert_near_exact(results[0], *results[1])


def test_a_very_smooth_field_without_noise_is_filled_in():
    values = np.sin(GRID[:, :1] / 15) + np.cos(GRID[:, 1:] / 20)
    is_hidden, kernel = in_hole(GRID), sb.Matern(1.0, 15.0, 4.5)
    solver = VecchiaSolver(GRID[~is_hidden])
    mean, variance = kriged(solver, [kernel], 0.0, values[~is_hidden], GRID[is_hidden])
    np.testing.assert_allclose(mean, values[is_hidden], atol=2e-3)
    assert np.all((variance >= 0) & (variance < 1e-3))


@pytest.mark.parametrize("shape", ["collinear", "repeated", "clustered"])
def test_awkward_sites(shape):
    points = SCATTERED[~in_hole(SCATTERED)][:600]
    sites = {
        "collinear": points[np.abs(points[:, 0] - 25) > 5] * [1, 0],
        "repeated": np.repeat(points[:150], 4, axis=0),
        "clustered": np.repeat(points[:20], 30, axis=0) + points / 50,
    }[shape]
    against_dense(sites, sb.Exponential(1.0, 15.0), 1e-2, SCATTERED[in_hole(SCATTERED)])


@pytest.fixture(scope="module")
def scene():
    return Scene(SCATTERED[:900], in_hole, LADDER[::3], 1e-2)


def test_a_lone_target_agrees_with_the_whole_map(scene, monkeypatch):
    monkeypatch.setattr("spartan_bayes.solvers.vecchia.kriging._NUMBERS_A_CHUNK", 1)
    whole = np.indices((30, 30)).reshape(2, -1).T * 2.5 - 12
    mean, variance = scene.kriged(whole)
    for row in (0, 160, 275, 465, 899):  # outside, among the data, on a shore and in the gap
        alone = scene.kriged(whole[row : row + 1])
        np.testing.assert_allclose(alone[0][0], mean[row], atol=1e-6)
        np.testing.assert_allclose(alone[1][0], variance[row], atol=1e-6)


def test_each_draw_has_its_own_result(scene):
    kernels = [kernel_of([(2 * v, 1.2 * s, r, a) for v, s, r, a in LADDER[::3]]), scene.kernel]
    noise_vars = np.array([3 * scene.noise_var, scene.noise_var])
    found = kriged(scene.solver, kernels, noise_vars, scene.columns, scene.targets)
    assert_near_exact(found, scene.mean, scene.covariance.diagonal())


def test_without_tables_the_result_is_the_same(scene, monkeypatch):
    expected = scene.kriged()
    monkeypatch.setattr("spartan_bayes.solvers.covariance_tables.accurate_tables", lambda *_: None)
    for found, part in zip(scene.kriged(), expected, strict=True):
        np.testing.assert_allclose(found, part, atol=1e-6)


def test_the_traced_route_agrees_in_the_kernel_s_metric(scene):
    targets = np.vstack([scene.targets, scene.sites[:3], [[60.0, 20.0]]])
    krige = jax.jit(lambda *data: scene.solver.krige(scene.kernel, *data, targets))
    traced = krige(scene.noise_var, scene.columns)
    for found, part in zip(traced, scene.kriged(targets), strict=True):
        np.testing.assert_allclose(found, part, atol=1e-6)


def test_the_traced_route_is_differentiable(scene):
    @jax.jit
    @jax.value_and_grad
    def total(scale):
        data = scene.noise_var, scene.columns[:, :1], scene.targets
        mean, variance = scene.solver.krige(sb.Exponential(1.0, scale), *data)
        return jnp.sum(mean[:, 0] + variance)

    assert total(9.0)[1] == approx((total(9.001)[0] - total(8.999)[0]) / 0.002, rel=1e-5)


def test_the_traced_route_serves_single_precision(scene):
    with jax.enable_x64(False):
        data = scene.noise_var, scene.columns, scene.targets
        found = scene.solver.krige(scene.kernel, *data)
    assert_near_exact(list(map(np.asarray, found)), scene.mean, scene.covariance.diagonal())


class NoNoise:
    standard_normal = staticmethod(np.zeros)


def test_joint_draws_vary_about_the_kriged_mean(scene):
    data, mean = (scene.noise_var, scene.columns[:, 0]), scene.kriged()[0][:, 0]
    draw = scene.solver.conditional_sampler(scene.targets)
    centre = draw(scene.kernel, *data, NoNoise)
    condition = jax.jit(lambda *data: scene.solver.condition(scene.kernel, *data, scene.targets))
    traced, root = map(np.asarray, condition(*data))
    np.testing.assert_allclose(traced, centre, atol=1e-6)
    np.testing.assert_allclose(centre, mean, atol=1e-6)
    np.testing.assert_allclose(root @ root.T, scene.covariance, atol=0.03 * scene.covariance.max())


class TestTheMetric:
    ordered = OrderedSites(SCATTERED)

    def stretch(self, *draws):
        return search_stretch([Covariance.of(kernel_of(terms)) for terms in draws], self.ordered)

    @pytest.mark.parametrize(("ratio", "angle"), [(2.0, 0.0), (9.0, 30.0), (50.0, 101.0)])
    def test_makes_a_kernel_nearly_isotropic(self, ratio, angle):
        terms = [(1.0, 5.0, ratio, angle)]
        left = np.linalg.solve(self.stretch(terms), kernel_of(terms).anisotropy.matrix)
        assert np.linalg.cond(left) < 1.4

    def test_is_shared_by_like_draws(self):
        assert self.stretch([(1.0, 5.0, 1.1, 70.0)]) is None
        assert np.array_equal(self.stretch(STRETCHED), self.stretch([(2.0, 3.0, 9.1, 30.1)]))
        assert self.stretch([(1.0, 5.0, 4.0, 0.0)], [(1.0, 5.0, 4.0, 90.0)]) is None

    def test_ignores_a_term_that_adds_little_near_by(self):
        others = [(1e-5, 1.0, 20.0, 120.0), (5.0, 1000.0, 20.0, 120.0)]
        assert np.array_equal(self.stretch(STRETCHED + others), self.stretch(STRETCHED))
