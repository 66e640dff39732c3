"""What every `Solver` promises, checked against dense algebra. Add a solver's cases to `CASES`.

Most run as a `Program`, as they do in a fit. The gram and the prior draws run under XLA.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.sparse.csgraph import connected_components

import spartan_bayes as sb
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.base import SITE_STEPS, Effort, Problem
from spartan_bayes.solvers.components import Continuous, Levels, Loading, Markov, Precision
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.kernel_solver import KernelSolver
from spartan_bayes.solvers.mixed import Mixed, Mixing
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.sparse.graph import graph_laplacian, intrinsic
from spartan_bayes.solvers.sparse.lattice import LatticeLaplacian
from spartan_bayes.solvers.sparse.solver import SparseSolver
from spartan_bayes.solvers.time.components import Changing, Scattered, Slices
from spartan_bayes.solvers.time.filter import FilterSolver
from spartan_bayes.solvers.time.laws import Decay, Fresh, Walk
from spartan_bayes.solvers.time.scattered import TimedKernelSolver
from spartan_bayes.solvers.trend import Trend
from spartan_bayes.solvers.vecchia.groups import GroupedVecchia
from spartan_bayes.solvers.vecchia.latent import LatentVecchia

ROWS, TARGETS = 24, 10
FITTED, NEW = slice(ROWS), slice(ROWS, None)
ONE = np.ones(2)
# Two rings with a chord, a pair, a path and two islands. No row is on the last four nodes.
GRAPH = sb.Graph.from_edges(
    [
        *((i, (i + 1) % 14) for i in range(14)),
        *((14 + i, 14 + (i + 1) % 9) for i in range(9)),
        *[(0, 5), (15, 19), (23, 24), (26, 27), (27, 28)],
    ],
    range(30),
)


@dataclass(frozen=True)
class Part:
    """A component. Its prior and its covariance are functions of two factors near one.

    The loading and the covariance are of the fitted rows, followed by the targets.
    """

    component: Levels | Markov | Continuous
    loading: Loading
    prior: Callable
    covariance: Callable
    of_nodes: Callable | None = None

    @property
    def laplacian(self):
        return self.component.structure.matrix.toarray()


@dataclass(frozen=True)
class Case:
    parts: list[Part]
    build: Callable = SparseSolver
    tolerance: float = 1e-6

    @functools.cached_property
    def solver(self):
        return self.build([p.component for p in self.parts], self.loadings(FITTED))

    def loadings(self, rows):
        return [part.loading.take(rows) for part in self.parts]

    def priors(self, factors=ONE):
        return [part.prior(factors) for part in self.parts]

    def covariance(self, factors=ONE):
        nothing = np.zeros((ROWS + TARGETS,) * 2)
        return sum((part.covariance(factors) for part in self.parts), nothing)

    def of_data(self, noise_var, factors=ONE):
        return self.covariance(factors)[FITTED, FITTED] + np.diag(noise_var)

    def kriged(self, noise_var, columns):
        """The targets' mean and covariance, given the data."""
        whole = self.covariance()
        weights = np.linalg.solve(self.of_data(noise_var), whole[FITTED, NEW]).T
        return weights @ columns, whole[NEW, NEW] - weights @ whole[FITTED, NEW]

    def check(self, found, wanted, slack=1):
        size = max(np.abs(wanted).max(initial=0.0), 1.0)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=slack * self.tolerance * size)


def loading_on(where, rng, width=1, weighted=False):
    """The first column of weights is ones, unless `weighted`. Some targets leave the part out."""
    weights = rng.normal(size=(ROWS + TARGETS, width))
    if weighted:
        weights[3] = 0.0
    else:
        weights[:, :1] = 1.0
    weights[ROWS + rng.choice(TARGETS, 2)] = 0.0
    return Loading(where, weights)


def levels(count, width=1, seed=0):
    rng = np.random.default_rng([seed, count])
    loading = loading_on(rng.integers(count, size=ROWS + TARGETS), rng, width)

    def of_level(factors):
        return 0.4 * factors[0] * np.eye(width) + 0.3 * factors[1]

    def prior(factors):
        covariance = of_level(factors)
        return Trend(
            np.zeros(width), jnp.linalg.inv(covariance), -jnp.linalg.slogdet(covariance)[1]
        )

    def covariance(factors):
        where, weights = loading
        return (where[:, None] == where) * (weights @ of_level(factors) @ weights.T)

    return Part(Levels(count, width), loading, prior, covariance)


