"""One contract for every sparse-precision field, against matrices written out by hand."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import biject_to
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import special, stats

import spartan_bayes as sb
from spartan_bayes.solvers.sparse import graph as graph_solvers

EDGES = [(0, 1), (1, 2), (3, 4)]
ISLANDS = sb.Graph.from_edges(EDGES, ids=range(6))
WEIGHTED = np.array([[0, 2, 0, 0], [2, 0, 0.5, 0], [0, 0.5, 0, 0], [0, 0, 0, 0]])


def grid_laplacian(shape, spacing, boundary):
    cells = list(itertools.product(*map(range, shape)))
    matrix = np.zeros((len(cells), len(cells)))
    for (i, cell), axis, side in itertools.product(enumerate(cells), range(len(shape)), (-1, 1)):
        other, weight = list(cell), np.broadcast_to(spacing, len(shape))[axis] ** -2.0
        other[axis] += side
        if boundary == "periodic":
            other[axis] %= shape[axis]
        if tuple(other) in cells:
            matrix[i, cells.index(tuple(other))] -= weight
        matrix[i, i] += weight * (tuple(other) in cells or boundary == "dirichlet")
    return matrix


def leroux(is_large):
    graph = sb.Graph.from_adjacency(WEIGHTED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(graph_solvers, "MOST_NODES_TO_DIAGONALISE", 0 if is_large else 9)
        graph_solvers.graph_laplacian(graph)
    laplacian = np.diag(WEIGHTED.sum(1)) - WEIGHTED
    return (
        lambda tau, rho: sb.Leroux(graph, tau, rho),
        lambda tau, rho: tau * ((1 - rho) * np.eye(4) + rho * laplacian),
        np.array([1.7, 0.8]),
    )


def boltzmann_gibbs(shape, spacing, boundary):
    laplacian = grid_laplacian(shape, spacing, boundary)
    volume = np.prod(np.broadcast_to(spacing, len(shape)))
    return (
        lambda *alphas: sb.BoltzmannGibbsLattice(shape, *alphas, spacing, boundary),
        lambda alpha0, alpha1: volume * (alpha0 * np.eye(len(laplacian)) + alpha1 * laplacian),
        np.array([0.6, 1.3]),
    )


def spartan(shape, spacing, boundary, eta1=-1.2, xi=0.8):
    laplacian = grid_laplacian(shape, spacing, boundary)
    volume = np.prod(np.broadcast_to(spacing, len(shape)))

    def precision(eta0, eta1, xi):
        inner = np.eye(len(laplacian)) + eta1 * xi**2 * laplacian + xi**4 * laplacian @ laplacian
        return volume * inner / (eta0 * xi ** len(shape))

    return (
        lambda *etas: sb.SpartanLattice(shape, *etas, spacing, boundary),
        precision,
        np.array([2.0, eta1, xi]),
    )


CASES = {
    "leroux": lambda: leroux(False),
    "leroux-factorised": lambda: leroux(True),
    "bg-neumann": lambda: boltzmann_gibbs((3, 4), (0.5, 2.0), "neumann"),
    "bg-dirichlet": lambda: boltzmann_gibbs((5,), 0.7, "dirichlet"),
    "bg-periodic": lambda: boltzmann_gibbs((2, 1, 5), 1.5, "periodic"),
    "spartan-neumann": lambda: spartan((2, 3, 2), 0.7, "neumann", eta1=-3.0, xi=0.1),
    "spartan-dirichlet": lambda: spartan((3, 4), (1.0, 0.6), "dirichlet"),
    "spartan-periodic": lambda: spartan((6,), 0.5, "periodic", eta1=5.0),
}


@pytest.fixture(scope="module", params=list(CASES))
def case(request):
    return CASES[request.param]()


def check_covariance(draws, covariance):
    draws, variance = np.reshape(draws, (len(draws), -1)), np.diag(covariance)
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / len(draws))
    assert np.all(np.abs(draws.T @ draws / len(draws) - covariance) <= 4.5 * error + 1e-12)


def test_density_and_gradient_equal_the_dense_normal(case):
    build, precision, theta = case
    x = np.random.default_rng(0).normal(size=build(*theta).event_shape)

    def dense(theta):
        return stats.multivariate_normal(cov=np.linalg.inv(precision(*theta))).logpdf(x.ravel())

    ours = jax.jit(jax.value_and_grad(lambda t, x: build(*t).log_prob(x), (0, 1)))
    value, (by_theta, by_x) = ours(theta, x)
    steps = 1e-6 * np.eye(len(theta))
    assert value == pytest.approx(dense(theta), rel=1e-10)
    np.testing.assert_allclose(by_x.ravel(), -precision(*theta) @ x.ravel(), atol=1e-9)
    wanted = [(dense(theta + step) - dense(theta - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(by_theta, wanted, rtol=1e-5, atol=1e-6)
    value, gradients = ours(-theta, x)
    assert value == -np.inf and np.isfinite(gradients[0]).all()


def test_draws_variances_and_precision(case):
    build, precision, theta = case
    field, covariance = build(*theta), np.linalg.inv(precision(*theta))
    np.testing.assert_allclose(field.precision_matrix.toarray(), precision(*theta), atol=1e-11)
    draws, variance = jax.jit(lambda f: (f.sample(jax.random.key(0), (20_000,)), f.variance))(field)
    np.testing.assert_allclose(variance.ravel(), np.diag(covariance), rtol=1e-9)
    check_covariance(draws, covariance)


@pytest.mark.parametrize("name", ["leroux-factorised", "spartan-dirichlet"])
def test_batches_of_parameters(name):
    build, _, theta = CASES[name]()
    batch = pickle.loads(pickle.dumps(build(theta[0] * np.array([1.0, 3.0]), *theta[1:])))
    draws = batch.sample(jax.random.key(0), (3,))
    assert draws.shape == (3, 2, *batch.event_shape)
    single = build(3 * theta[0], *theta[1:]).log_prob(draws[:, 1])
    np.testing.assert_allclose(batch.log_prob(draws)[:, 1], single)


def test_islands():
    assert sb.Leroux(ISLANDS, 1.0, 0.5).variance[5] == pytest.approx(2)
    field = sb.Besag(ISLANDS, 1.0)
    assert np.linalg.matrix_rank(field.precision_matrix.toarray()) == 3
    np.testing.assert_allclose(field.variance, [5 / 9, 2 / 9, 5 / 9, 1 / 4, 1 / 4, 0])
    scaled = sb.Besag(ISLANDS, 4.0, scaled=True).variance
    assert [stats.gmean(scaled[:3]), *scaled[3:]] == pytest.approx([0.25] * 4)


@pytest.mark.parametrize("scaled", [False, True])
def test_besag_is_the_singular_normal_on_its_support(scaled):
    field = sb.Besag(ISLANDS, 2.5, scaled=scaled)
    precision = field.precision_matrix.toarray()
    covariance = np.linalg.pinv(precision)
    draws = np.asarray(field.sample(jax.random.key(0), (20_000,)))
    check_covariance(draws, covariance)
    np.testing.assert_allclose([draws[:, :3].sum(1), draws[:, 3:5].sum(1)], 0, atol=1e-12)
    x, rank = draws[0], 3 + scaled
    value, (by_tau, by_x) = jax.jit(
        jax.value_and_grad(lambda t, x: sb.Besag(ISLANDS, t, scaled=scaled).log_prob(x), (0, 1))
    )(2.5, x)
    dense = stats.multivariate_normal(cov=covariance, allow_singular=True)
    assert value == pytest.approx(dense.logpdf(x))
    assert by_tau == pytest.approx((rank - x @ precision @ x) / 5)
    np.testing.assert_allclose(by_x, -precision @ x, atol=1e-12)
    with pytest.warns(sb.SpartanWarning, match="does not sum to zero"):
        assert field.log_prob(x + 0.1) == -np.inf

    transform = biject_to(field.support)
    basis, back = jax.jit(lambda e: (transform(e), transform.inv(transform(e))))(np.eye(rank))
    np.testing.assert_allclose([basis @ basis.T, back], [np.eye(rank)] * 2, atol=1e-12)
    np.testing.assert_allclose(basis.T @ basis, covariance @ precision, atol=1e-12)


@pytest.mark.slow
def test_nuts_and_predictive_recover_the_priors():
    def model():
        tau = numpyro.sample("tau", dist.Gamma(50.0, 50.0))
        numpyro.sample("besag", sb.Besag(ISLANDS, tau))
        numpyro.sample("leroux", sb.Leroux(ISLANDS, 1.0, numpyro.sample("rho", dist.Beta(9, 9))))
        numpyro.sample("lattice", sb.SpartanLattice((2, 2), tau, 1.0, 1.0))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    for draws in mcmc.get_samples(), Predictive(model, num_samples=3000)(jax.random.key(1)):
        assert draws["tau"].mean() == pytest.approx(1, abs=0.02)
        assert draws["rho"].mean() == pytest.approx(0.5, abs=0.02)
        wanted = np.array([5 / 9, 2 / 9, 5 / 9, 1 / 4, 1 / 4, 0]) * 50 / 49
        np.testing.assert_allclose(draws["besag"].var(0), wanted, rtol=0.15, atol=1e-20)


def covariance_at_lag(field, step, lag):
    """Between the middle cell and one along the first axis."""
    from scipy.sparse.linalg import spsolve

    middle = np.array(field.event_shape) // 2
    impulse = np.zeros(field.event_shape)
    impulse[tuple(middle)] = 1
    middle[0] += round(lag / step)
    column = spsolve(field.precision_matrix.tocsc(), impulse.ravel())
    return column.reshape(impulse.shape)[tuple(middle)]


@pytest.mark.parametrize(
    ("build", "parameters", "dim", "limit"),
    [
        (sb.BoltzmannGibbsLattice, (2.0, 2.0), 1, np.exp(-1) / 4),
        (sb.BoltzmannGibbsLattice, (2.0, 2.0), 2, special.k0(1) / (4 * np.pi)),
        (sb.SpartanLattice, (3.0, -1.0, 1.0), 1, None),
        (sb.SpartanLattice, (3.0, 2.0, 1.0), 2, 3 * special.k1(1) / (4 * np.pi)),
    ],
)
def test_lattices_converge_to_their_continuum_kernels(build, parameters, dim, limit):
    limit = limit or float(sb.Spartan(*parameters, dim=dim).covariance(1.0))
    errors = []
    for step in 0.5, 0.25, 0.125:
        field = build((round(24 / dim / step) + 1,) * dim, *parameters, step)
        errors.append(abs(covariance_at_lag(field, step, 1.0) / limit - 1))
    assert errors[2] < 0.005 and errors[2] < errors[1] / 2.5 and errors[1] < errors[0] / 2.5


@pytest.mark.parametrize("shape", [(4,), (3, 4), (2, 3, 2)])
def test_the_boltzmann_gibbs_lattice_is_the_leroux_model(shape):
    lattice = sb.BoltzmannGibbsLattice(shape, 0.6, 1.3, spacing=0.4)
    graph = sb.Graph.from_adjacency(grid_laplacian(shape, 1.0, "neumann") < 0)
    difference = sb.Leroux(graph, *lattice.to_leroux()).precision_matrix - lattice.precision_matrix
    assert abs(difference).max() < 1e-13
    back = sb.BoltzmannGibbsLattice.from_leroux(shape, *lattice.to_leroux(), spacing=0.4)
    assert (back.alpha0, back.alpha1) == pytest.approx((0.6, 1.3))


def test_the_permissible_transform_reaches_exactly_the_positive_definite_lattices():
    constraint = sb.SpartanLattice.permissible((3, 4), 0.7)
    transform, precision = biject_to(constraint), spartan((3, 4), 0.7, "neumann")[1]
    free = np.random.default_rng(0).normal(0, 1.5, (200, 3))
    inside = np.asarray(transform(free))
    assert (inside[:, 1] < -2).any() and constraint(inside).all()
    np.testing.assert_allclose(transform.inv(inside), free, atol=1e-9)
    anywhere = np.vstack([inside, inside - [0, 1, 0]])
    is_positive = [np.linalg.eigvalsh(precision(*row))[0] > 0 for row in anywhere]
    np.testing.assert_array_equal(constraint(anywhere), is_positive)
    jacobian = jnp.linalg.slogdet(jax.jit(jax.jacobian(transform.__call__))(free[0]))[1]
    assert transform.log_abs_det_jacobian(free[0], inside[0]) == pytest.approx(jacobian)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sb.Leroux(ISLANDS, 1.0, 1.0), "use sb.Besag"),
        (lambda: sb.Leroux(ISLANDS, 0.0, 0.5), "positive, finite tau"),
        (lambda: sb.Besag(WEIGHTED, 1.0), "from_adjacency"),
        (lambda: sb.Besag(ISLANDS, 1.0).log_prob(np.zeros(5)), r"shape \(6,\)"),
        (lambda: sb.Leroux(ISLANDS, 1, 0.5).log_prob([0, 0, np.nan, 0, 0, 0]), "node 2"),
        (lambda: sb.Leroux(ISLANDS, [1, 2], 0.5).precision_matrix, "without a batch"),
        (lambda: sb.BoltzmannGibbsLattice((3, 3), 0.0, 1.0), "positive, finite alpha0"),
        (lambda: sb.BoltzmannGibbsLattice((3, 3), 1.0, -1.0), "not negative"),
        (lambda: sb.BoltzmannGibbsLattice((3, 3), 1, 1, (1, 2)).to_leroux(), "one spacing"),
        (lambda: sb.BoltzmannGibbsLattice((2,) * 4, 1.0, 1.0), "one to three"),
        (lambda: sb.SpartanLattice((9, 9), 1.0, -3.0, 1.0), "needs eta1 > -2"),
        (lambda: sb.SpartanLattice((9, 9), 1, 1, 1, boundary="Neuman"), "Did you mean 'neumann'"),
    ],
)
def test_bad_input_names_the_fault(call, message):
    with pytest.raises(ValueError, match=message):
        call()
