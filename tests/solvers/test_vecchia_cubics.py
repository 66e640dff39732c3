"""Vecchia's regressions at sizes that read the tables as cubics, against dense algebra."""

import jax
import numba
import numpy as np
import pytest

import spartan_bayes as sb
from spartan_bayes.solvers.covariance import Covariance
from spartan_bayes.solvers.table import TableLayout
from spartan_bayes.solvers.vecchia import cubics, rows
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

N = 613
RNG = np.random.default_rng(0)
SITES = RNG.uniform(size=(N, 2))
SITES[1], SITES[3] = SITES[0], SITES[2] + 1e-9
NOISE, COLUMNS = RNG.uniform(0.01, 0.1, N), RNG.normal(size=(N, 6))
STRETCHED = sb.Exponential(1.3, 0.3, anisotropy=sb.Anisotropy([2.0, 0.5], 30.0))
WEIGHTED = Covariance(
    (STRETCHED, sb.Exponential(0.5, 1.0)),
    RNG.normal(size=(N, 2)),
    in_time=(None, sb.Exponential(1.1, 2.5)),
    times=RNG.integers(0, 4, N).astype(float),
)


def found(solver, kernel, noise_var, columns=COLUMNS):
    return jax.jit(lambda: solver.regressions(kernel, noise_var, columns))()


def expected(solver, kernel, noise_var, columns=COLUMNS):
    covariance = Covariance.of(kernel)
    points = covariance.at_sites(solver.sites)
    matrix = np.asarray(jax.jit(lambda: covariance.matrix(points, points))()) + np.diag(noise_var)
    near, own = solver.sets[:, :-1], solver.sets[:, -1]
    among, present = matrix[near[:, :, None], near[:, None]], near >= 0
    among = np.where(present[:, :, None] & present[:, None], among, np.eye(near.shape[1]))
    cross = matrix[near, own[:, None]] * present
    weights = np.linalg.solve(among, cross[..., None])[..., 0]
    residuals = columns[own] - np.einsum("im,imp->ip", weights, columns[near])
    return matrix[own, own] - np.sum(weights * cross, axis=1), residuals, weights


@pytest.mark.parametrize("kernel", [STRETCHED, WEIGHTED], ids=["one", "weighted sum"])
@pytest.mark.parametrize("width", [1, 6])
def test_regressions_agree_with_dense_algebra(kernel, width, monkeypatch):
    problem = VecchiaSolver(SITES, fallback=False), kernel, NOISE, COLUMNS[:, :width]
    results = found(*problem)
    for one, other in zip(results, expected(*problem), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7)
    monkeypatch.setattr(rows, "_PAIRS_FOR_CUBICS", np.inf)
    assert np.mean(found(*problem).variances != results.variances) > 0.9  # the cubics did serve


@pytest.mark.parametrize(
    ("kernel", "noise_var"),
    [
        (sb.Matern(1.0, 2.0, 4.5), np.full(N, 1e-11)),
        (sb.Spartan(1.0, -1.9999, 4e-3, dim=1), NOISE),
        (sb.Matern(1.0, 0.3, 0.05), NOISE),
        (STRETCHED, np.zeros(N)),
    ],
    ids=["smooth without noise", "oscillating", "rough", "singular"],
)
def test_the_cubics_give_way_where_their_error_would_show(kernel, noise_var, monkeypatch):
    solver = VecchiaSolver(
        SITES[:, :1] if isinstance(kernel, sb.Spartan) else SITES, fallback=False
    )
    variances = found(solver, kernel, noise_var).variances
    monkeypatch.setattr(rows, "_PAIRS_FOR_CUBICS", np.inf)
    np.testing.assert_allclose(variances, found(solver, kernel, noise_var).variances, rtol=1e-5)


@pytest.mark.parametrize("length", [1e-3, 0.1, 10.0])
def test_the_cubics_know_their_error(length):
    layout, pieces = TableLayout(), np.empty((cubics.COUNT, 4))
    table = layout.expand(np.exp(-layout.nodes / length), np).values
    error = cubics.fill(table, layout.position_map, pieces)
    starts = np.outer(2.0 ** np.arange(-82, 0), 1 + np.arange(128) / 128).ravel()
    rests = np.diff(starts, append=1.0) * RNG.uniform(size=len(starts))
    values = np.polynomial.polynomial.polyval(rests, pieces[1:].T, tensor=False)
    misses = np.abs(values - np.exp(-np.sqrt(starts + rests) / length))[starts > 1e-23]
    assert misses.max() < 5 * error < 1e-9


def test_the_number_of_threads_changes_nothing(monkeypatch):
    monkeypatch.setattr(rows, "_PAIRS_A_TASK", 2**15)
    solver, results = VecchiaSolver(SITES, fallback=False), []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append(jax.device_get(found(solver, STRETCHED, NOISE)))
    np.testing.assert_equal(*map(tuple, results))


def test_renumbering_the_sites_of_a_large_problem_changes_nothing(monkeypatch):
    solver = VecchiaSolver(SITES, fallback=False)
    kernels = [WEIGHTED, sb.Power(1.2)]
    as_given = [jax.device_get(found(solver, kernel, NOISE)) for kernel in kernels]
    monkeypatch.setattr(rows, "_SITES_IN_CACHE", 0)
    for kernel, results in zip(kernels, as_given, strict=True):
        np.testing.assert_equal(jax.device_get(found(solver, kernel, NOISE)), results)