def on_nodes(component, prior, of_nodes, weighted, repeats):
    rng, size = np.random.default_rng(1), component.structure.size
    fitted = rng.choice(size - 4, ROWS, replace=repeats)
    loading = loading_on(np.r_[fitted, size - 1, size - 3, 0:24:3], rng, weighted=weighted)
    where, weights = loading
    return Part(
        component,
        loading,
        prior,
        lambda f: of_nodes(f)[where][:, where] * weights * weights.T,
        of_nodes,
    )


def polynomial(structure, coefficients, weighted=False, repeats=True):
    matrix = structure.matrix.toarray()
    powers = np.array([np.linalg.matrix_power(matrix, k) for k in range(len(coefficients))])

    def scaled(factors):
        return np.array(coefficients) * factors[np.arange(len(coefficients)) % 2]

    return on_nodes(
        Markov(structure, len(coefficients) - 1),
        lambda factors: Precision(scaled(factors)),
        lambda factors: np.linalg.inv(np.tensordot(scaled(factors), powers, 1)),
        weighted,
        repeats,
    )


def leroux(**options):
    return polynomial(graph_laplacian(GRAPH), [0.4, 1.3], **options)


def lattice(**options):
    return polynomial(LatticeLaplacian((5, 6), (1.0, 1.5), "neumann"), [0.8, -0.3, 0.5], **options)


def besag(nugget=None, weighted=False, repeats=True):
    """With a nugget it is BYM2, which is scaled and frees the islands."""
    unit = np.linalg.pinv(GRAPH.laplacian.toarray(), hermitian=True)
    if nugget is not None:
        count, labels = connected_components(GRAPH.laplacian)
        for nodes in (np.flatnonzero(labels == label) for label in range(count)):
            block = unit[np.ix_(nodes, nodes)] + (len(nodes) == 1)
            unit[np.ix_(nodes, nodes)] = block / np.exp(np.log(block.diagonal()).mean())
    return on_nodes(
        Markov(intrinsic(GRAPH, nugget is not None), has_nugget=nugget is not None),
        lambda f: Precision(1.7 * f[:1], None if nugget is None else nugget * f[1]),
        lambda f: unit / (1.7 * f[0]) + (nugget or 0.0) * f[1] * np.eye(len(unit)),
        weighted,
        repeats,
    )


def continuous(sites=ROWS, weighted=False, length=0.4, dim=2):
    """An exponential field. With fewer sites than rows, rows share them."""
    rng = np.random.default_rng(2)
    distinct = rng.random((sites, dim))
    where = np.vstack(
        [distinct[np.arange(ROWS) % sites], distinct[:1], rng.random((TARGETS - 1, dim))]
    )
    loading = loading_on(where, np.random.default_rng(3), weighted=weighted)
    distances, weights = np.linalg.norm(where[:, None] - where, axis=-1), loading.weights
    return Part(
        Continuous(sb.Exponential(1.0, 1.0, dim=dim)),
        loading,
        lambda f: sb.Exponential(0.8 * f[0], length * f[1], dim=dim),
        lambda f: 0.8 * f[0] * np.exp(-distances / (length * f[1])) * weights * weights.T,
    )


# Irregular times. The targets lie at them, between them, before the first and after the last.
TIMES = np.r_[np.tile([1.0, 2.0, 3.0, 5.5, 6.5, 1.0], 4), [2, 2.4, 2.4, 2.7, 4, 0.6, 6.5, 8, 8, 9]]
LAGS, EARLIER = np.abs(TIMES[:, None] - TIMES), np.minimum.outer(TIMES, TIMES)
LAWS = {
    "ar1": (lambda f: Decay(2.0 * f[1]), lambda f: np.exp(-LAGS / (2.0 * f[1]))),
    "started": (
        lambda f: Decay(2.0 * f[1], 1.3 * f[0], 0.0),
        lambda f: 1.3 * f[0] * np.exp(-LAGS / (2.0 * f[1])) * (1 - np.exp(-EARLIER / f[1])),
    ),
    "rw": (lambda f: Walk(2.0, 0.0), lambda f: EARLIER / 2),
    "iid": (lambda f: Fresh(), lambda f: 1.0 * (LAGS == 0)),
}


