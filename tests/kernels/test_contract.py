"""What every stationary kernel must do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import spartan_bayes as sb
from tests.helpers import approx

KERNELS = [
    sb.Spartan(2.0, -1.5, 0.7, dim=1),
    sb.Spartan(2.0, 0.5, 0.7),
    sb.Spartan(2.0, 30.0, 0.7, dim=3),
    sb.Spartan(2.0, 1.0, 0.7, kc=4.0),
    sb.Spartan(2.0, -3.0, 0.7, kc=0.8, dim=3),
    sb.BesselLommel(2.0, -1.5, 0.7, 2.0),
    sb.BesselLommel(2.0, 3.0, 0.7, 2.0, dim=5),
    sb.BoltzmannGibbs(2.0, 1.5, dim=1),
    sb.BoltzmannGibbs(2.0, 1.5, eps=0.1),
    sb.BoltzmannGibbs(2.0, 1.5, eps=0.3, dim=4),
    sb.BoltzmannGibbs(2.0, 1.5, kc=5.0, dim=3),
    sb.Matern(2.0, 0.7, 1.3),
    sb.Exponential(2.0, 0.7),
    sb.Matern(1.0, 0.2, 2.5) + sb.Spartan(2.0, 0.5, 0.7),
]
each_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=repr)
DISTANCES = np.array([0.0, 1e-3, 0.3, 1.0, 4.0, 40.0])


def radial_integral(function, dim, frequency, end):
    """The integral of function(x) times the mean of a plane wave, over a ball in `dim` axes."""
    nodes, weights = special.roots_legendre(12)
    edges = np.append(0, np.geomspace(1e-6, 1, 60))
    edges = np.append(edges * min(1, end), np.linspace(min(1, end), end, 1500)[1:])
    x = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    waves = special.hyp0f1(dim / 2, -((frequency * x) ** 2) / 4)
    shell = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2) * x ** (dim - 1)
    return (shell * waves * np.asarray(function(x))) @ weights @ np.diff(edges) / 2


@each_kernel
def test_covariance_and_spectral_density_are_a_transform_pair(kernel):
    for x in np.random.default_rng(0).uniform(0, 3, 3):
        if kernel.band_limit is None:
            found = radial_integral(kernel.covariance, kernel.dim, x, 150.0)
            assert found == approx(kernel.spectral_density(x), rel=1e-7)
        else:
            found = radial_integral(kernel.spectral_density, kernel.dim, x, kernel.band_limit)
            found /= (2 * np.pi) ** kernel.dim
            assert found == approx(kernel.covariance(x), abs=1e-9 * kernel.variance)


@each_kernel
def test_summaries_agree(kernel):
    variance = kernel.variance
    assert kernel.covariance(0.0) == approx(variance, rel=1e-10)
    assert kernel.spectral_moment(0) == approx(variance, rel=1e-9)
    total = kernel.variogram(DISTANCES) + kernel.covariance(DISTANCES)
    np.testing.assert_allclose(total, variance, rtol=1e-9)
    assert kernel.scaled(3.0).variance == approx(3 * variance)
    assert 0 < kernel.variogram(1e-9) < 1e-6 * variance
    # The gradient has a variance just where the field is differentiable.
    moment = kernel.spectral_moment(2)
    assert np.isfinite(moment) == (kernel.differentiability >= 1)
    if np.isfinite(moment):
        assert kernel.variogram(1e-7) * 2e14 * kernel.dim == approx(moment, rel=1e-3)


@each_kernel
def test_correlation_spectrum_against_a_search(kernel):
    k = np.geomspace(1e-4, kernel.band_limit or 1e3, 20_001)
    peak = np.max(k**0.5 * kernel.spectral_density(k))
    wanted = (peak / kernel.spectral_moment(0.5)) ** (1 / kernel.dim) / (2 * np.pi)
    assert kernel.correlation_spectrum(0.25) == approx(wanted, rel=1e-5)


@each_kernel
def test_gradients_match_finite_differences(kernel):
    parameters, structure = jax.tree.flatten(kernel)
    start, count = np.array([*parameters, *DISTANCES[1:]]), len(parameters)

    def values(flat):
        r = (np if isinstance(flat, np.ndarray) else jnp).append(flat[count:], 0.0)
        return structure.unflatten([flat[at] for at in range(count)]).covariance(r)

    steps = np.diag(1e-5 * np.abs(start))
    wanted = np.array([np.subtract(values(start + s), values(start - s)) for s in steps])
    wanted /= 2 * steps.sum(axis=1, keepdims=True)
    found = np.asarray(jax.jit(jax.jacrev(values))(start)).T
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-7 * np.abs(wanted).max())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_gradient_at_a_repeated_site_is_smooth_through_eta1_of_two(dim):
    sites = np.random.default_rng(1).normal(size=(4, dim))[[0, 0, 1, 2, 3]]

    def total(eta1, xi, sites):
        return sb.Spartan(1.0, eta1, xi, dim=dim).matrix(sites).sum()

    gradient = jax.jit(jax.grad(total, (0, 1, 2)))
    for eta1 in (-1.9, 2 - 1e-9, 2.0, 2 + 1e-9, 50.0):
        to_eta1, to_xi, to_sites = gradient(eta1, 0.8, sites)
        assert np.isfinite(to_sites).all()
        by_eta1 = total(eta1 + 1e-5, 0.8, sites) - total(eta1 - 1e-5, 0.8, sites)
        by_xi = total(eta1, 0.8 + 1e-5, sites) - total(eta1, 0.8 - 1e-5, sites)
        np.testing.assert_allclose([to_eta1, to_xi], np.array([by_eta1, by_xi]) / 2e-5, rtol=1e-6)


@given(st.lists(st.floats(-3, 3), min_size=4, max_size=4), st.integers(1, 3), st.integers(0, 99))
def test_permissible_kernels_are_positive_semidefinite(logs, dim, seed):
    a, excess, b, c = np.exp(logs)
    eta1 = float(sb.eta1_lower_bound(b, c)) + excess
    sites = np.random.default_rng(seed).uniform(0, 5 * b, (40, dim))
    for kernel in (
        sb.Spartan(a, excess - 2, b, dim=dim),
        sb.Spartan(a, eta1, b, c, dim),
        sb.BesselLommel(a, eta1, b, c, dim),
        sb.BoltzmannGibbs(a, b, eps=c, dim=dim),
        sb.BoltzmannGibbs(a, b, kc=c, dim=dim),
    ):
        assert np.linalg.eigvalsh(kernel.matrix(sites))[0] > -1e-8 * kernel.variance, kernel


def test_kernels_pass_through_vmap():
    eta1 = np.array([-1.0, 2.0, 9.0])
    found = jax.vmap(lambda eta1: sb.Spartan(1.0, eta1, 2.0))(eta1)
    wanted = [sb.Spartan(1.0, each, 2.0).covariance(1.5) for each in eta1]
    np.testing.assert_allclose(jax.vmap(lambda k: k.covariance(1.5))(found), wanted, rtol=1e-12)


def test_distance_is_euclidean_and_scale_is_not_range():
    matrix = sb.Spartan(1.0, 1.0, 4.0).matrix([[0, 0]], [[3, 4], [5, 0]])
    assert matrix[0, 0] == approx(matrix[0, 1], rel=1e-14)
    with pytest.raises(ValueError, match="dim=2"):
        sb.Spartan(1.0, 1.0, 4.0, dim=1).matrix([[0, 0], [1, 1]])
    assert sb.Exponential(1.0, 1.0).correlation(1.0) == approx(0.3679, abs=1e-4)
    assert sb.Spartan(1.0, 2.0, 1.0, dim=3).variance == approx(1 / (8 * np.pi))


@pytest.mark.parametrize("nu", [0.2, 1.0, 3.7])
def test_matern_against_scipy(nu):
    x = np.geomspace(1e-6, 50, 30)
    wanted = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(sb.Matern(1.0, 2.0, nu).covariance(2 * x), wanted, rtol=1e-11)


def test_variance_of_a_mixed_derivative():
    kernel = sb.Spartan(2.0, 1.0, 0.7, kc=4.0)
    wanted = integrate.dblquad(
        lambda k, t: k**5 * (np.cos(t) * np.sin(t)) ** 2 / (1 + (0.7 * k) ** 2 + (0.7 * k) ** 4),
        *(0, 2 * np.pi, 0, 4.0),
    )[0]
    assert kernel.derivative_variance([1, 1]) == approx(wanted * 0.98 / (2 * np.pi) ** 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sb.Spartan(1, -3, 1, kc=2), r"kc \* xi < 0.618; got kc \* xi = 2.0"),
        (lambda: sb.Spartan(1, -2, 1), "finite band"),
        (lambda: sb.Spartan(1, 1, 1, dim=4), "finite kc"),
        (lambda: sb.Spartan(-1, 1, 1), "positive eta0"),
        (lambda: sb.BesselLommel(1, -3, 1, 2), "0.618"),
        (lambda: sb.BesselLommel(1, 1, 1, None), "Give a kc"),
        (lambda: sb.BoltzmannGibbs(1, 1, eps=1, kc=1), "not both"),
        (lambda: sb.Matern(1, np.nan, 1), "finite scale"),
        (lambda: sb.Exponential(1, 1).covariance([1, np.nan]), "position 1"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("kernel", [*KERNELS, sb.Power(1.0)], ids=repr)
def test_sites_that_are_scaled_under_jit_are_at_lag_zero_from_themselves(kernel):
    """A fused multiply-add leaves a rounding error in `a * s - a * s`."""
    sites = np.random.default_rng(0).normal(0, 3, (7, min(kernel.dim, 2)))[[*range(7), 0]]
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1) * 0.7731
    optimised = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3})
    found = optimised(lambda scale, sites: kernel.matrix(sites * scale))(0.7731, sites)
    np.testing.assert_allclose(found, kernel.covariance(distances), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("shape", [(), (0,), (3, 0), (1024,), (41, 25), (40_000,)])
def test_known_distances_of_any_shape_give_what_traced_ones_do(shape):
    kernel, r = sb.Exponential(2.0, 0.7), np.random.default_rng(0).random(shape)
    for found in (kernel.covariance(r), jax.jit(lambda: kernel.covariance(r))()):
        assert isinstance(found, jax.Array) and found.shape == shape
        np.testing.assert_allclose(found, 2 * np.exp(-r / 0.7), rtol=1e-14)


def test_a_small_matrix_is_the_same_under_jit_and_has_the_precision_in_force():
    stretched = sb.Exponential(2.0, 0.7, anisotropy=sb.Anisotropy([2.0, 0.5], 30.0))
    kernel, sites = stretched + sb.Exponential(1.0, 3.0), np.random.default_rng(0).random((5, 2))
    wanted = jax.jit(lambda: kernel.matrix(sites, sites[:3]))()
    np.testing.assert_allclose(kernel.matrix(sites, sites[:3]), wanted, rtol=1e-14)
    with jax.enable_x64(False):
        assert kernel.matrix(sites).dtype == np.float32
