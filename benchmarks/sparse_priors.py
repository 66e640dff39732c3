"""Two sparse priors for a Spartan field at points: Vecchia's, and a lattice with interpolation.

Both see observations with a variance of 4, as binary data's stand-ins are, and are compared with
dense algebra. The time is that of one factorisation with the rows' posterior variances.
"""

import argparse
import itertools
from collections.abc import Callable

import jax
import numpy as np
from measure import best_times
from scipy import linalg, sparse

import spartan_bayes as sb
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.components import Continuous, Loading
from spartan_bayes.solvers.sparse.cholesky import SparseFamily
from spartan_bayes.solvers.sparse.elimination import nested_dissection
from spartan_bayes.solvers.sparse.lattice import lattice_laplacian
from spartan_bayes.solvers.sparse.terms import Terms
from spartan_bayes.solvers.vecchia.latent import LatentVecchia

NOISE, SIDE, MARGIN, VARIANCE = 4.0, 20.0, 5.0, 4.0
SHAPES = {"smooth": (2.0, 1.0), "rough": (400.0, 0.1)}  # eta1 and xi
Posterior = Callable[[], tuple[np.ndarray, np.ndarray]]  # the mean and variance at the sites


def by_vecchia(kernel: sb.Spartan, sites: np.ndarray, y: np.ndarray) -> Posterior:
    solver = LatentVecchia([Continuous(kernel)], [Loading(sites, np.ones((len(y), 1)))], 20)
    terms = Program(solver.precision_terms)

    def posterior() -> tuple[np.ndarray, np.ndarray]:
        solved, diagonal = terms([kernel], np.full(len(y), NOISE), y[:, None])
        return y - NOISE * solved[:, 0], NOISE - NOISE**2 * diagonal

    return posterior


def by_lattice(kernel: sb.Spartan, sites: np.ndarray, y: np.ndarray, nodes: int) -> Posterior:
    count = round(nodes**0.5)
    step = (SIDE + 2 * MARGIN) / (count - 1)
    corner, within = np.divmod((sites + MARGIN) / step, 1)
    design = sparse.csr_array((len(y), count**2))
    for offset in itertools.product((0, 1), repeat=2):
        shares = np.prod(np.where(offset, within, 1 - within), axis=1)
        places = np.arange(len(y)), ((corner + offset) @ [count, 1]).astype(int)
        design += sparse.csr_array((shares, places), design.shape)
    laplacian = lattice_laplacian((count, count), (step, step), "neumann").matrix
    powers = Terms.of([sparse.eye_array(count**2), laplacian, laplacian @ laplacian])
    family = SparseFamily(powers, nested_dissection((count, count), 2), design)
    eta0, eta1, xi = map(float, (kernel.eta0, kernel.eta1, kernel.xi))
    coefficients = step**2 / (eta0 * xi**2) * np.array([1, eta1 * xi**2, xi**4])
    rows = family.arrange(design)

    def posterior() -> tuple[np.ndarray, np.ndarray]:
        factor = family.factorise(coefficients, 1 / NOISE)[0]
        mean = design @ family.solve(factor, design.T @ y / NOISE)
        return mean, family.inverse_forms(factor, rows)[0]

    return posterior


def compare(layout: str, shape: str, count: int) -> None:
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, SIDE, (count, 2))
    if layout == "clustered":
        sites = (sites[rng.integers(0, 40, count)] + rng.normal(0, 0.3, (count, 2))) % SIDE
    unit = sb.Spartan(1.0, *SHAPES[shape])
    kernel = sb.Spartan(VARIANCE / float(unit.variance), *SHAPES[shape])
    factor = linalg.cholesky(np.asarray(kernel.matrix(sites)) + NOISE * np.eye(count), lower=True)
    y, inverse = factor @ rng.normal(size=count), linalg.cho_solve((factor, True), np.eye(count))
    mean, sd = y - NOISE * inverse @ y, np.sqrt(NOISE - NOISE**2 * inverse.diagonal())
    ways = {"Vecchia": by_vecchia(kernel, sites, y)}
    ways |= {f"{k} nodes a site": by_lattice(kernel, sites, y, k * count) for k in (1, 4, 16)}
    for name, seconds in best_times(ways, 3).items():
        own, variance = ways[name]()
        gap, ratio = np.sqrt(np.mean(((own - mean) / sd) ** 2)), np.mean(np.sqrt(variance) / sd)
        found = f"{1000 * seconds:4.0f} ms  means off by {gap:.3f} sd  sds {ratio - 1:+.1%}"
        print(f"{layout:10} {shape:7} {name:16} {found}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    jax.config.update("jax_enable_x64", True)
    for case in itertools.product(("even", "clustered"), SHAPES):
        compare(*case, parser.parse_args().count)