def in_time(part, law, scattered=False, relaxes=False):
    of_law, correlation = LAWS[law]
    times, slice_of = np.unique(TIMES[FITTED], return_inverse=True)
    if scattered:
        component = Scattered(part.component.example, has_memory=law != "iid")
    elif isinstance(part.component, Markov):
        size = part.component.structure.size
        cells = slice_of * size + part.loading.where[FITTED]
        component = Slices(part.component, of_law(ONE), times, size, cells, relaxes)
    else:
        repeats = Repeats(part.loading.where[FITTED])
        cells = slice_of * len(repeats.sites) + repeats.site_of
        component = Slices(part.component, of_law(ONE), times, len(repeats.sites), cells)
    return Part(
        component,
        Loading(np.column_stack([part.loading.where, TIMES]), part.loading.weights),
        lambda f: Changing(part.prior(f), of_law(f)),
        lambda f: part.covariance(f) * correlation(f),
    )


def relaxing(part):
    """The Langevin equation's covariance is exp(-mobility Q lag) Q^-1."""
    (where, weights), size = part.loading, part.component.structure.size

    def covariance(factors):
        static = part.of_nodes(factors)
        static = static + 1e-9 * np.trace(static) / size * np.eye(size)
        rough = np.linalg.pinv(part.laplacian, hermitian=True) @ part.laplacian @ static
        mobility = np.trace(rough @ rough) / np.trace(rough) / (2.0 * factors[1])
        rates = mobility * np.linalg.inv(static)
        by_lag = {lag: expm(-rates * lag) @ static for lag in np.unique(LAGS)}
        rows = [
            [by_lag[lag][i, j] for lag, j in zip(lags, where, strict=True)]
            for lags, i in zip(LAGS, where, strict=True)
        ]
        return np.array(rows) * weights * weights.T

    return replace(in_time(part, "ar1", relaxes=True), covariance=covariance)


def mixed(*parts):
    """One independent field a part. They all have the loading of the first."""
    (where, weights), count = parts[0].loading, len(parts)
    own = np.eye(count)[np.random.default_rng(4).integers(count, size=len(where))]

    def matrix(factors):
        return np.tril(np.ones((count, count)), -1) * 0.6 * factors[0] + np.eye(count) * factors[1]

    def covariance(factors):
        loads = own @ matrix(factors)
        pairs = zip(loads.T, parts, strict=True)
        return sum(np.outer(load, load) * part.covariance(factors) for load, part in pairs)

    return Part(
        Mixed(parts[0].component, count),
        Loading(where, weights * own),
        lambda f: Mixing(tuple(part.prior(f) for part in parts), matrix(f)),
        covariance,
    )


