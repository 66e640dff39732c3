import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import Delaunay

from spartan_bayes import Graph
from spartan_bayes.solvers.sparse.cholesky import SparseFamily, factorise, solve_half
from spartan_bayes.solvers.sparse.graph import LargeGraph, SmallGraph
from spartan_bayes.solvers.sparse.lattice import LatticeLaplacian
from spartan_bayes.solvers.sparse.terms import Terms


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
