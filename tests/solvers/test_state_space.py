import jax
import numpy as np
import pytest

import spartan_bayes as sb
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.choice import choose_solver
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.line.solver import StateSpaceSolver

RNG = np.random.default_rng(0)
SITES = RNG.uniform(0, 30, (40, 1))[[0, *range(40)]]
NOISE, COLUMNS = RNG.uniform(0.01, 0.1, 41), RNG.normal(size=(41, 2))
TARGETS = np.array([[-3.0], [4.2], [SITES[5, 0]], [35.0]])
SOLVER, DENSE = StateSpaceSolver(SITES), DenseSolver(SITES, backend="jax")
KERNELS = [
    sb.Spartan(2.0, -1.9, 1.5, dim=1),
    sb.BoltzmannGibbs(0.5, 2.0, eps=0.2, dim=1),
    sb.Exponential(1.0, 3.0) + sb.Spartan(2.0, 50.0, 1.5, dim=1),
]


def test_value_and_gradient_equal_the_dense_ones_through_eta1_of_two():
    def compiled(solver, run):
        def total(*problem):
            log_det, gram = solver.gram(*problem)
            return log_det + gram.sum()

        return run(jax.value_and_grad(total, (0, 1, 2)))

    ours, dense = compiled(SOLVER, jax.jit), compiled(DENSE, Program)
    for eta1 in (-1.99, 0.0, 2 - 1e-9, 2.0, 2 + 1e-9, 1e4):
        problem = sb.Spartan(2.0, eta1, 1.5, dim=1), NOISE, COLUMNS
        for found, wanted in zip(
            *(jax.tree.leaves(f(*problem)) for f in (ours, dense)), strict=True
        ):
            np.testing.assert_allclose(found, wanted, rtol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_the_rest_equals_dense_algebra(kernel):
    assert choose_solver(kernel, SITES).name == StateSpaceSolver.name
    matrix = np.asarray(kernel.matrix(SITES)) + np.diag(NOISE)
    inverse, cross = np.linalg.inv(matrix), np.asarray(kernel.matrix(TARGETS, SITES))
    solved, diagonal = jax.jit(SOLVER.precision_terms)(kernel, NOISE, COLUMNS)
    np.testing.assert_allclose(solved, inverse @ COLUMNS, atol=1e-8)
    np.testing.assert_allclose(diagonal, np.diag(inverse), rtol=1e-9)
    root = jax.jit(SOLVER.colour)(kernel, NOISE, np.eye(41))
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-10)
    (chunk,) = SOLVER.krige_chunks([kernel], NOISE, COLUMNS, TARGETS)
    covariance = kernel.matrix(TARGETS) - cross @ inverse @ cross.T
    np.testing.assert_allclose(chunk.mean[0], cross @ inverse @ COLUMNS, atol=1e-9)
    np.testing.assert_allclose(chunk.variance[0], np.diag(covariance), atol=1e-9)


def test_conditional_draws():
    kernel, draw = KERNELS[0], SOLVER.conditional_sampler(TARGETS)
    rng = np.random.default_rng(1)
    draws = np.array([draw(kernel, NOISE, COLUMNS[:, 0], rng) for _ in range(1000)])
    mean, factor = jax.jit(DENSE.condition)(kernel, NOISE, COLUMNS[:, 0], TARGETS)
    ours = jax.jit(SOLVER.condition)(kernel, NOISE, COLUMNS[:, 0], TARGETS)
    np.testing.assert_allclose(ours[1], factor, atol=1e-7)
    white = np.linalg.solve(factor, (draws - np.asarray(mean)).T)
    np.testing.assert_allclose(white @ white.T / 1000, np.eye(4), atol=0.15)