# The jitter of a dense block is not in the covariance that it is checked against.
WITH_JITTER = 1e-5
ALL = 100  # neighbours, with which the Vecchia approximation is exact
LATENT_VECCHIA = functools.partial(LatentVecchia, neighbors=ALL)
CASES = {
    "no component": Case([]),
    "no effects": Case([levels(1, 0)]),
    "crossed groups, slopes and a basis": Case([levels(9), levels(5, 2), levels(1, 3)]),
    "leroux": Case([leroux()]),
    "besag": Case([besag()]),
    "weighted bym2": Case([besag(0.3, weighted=True)]),
    "bym2, a varying slope and groups": Case([besag(0.3), besag(weighted=True), levels(4)]),
    "two besag fields": Case([besag(), besag(weighted=True)]),
    "lattice and groups": Case([lattice(), levels(6)]),
    "points": Case([continuous()], tolerance=WITH_JITTER),
    "stations, a varying slope and groups": Case(
        [continuous(9), continuous(9, weighted=True, length=0.9), levels(7)], tolerance=WITH_JITTER
    ),
    "dense, with a varying slope": Case(
        [continuous(15), continuous(15, weighted=True, length=0.9)], KernelSolver
    ),
    "dense, at stations": Case([continuous(9)], KernelSolver),
    "a line": Case([continuous(15, dim=1)], KernelSolver),
    "vecchia, with a varying slope": Case(
        [continuous(), continuous(weighted=True, length=0.9)],
        functools.partial(KernelSolver, solver="vecchia", neighbors=ALL),
    ),
    "vecchia and groups": Case(
        [levels(5, 2), continuous(15), levels(7)], functools.partial(GroupedVecchia, neighbors=ALL)
    ),
    "vecchia on the fields, with a varying slope and groups": Case(
        [continuous(15), continuous(15, weighted=True, length=0.9), levels(7)],
        LATENT_VECCHIA,
        WITH_JITTER,
    ),
    "leroux by ar1, and a lasting field": Case([in_time(leroux(), "ar1"), leroux()]),
    "bym2 by a random walk": Case([in_time(besag(0.3), "rw")]),
    "a new lattice each time, and groups": Case([in_time(lattice(), "iid"), levels(4)]),
    "a lattice that relaxes": Case([relaxing(lattice())]),
    "bym2 that relaxes, and a lasting field": Case([relaxing(besag(0.3)), leroux()]),
    "filtered stations, a lasting field and groups": Case(
        [in_time(continuous(7), "started"), continuous(7, length=0.9), levels(5, 2)],
        FilterSolver,
        WITH_JITTER,
    ),
    "filtered stations with repeated rows": Case(
        [in_time(continuous(3), "rw")], FilterSolver, WITH_JITTER
    ),
    "filtered besag, and a lasting bym2": Case([in_time(besag(), "ar1"), besag(0.3)], FilterSolver),
    "scattered in time, dense": Case(
        [in_time(continuous(15), "rw", scattered=True), continuous(15, length=0.9)],
        TimedKernelSolver,
    ),
    "scattered in time, vecchia": Case(
        [in_time(continuous(), "iid", scattered=True), continuous(length=0.9), levels(7)],
        functools.partial(GroupedVecchia, neighbors=ALL, of_fields=TimedKernelSolver),
    ),
    "scattered in time, a dense block": Case(
        [in_time(continuous(9), "iid", scattered=True)], tolerance=WITH_JITTER
    ),
    "scattered in time, vecchia on the field": Case(
        [in_time(continuous(15), "ar1", scattered=True)], LATENT_VECCHIA, WITH_JITTER
    ),
    "three responses at points": Case(
        [mixed(*(continuous(9, length=x) for x in (0.2, 0.4, 0.9))), levels(5, 2)],
        tolerance=WITH_JITTER,
    ),
    "two responses, vecchia": Case(
        [mixed(continuous(15), continuous(15, length=0.9))], LATENT_VECCHIA, WITH_JITTER
    ),
    "two responses on bym2": Case([mixed(besag(0.3), besag(0.8))]),
    "two responses at stations in time": Case(
        [mixed(*(in_time(continuous(5, length=x), "ar1") for x in (0.4, 0.9)))],
        tolerance=WITH_JITTER,
    ),
}
RNG = np.random.default_rng(0)
NOISE_VAR, COLUMNS = RNG.uniform(0.1, 0.6, ROWS), RNG.normal(size=(ROWS, 3))


