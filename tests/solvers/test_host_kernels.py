"""The compiled loops, against the JAX versions of the kernels and against finite differences."""

import itertools

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import spartan_bayes as sb
from spartan_bayes.kernels.base import Kernel, loop_form
from spartan_bayes.solvers import host_kernels
from spartan_bayes.solvers.table import evaluate

DISTANCES = np.concatenate([[0.0, 1e-20], np.geomspace(1e-6, 1e9, 90), np.linspace(0.1, 60, 200)])
ETA1 = [-1.999, -1.0, 0.5, 1.97, 2 - 1e-9, 2.0, 2.03, 2.2, 2.3, 50.0, 1e6]
FAMILIES = {
    "infinite": lambda dim: [sb.Spartan(2.0, eta1, 0.7, dim=dim) for eta1 in ETA1],
    "band": lambda dim: [
        sb.Spartan(2.0, -3.0, 0.7, 0.8, dim),
        *(sb.Spartan(2.0, eta1, 0.7, kc, dim) for eta1 in ETA1 for kc in (0.05, 1.1, 4.0, 90.0)),
    ],
    "bg": lambda dim: [sb.BoltzmannGibbs(2.0, 1.5, kc=kc, dim=dim) for kc in (0.05, 5.0, 300.0)],
    "bl": lambda dim: [sb.BesselLommel(2.0, eta1, 0.7, 2.0, dim) for eta1 in (-1.5, 3.0)],
}


each_family = pytest.mark.parametrize(
    ("family", "dim"), [*((name, dim) for name in FAMILIES for dim in (1, 2, 3)), ("bg", 4)]
)


@each_family
def test_values_are_those_of_the_jax_kernel(family, dim):
    for kernel in FAMILIES[family](dim):
        wanted = np.asarray(kernel.covariance(DISTANCES))
        found = evaluate(kernel, DISTANCES)
        np.testing.assert_allclose(
            found, wanted, rtol=0, atol=1e-12 * wanted[0], err_msg=f"{kernel}"
        )


@each_family
def test_each_derivative_is_a_finite_difference_of_the_values(family, dim):
    def rows_at(loop, count, x, *scalars):
        rows = np.zeros((count, len(x)))
        loop(rows, x, *scalars)
        return rows

    for kernel in FAMILIES[family](dim):
        loop, _, length, scalars = loop_form(kernel)
        arguments = [DISTANCES[(DISTANCES > 1e-2) & (DISTANCES < 1e4)] / length, *scalars]
        value, *slopes = rows_at(loop, 1 + len(arguments), *arguments)
        np.testing.assert_allclose(value, rows_at(loop, 1, *arguments)[0], rtol=1e-10, atol=1e-16)
        for place, slope in enumerate(slopes):
            step = 1e-6 if place == 0 else 1e-9 * max(1.0, abs(arguments[place]))
            before, after = (
                rows_at(loop, 1, *(a + sign * step * (i == place) for i, a in enumerate(arguments)))
                for sign in (-1, 1)
            )
            change = (after - before)[0] / 2
            tolerance = 1e-5 * np.abs(change).max() + 1e-14 * np.abs(value).max()
            np.testing.assert_allclose(slope * step, change, 0, tolerance, err_msg=f"{kernel}")


def test_a_sum_under_vmap_has_the_matrices_and_the_gradients_of_the_jax_kernels():
    sites = np.random.default_rng(0).uniform(0, 9, (3, 5, 2))[:, [0, 0, 1, 2, 3, 4]]

    def through(matrix):
        def total(scale, sites):
            kernel = sb.BesselLommel(1.0, scale, scale, 2.0) + sb.Exponential(1.0, scale)
            kernel = kernel.with_anisotropy(sb.Anisotropy(scale * np.array([2.0, 1.0]), 30.0))
            return jax.vmap(lambda own: matrix(kernel, own, own) ** 2)(sites).sum()

        both = jax.vmap(jax.value_and_grad(total, (0, 1)), (0, None))
        return jax.tree.leaves(jax.jit(both)(np.array([0.5, 1.5]), sites))

    for found, wanted in zip(through(host_kernels.matrix), through(Kernel.matrix), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_a_likelihood_leaves_no_special_function_to_xla_and_survives_any_parameters(solver):
    sites = np.random.default_rng(0).uniform(0, 9, (12, 2))

    def log_prob(parameters):
        process = sb.GaussianProcess(sb.Spartan(*parameters), sites, noise_sd=0.3, solver=solver)
        return process.log_prob(np.sin(sites[:, 0]))

    good = np.array([3.0, 1.0, 0.7, 4.0])
    program = jax.jit(jax.value_and_grad(log_prob)).lower(good)
    assert "stablehlo.cosine" not in program.as_text()
    run = program.compile()
    for place, bad in itertools.product(range(4), [np.nan, np.inf, -3.0]):
        assert run(np.where(np.arange(4) == place, bad, good))[0] == -np.inf

    def dense(parameters):
        covariance = evaluate(sb.Spartan(*parameters), cdist(sites, sites)) + 0.09 * np.eye(12)
        return multivariate_normal(cov=covariance).logpdf(np.sin(sites[:, 0]))

    for parameters in (good, np.array([3.0, -1.99, 0.01, 150.0])):  # the second outruns the table
        value, gradient = run(parameters)
        steps = np.diag(1e-7 * parameters)
        changes = [(dense(parameters + step) - dense(parameters - step)) / 2 for step in steps]
        assert value == pytest.approx(dense(parameters), abs=1e-6)
        np.testing.assert_allclose(steps @ gradient, changes, rtol=1e-4, atol=1e-12)


def test_a_subclass_that_changes_the_covariance_does_not_inherit_the_loop():
    class Doubled(sb.BesselLommel):
        def _covariance(self, r):
            return 2 * super()._covariance(r)

    plain, doubled = (kind(2.0, 3.0, 0.7, 2.0) for kind in (sb.BesselLommel, Doubled))
    assert host_kernels.has_loops(plain)
    np.testing.assert_allclose(
        evaluate(doubled, DISTANCES), 2 * evaluate(plain, DISTANCES), atol=1e-11
    )
