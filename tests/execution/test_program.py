"""A `Program` gives what JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from spartan_bayes.execution.program import Program, fixed_size, sized_by_data

X = np.random.default_rng(0).normal(size=(4, 4))
ROWS = np.array([2, 0, 2, 3])


def factor(x):
    return jnp.linalg.cholesky(x @ x.T + jnp.eye(4))


def running(x, reverse):
    return lax.scan(lambda s, row: (0.5 * s + row, s * row), x[0], x, reverse=reverse)[1]


FUNCTIONS = {
    "elementwise": lambda x: jnp.where(x > 0, jnp.log1p(x**2), jnp.expm1(x)) / jnp.hypot(x, 1.0),
    "special": lambda x: special.ndtri(special.ndtr(x)) + special.gammaln(x**2 + 1),
    "reductions": lambda x: x.max(0) * x.sum(1) + jnp.cumsum(x, 1)[0] + special.logsumexp(x, 0),
    "products": lambda x: jnp.einsum("ij,kj,k->ik", x, x.T, x[0]),
    "solves": lambda x: linalg.cho_solve((factor(x), True), x[:, :2]),
    "transposed solves": lambda x: linalg.solve_triangular(factor(x), x, trans=1, lower=True),
    "gathers": lambda x: x[ROWS, 1:] + x[jnp.argmax(x[0]), :3] + x[ROWS, ROWS[::-1]][:3],
    "scatters": lambda x: x.at[ROWS].add(x**2).at[1, :2].set(x[0, 0]),
    "shapes": lambda x: jnp.pad(jnp.concatenate([x[::-1], x.T[::2]]), ((1, 0), (0, 2))).ravel(),
    "branches": lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
    "scans": lambda x: running(x, False) - running(x, True),
    "without a rule": lambda x: jnp.sort(x.ravel()) * special.i0e(x).ravel(),
    "marked": fixed_size(lambda x: jnp.tanh(x) * 3.5),
    "marked twice": fixed_size(lambda x: sized_by_data(jnp.sin)(x) * 3.5),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_gradients_and_batches(name):
    function = FUNCTIONS[name]

    def everything(x):
        gradient = jax.grad(lambda x: jnp.sin(function(x)).sum())
        return function(x), gradient(x), jax.vmap(function)(jnp.stack([x, -x]))

    for found, expected in zip(Program(everything)(X), jax.jit(everything)(X), strict=True):
        assert isinstance(found, np.ndarray)
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_a_scan_longer_than_a_block():
    x = np.random.default_rng(0).normal(size=(5000, 2))
    for reverse in (False, True):
        found = Program(lambda x, reverse=reverse: running(x, reverse))(x)
        np.testing.assert_allclose(found, running(x, reverse), atol=1e-12)


def test_functions_that_share_their_code_keep_their_own_constants():
    for scale in (2.5, -7.25):
        program = Program(fixed_size(lambda x, scale=scale: scale * x + scale * X))
        np.testing.assert_allclose(program(X), 2 * scale * X)


def test_a_matrix_that_is_not_positive_gives_nan_as_in_jax():
    found = Program(jax.vmap(jnp.linalg.cholesky))(np.array([np.eye(2), -np.eye(2)]))
    assert np.array_equal(found[0], np.eye(2)) and np.isnan(found[1].diagonal()).all()