def cases(is_wanted=lambda case: True):
    chosen = {name: case for name, case in CASES.items() if is_wanted(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen.keys())


def is_latent(case):
    return case.build in (SparseSolver, LATENT_VECCHIA) and bool(case.parts)


def slopes(function, point):
    """By central differences, in each entry of the point."""
    steps = 1e-5 * np.eye(point.size).reshape(-1, *point.shape)
    differences = [function(point + step) - function(point - step) for step in steps]
    return np.reshape(differences, point.shape) / 2e-5


def check_moments(draws, mean, covariance):
    """To five standard errors."""
    variances, count = np.maximum(covariance.diagonal(), 0.0), len(draws)
    errors = draws - mean
    assert (np.abs(errors.mean(axis=0)) <= 5 * np.sqrt(variances / count) + 1e-5).all()
    spread = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert (np.abs(errors.T @ errors / count - covariance) <= 5 * spread + 1e-5).all()


@cases()
def test_gram_and_its_gradient(case):
    mix = np.random.default_rng(1).normal(size=(3, 3))

    def ours(factors, noise_var, columns):
        log_det, gram = case.solver.gram(case.priors(factors), noise_var, columns)
        return log_det + (mix * gram).sum(), (log_det, gram)

    def dense(factors=ONE, noise_var=NOISE_VAR, columns=COLUMNS):
        matrix = case.of_data(noise_var, factors)
        return np.linalg.slogdet(matrix)[1], columns.T @ np.linalg.solve(matrix, columns)

    def total(name, value):
        log_det, gram = dense(**{name: value})
        return log_det + (mix * gram).sum()

    arguments = {"factors": ONE, "noise_var": NOISE_VAR, "columns": COLUMNS}
    gradients, results = jax.jit(jax.grad(ours, (0, 1, 2), has_aux=True))(*arguments.values())
    for found, wanted in zip(results, dense(), strict=True):
        case.check(found, wanted)
    for found, (name, value) in zip(gradients, arguments.items(), strict=True):
        case.check(found, slopes(functools.partial(total, name), value))


@cases()
def test_precision_terms(case):
    solved, diagonal = Program(case.solver.precision_terms)(case.priors(), NOISE_VAR, COLUMNS)
    inverse = np.linalg.inv(case.of_data(NOISE_VAR))
    case.check(solved, inverse @ COLUMNS)
    case.check(diagonal, inverse.diagonal())


@cases(lambda case: case.parts)
def test_krige(case):
    problems = [Problem(case.priors(), NOISE_VAR * scale) for scale in (1.0, 0.2)]
    grams, chunks = case.solver.krige(problems, COLUMNS, case.loadings(NEW))
    means, variances = np.full((2, TARGETS, 3), np.nan), np.full((2, TARGETS), np.nan)
    for chunk in chunks:
        means[:, chunk.rows], variances[:, chunk.rows] = chunk.mean, chunk.variance
    for at, (_, noise_var) in enumerate(problems):
        mean, covariance = case.kriged(noise_var, COLUMNS)
        case.check(grams[at], COLUMNS.T @ np.linalg.solve(case.of_data(noise_var), COLUMNS))
        case.check(means[at], mean)
        case.check(variances[at], covariance.diagonal())


@cases(lambda case: case.parts)
def test_joint_draws_at_targets(case):
    sample, rng = case.solver.sampler(case.loadings(NEW)), np.random.default_rng(0)
    problem = Problem(case.priors(), NOISE_VAR)
    draws = np.array([sample(problem, COLUMNS[:, 0], rng) for _ in range(400)])
    check_moments(draws, *case.kriged(NOISE_VAR, COLUMNS[:, 0]))


@cases()
def test_prior_draws(case):
    draw = jax.vmap(functools.partial(case.solver.prior_draw, case.priors()))
    draws = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 3000)))
    check_moments(draws, 0.0, case.covariance()[FITTED, FITTED])


@cases(lambda case: any(isinstance(part.component, Levels) for part in case.parts))
def test_draws_of_levels(case):
    """Each column has data of its own, so the draws are checked less their means."""
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(ROWS, 2000))
    draws = case.solver.draw_levels(Problem(case.priors(), NOISE_VAR), residuals, rng)
    groups = {k: part for k, part in enumerate(case.parts) if isinstance(part.component, Levels)}
    assert draws.keys() == groups.keys()
    priors, designs = [], []
    for k, part in groups.items():
        count, (where, weights) = part.component.count, part.loading.take(FITTED)
        assert draws[k].shape == (2000, count, part.component.width)
        priors += [np.linalg.inv(part.prior(ONE).precision)] * count
        designs += [(where == level)[:, None] * weights for level in range(count)]
    prior = block_diag(*priors)
    with_data = np.hstack(designs) @ prior
    weights = np.linalg.solve(case.of_data(NOISE_VAR), with_data)
    flat = np.hstack([draws[k].reshape(2000, -1) for k in groups])
    check_moments(flat, residuals.T @ weights, prior - with_data.T @ weights)


@cases(is_latent)
def test_latent_draws_and_their_extension(case):
    """A draw is linear in its white noise, so one unit vector at a time gives exact moments."""
    solver, priors = case.solver, case.priors()

    @Program
    def draws(whites):
        conditioned = solver.condition(priors, NOISE_VAR, COLUMNS)

        def one(white):
            latent = conditioned.means[:, 1] + solver.fluctuation(conditioned.factors, white)
            return solver.at_rows(latent), solver.effects(latent)

        return jax.vmap(one)(whites)

    at_rows, effects = draws(np.eye(solver.white_size + 1, solver.white_size, -1))
    prior = case.covariance()[FITTED, FITTED]
    weights = np.linalg.solve(case.of_data(NOISE_VAR), prior).T
    case.check(at_rows[0], weights @ COLUMNS[:, 1])
    case.check((at_rows - at_rows[0]).T @ (at_rows - at_rows[0]), prior - weights @ prior)

    means, variances = solver.extend([priors] * len(at_rows), effects, case.loadings(NEW))
    mean, covariance = case.kriged(NOISE_VAR, COLUMNS[:, 1])
    case.check(means[0], mean)
    case.check(((means - means[0]) ** 2).sum(axis=0) + variances[0], covariance.diagonal())


