import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from spartan_bayes import BesselLommel, Exponential, Graph, Power
from spartan_bayes.solvers.base import Problem
from spartan_bayes.solvers.components import Continuous, Levels, Loading, Markov, Precision
from spartan_bayes.solvers.sparse import kriging
from spartan_bayes.solvers.sparse.cholesky import SparseFamily, factorise, gram, solve_half
from spartan_bayes.solvers.sparse.graph import LargeGraph, SmallGraph, intrinsic
from spartan_bayes.solvers.sparse.lattice import LatticeLaplacian
from spartan_bayes.solvers.sparse.solver import SparseSolver
from spartan_bayes.solvers.sparse.terms import Terms
from spartan_bayes.solvers.trend import Trend


def check_against_dense(family, matrix, coefficients, diagonal):
    matrix = matrix.toarray() + np.diag(diagonal)
    factor, log_det = family.factorise(coefficients, diagonal)
    inverse = np.linalg.inv(matrix)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)
    np.testing.assert_allclose(family.solve(factor, np.eye(len(matrix))), inverse, atol=1e-10)
    np.testing.assert_allclose(family.inverse_diagonal(factor), np.diag(inverse), rtol=1e-9)


@given(st.integers(1, 150), st.floats(0, 4), st.integers(0, 99), st.booleans())
def test_any_pattern_in_any_order_matches_dense_algebra(size, degree, seed, shuffled):
    rng = np.random.default_rng(seed)
    half = sparse.random_array((size, size), density=min(1, degree / size), rng=rng)
    term = half @ half.T
    family = SparseFamily(Terms.of([term]), rng.permutation(size) if shuffled else None)
    check_against_dense(family, 2 * term, [2.0], rng.uniform(0.5, 1, size))


@given(st.integers(2, 120), st.integers(0, 5), st.integers(0, 99))
def test_forms_of_a_design_match_dense_algebra_wherever_they_are_covered(size, basis, seed):
    rng = np.random.default_rng(seed)

    def rows(count):
        scattered = sparse.random_array((count, size), density=min(1, 2 / size), rng=rng)
        return sparse.hstack([scattered, sparse.coo_array(rng.normal(size=(count, basis)))], "csr")

    design, weights = rows(size // 2), rng.random(size // 2)
    family = SparseFamily(Terms.tiled(size + basis, 1), design=design)
    factor = family.factorise([0.7], weights)[0]
    inverse = np.linalg.inv(0.7 * np.eye(size + basis) + design.T * weights @ design.toarray())
    both = sparse.vstack([design, rows(30)], "csr")
    forms = family.inverse_forms(factor, family.arrange(both))[0]
    is_covered = ~np.isnan(forms)
    assert is_covered[: size // 2].all() and family.covers(both) == is_covered.all()
    np.testing.assert_allclose(forms[is_covered], (both @ inverse @ both.T).diagonal()[is_covered])


@pytest.mark.parametrize("shape", [(21, 18), (9, 10, 3)])
def test_nested_dissection_of_a_squared_laplacian(shape):
    lattice = LatticeLaplacian(shape, (1.0,) * len(shape), "neumann")
    coefficients = [1.0, -1.0, 2.0]
    matrix = lattice.precision(coefficients)
    check_against_dense(lattice.family(2), matrix, coefficients, np.ones(lattice.size))


def test_an_indefinite_matrix_has_an_infinite_log_determinant():
    family = LatticeLaplacian((5, 5), (1.0, 1.0), "neumann").family(1)
    for coefficients in [-1.0, 1.0], [np.nan, 1.0]:
        factor, log_det = family.factorise(coefficients, 0.0)
        assert log_det == np.inf and np.isfinite(factor).all()


def test_gradients_through_the_factor_match_dense_autodiff():
    lattice = LatticeLaplacian((11, 12), (1.0, 1.0), "neumann")
    family, rng = lattice.family(2), np.random.default_rng(0)
    terms = np.stack([term.toarray() for term in lattice.powers(2)])
    arguments = np.array([1.0, 0.5, 2.0]), rng.random(132), rng.normal(size=(2, 132))

    def ours(coefficients, diagonal, vectors):
        factor, log_det = factorise(family, coefficients, diagonal)
        forward = jnp.sin(solve_half(family, factor, vectors, False))
        return log_det + jnp.sin(solve_half(family, factor, forward, True)).sum()

    def dense(coefficients, diagonal, vectors):
        matrix = jnp.tensordot(coefficients, terms, 1) + jnp.diag(diagonal)
        factor = jnp.linalg.cholesky(matrix[family.order][:, family.order])
        forward = jnp.sin(jnp.linalg.solve(factor, vectors[:, family.order].T))
        back = jnp.linalg.solve(factor.T, forward)
        return 2 * jnp.log(jnp.diag(factor)).sum() + jnp.sin(back).sum()

    found, wanted = (jax.jit(jax.grad(f, (0, 1, 2)))(*arguments) for f in (ours, dense))
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("of_log_det", [0.0, -1.5])
def test_the_gram_and_its_gradient_match_dense_autodiff(of_log_det):
    lattice = LatticeLaplacian((11, 12), (1.0, 1.0), "neumann")
    family, rng = lattice.family(2), np.random.default_rng(0)
    terms = np.stack([term.toarray() for term in lattice.powers(2)])
    arguments = np.array([1.0, 0.5, 2.0]), rng.random(132), rng.normal(size=(3, 132))
    lopsided = rng.normal(size=(3, 3))

    def dense(_, coefficients, diagonal, vectors):
        matrix = jnp.tensordot(coefficients, terms, 1) + jnp.diag(diagonal)
        return jnp.linalg.slogdet(matrix)[1], vectors @ jnp.linalg.solve(matrix, vectors.T)

    def score(function, *arguments):
        log_det, products = function(family, *arguments)
        return of_log_det * log_det + (lopsided * products).sum()

    both = (jax.value_and_grad(functools.partial(score, f), (0, 1, 2)) for f in (gram, dense))
    found, wanted = (jax.tree.leaves(jax.jit(each)(*arguments)) for each in both)
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("kind", ["planar", "path", "uneven", "empty"])
def test_interpolated_log_determinant_is_within_its_stated_error(kind):
    rng = np.random.default_rng(1)
    triangles = Delaunay(rng.random((300, 2))).simplices
    pairs = np.unique(np.sort([*triangles[:, :2], *triangles[:, 1:]], axis=1), axis=0)
    pairs = {"path": [(i, i + 1) for i in range(299)], "empty": []}.get(kind, pairs)
    weights = np.exp(rng.normal(8, 2, len(pairs))) if kind == "uneven" else None
    graph = Graph.from_edges(pairs, range(303), weights=weights)
    large, small = LargeGraph(graph), SmallGraph(graph)
    rho = np.r_[0, np.geomspace(1e-9, 0.5, 30), 1 - np.geomspace(1e-12, 0.5, 30)]
    coefficients = np.column_stack([1 - rho, rho])
    (found, found_spread), (wanted, wanted_spread) = (
        jax.jit(jax.vmap(lambda c, g=g: (g.log_det(c), g.spread(c))))(coefficients)
        for g in (large, small)
    )
    assert large.log_det_error < 1e-6
    assert np.abs(found - wanted).max() <= large.log_det_error + 1e-10
    np.testing.assert_allclose(found_spread, wanted_spread, rtol=1e-5)


def on_sites(sites, *others):
    """A solver for a field at the sites, and for other (component, loading) pairs."""
    field = Continuous(Exponential(1.0, 1.0)), Loading(sites, np.ones((len(sites), 1)))
    return SparseSolver(*zip(field, *others, strict=True))


def test_an_impermissible_kernel_has_an_infinite_log_determinant():
    solver, rng = on_sites(np.random.default_rng(0).random((8, 2))), np.random.default_rng(1)
    columns = rng.normal(size=(8, 2))
    gram = jax.jit(lambda alpha: solver.gram([Power(alpha)], np.ones(8), columns))
    assert np.isfinite(gram(1.0)[0])
    log_det, products = gram(2.5)
    assert log_det == np.inf and np.isfinite(products).all()


def test_an_intrinsic_kernel_beside_groups_gives_ordinary_kriging(monkeypatch):
    monkeypatch.setattr(kriging, "_NUMBERS_A_CHUNK", 40)
    rng, kernel = np.random.default_rng(0), Power(1.4, 0.7)
    sites, level = rng.random((50, 2)), rng.integers(3, size=50)
    field, groups = Loading(sites, np.ones((50, 1))), Loading(level, np.ones((50, 1)))
    old, new = slice(12), slice(12, None)
    solver = on_sites(sites[old], (Levels(3, 1), groups.take(old)))
    problem = Problem([kernel, Trend.of(np.zeros(1), np.eye(1))], np.full(12, 0.2))
    columns = np.column_stack([rng.normal(size=12), np.ones(12)])
    (gram,), chunks = solver.krige([problem], columns, [field.take(new), groups.take(new)])
    whole = -0.7 * cdist(sites, sites) ** 1.4 + (level[:, None] == level)
    bordered = np.block([[whole[old, old] + 0.2 * np.eye(12), columns[:, 1:]], [np.ones(12), 0]])
    sides = np.vstack([whole[old, new], np.ones(38)])
    weights = np.linalg.solve(bordered, sides)
    wanted = np.array([columns[:, 0] @ weights[:-1], 1 - (weights * sides).sum(axis=0)])
    found = [
        Trend.flat(1).krige(gram, mean[0], variance[0], np.ones((len(rows), 1)))
        for rows, mean, variance in chunks
    ]
    assert len(found) > 1
    np.testing.assert_allclose(np.hstack(found), wanted, atol=1e-5)


def test_a_coarse_table_still_factorises_and_the_review_reports_it():
    rng = np.random.default_rng(0)
    solver = on_sites(rng.random((8, 2))[np.arange(200) % 8] + rng.normal(0, 0.002, (200, 2)))
    gram, noise_var, shifts = jax.jit(solver.gram), np.full(200, 0.3), []
    for cutoff in 100.0, 1000.0, 3000.0:
        priors = [BesselLommel(1.0, 1.0, 1 / cutoff, cutoff)]
        assert np.isfinite(gram(priors, noise_var, np.ones((200, 1)))[0])
        shifts.append(solver.review([Problem(priors, noise_var)], [np.zeros(200)]).table_shift)
    assert shifts[0] < 1e-6 and shifts[-1] > 0.1


def test_independent_components_share_one_solve_for_their_zero_sums():
    pairs = Graph.from_edges([(2 * i, 2 * i + 1) for i in range(500)], range(1000))
    loading = Loading(np.arange(1000), np.ones((1000, 1)))
    solver = SparseSolver([Markov(intrinsic(pairs, scaled=False))], [loading])
    data = np.random.default_rng(0).normal(size=(500, 2))
    conditioned = jax.jit(solver.condition)(
        [Precision(np.ones(1))], np.ones(1000), data.reshape(-1, 1)
    )
    assert conditioned.factors.sums.with_effects.shape == (1, 1000)
    wanted = (data - data.mean(axis=1, keepdims=True)) / 3
    np.testing.assert_allclose(conditioned.means.reshape(500, 2), wanted, atol=1e-6)