@cases(is_latent)
def test_latent_draws_have_a_gradient_in_everything(case):
    solver, rng = case.solver, np.random.default_rng(0)

    def function(factors, noise_var, columns, white):
        conditioned = solver.condition(case.priors(factors), noise_var, columns)
        latent = conditioned.means[:, 0] + solver.fluctuation(conditioned.factors, white)
        return jnp.sin(solver.at_rows(latent)).sum()

    both = Program(jax.value_and_grad(function, (0, 1, 2, 3)))
    point = [ONE, NOISE_VAR, COLUMNS, rng.normal(size=solver.white_size)]
    for at, gradient in enumerate(both(*point)[1]):
        step = 1e-5 * rng.normal(size=gradient.shape)
        up, down = (both(*point[:at], point[at] + s, *point[at + 1 :])[0] for s in (step, -step))
        case.check(np.vdot(gradient, step) / 1e-5, (up - down) / 2e-5, slack=10)


NEARLY_NOISELESS = {
    "leroux": [leroux(repeats=False)],
    "bym2": [besag(0.3, repeats=False)],
    "bym2 without a nugget, and groups": [besag(0.0, repeats=False), levels(4, 2)],
    "repeats on a lattice, and groups": [lattice(), levels(2)],
    "points and groups": [continuous(), levels(5)],
    "two besag fields and groups": [besag(), besag(weighted=True), levels(3)],
}


@pytest.mark.parametrize("parts", NEARLY_NOISELESS.values(), ids=NEARLY_NOISELESS.keys())
def test_nothing_cancels_as_the_noise_vanishes(parts):
    case = Case(parts)
    solver, priors = case.solver, case.priors()
    both = Program(lambda *given: (solver.gram(*given), solver.precision_terms(*given)))
    sizes, axes = np.linalg.eigh(case.covariance()[FITTED, FITTED])
    sizes = np.where(sizes > 1e-12, sizes, 0.0)
    for noise in 1e-8, 1e-10:
        inverse = axes / (sizes + noise) @ axes.T
        data = axes * np.sqrt(sizes + noise) @ COLUMNS
        (log_det, gram), (solved, diagonal) = both(priors, np.full(ROWS, noise), data)
        assert log_det == pytest.approx(np.log(sizes + noise).sum(), abs=1e-3)
        np.testing.assert_allclose(gram, COLUMNS.T @ COLUMNS, atol=1e-3)
        np.testing.assert_allclose(diagonal, inverse.diagonal(), rtol=1e-3)
        errors = solved - axes / np.sqrt(sizes + noise) @ COLUMNS
        assert (np.abs(errors) < 1e-3 * np.sqrt(inverse.diagonal())[:, None]).all()


@pytest.mark.parametrize("anisotropy", [None, sb.Anisotropy([2.0, 1.0], 30.0)])
def test_a_batch_of_dense_grams_in_which_one_fails(anisotropy):
    rng = np.random.default_rng(0)
    sites, columns = rng.random((20, 2)), rng.normal(size=(20, 3))
    solver = DenseSolver(sites, fallback=False)

    def kernel(scale):
        return sb.Exponential(1.0, scale, anisotropy=anisotropy)

    gram = jax.vmap(lambda scale, noise: solver.gram(kernel(scale), jnp.full(20, noise), columns))
    scales, noises = np.array([0.3, 1.0, 2.0]), np.array([0.1, -5.0, 0.01])
    log_dets, grams = Program(gram)(scales, noises)
    assert log_dets[1] == np.inf and not grams[1].any()
    for at in (0, 2):
        matrix = np.asarray(kernel(scales[at]).matrix(sites)) + noises[at] * np.eye(20)
        assert log_dets[at] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
        np.testing.assert_allclose(grams[at], columns.T @ np.linalg.solve(matrix, columns), 1e-6)


def test_effort_never_falls_in_a_step():
    efforts = [Effort.at(size, SITE_STEPS, 12) for size in range(251, 30_000)]
    for name in ("importance_ess", "mixture_size"):
        values = np.array([getattr(effort, name) for effort in efforts])
        assert np.all((values[1:] <= values[:-1]) & (values[1:] > 0.9 * values[:-1]))
    assert efforts[0].mixture_size > 0.9 * Effort.at(250, SITE_STEPS, 12).mixture_size
