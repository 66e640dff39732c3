"""Vecchia's predictions in gaps, against exact kriging.

scenes:     holes in simulated scenes, and a window of each real one, against dense kriging
satellite:  all the satellite scene's clouds, against conjugate gradients with FFT products
speed:      a map of that scene's 150,000 cells for 12 draws
million:    a million scattered sites with gaps, to a million targets, for one draw

Errors of the mean are in predictive sds, and those of the sd are relative. Both are root mean
squares over the gaps' targets. The values are six fields simulated from each kernel.
"""

import functools
import operator
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import pandas as pd
from measure import peak_gigabytes, run_parts, timed
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

import spartan_bayes as sb
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.dense.kriging import covariance_root
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.points import PointSolver
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

NOISE_VAR, FIELDS, DRAWS = 1e-3, 6, 12


def ladder(sites: np.ndarray, size: float = 1.0) -> Kernel:
    """Seven scales from the spacing to a third of the extent, each with its own anisotropy."""
    spacing = np.median(KDTree(sites).query(sites[::10], 2)[0][:, 1])
    scales = np.geomspace(spacing, np.ptp(sites, axis=0).max() / 3, 7) / 3**0.5
    terms = []
    for rung, scale in enumerate(scales):
        ratio = 1.5 + rung % 3
        anisotropy = sb.Anisotropy([ratio**0.5, ratio**-0.5], 25.0 * rung)
        terms.append(sb.Matern(size * 0.03 * 1.5**rung, scale, 1.5, anisotropy=anisotropy))
    return functools.reduce(operator.add, terms)


def models(sites: np.ndarray) -> dict[str, tuple[Kernel, float]]:
    """Kernels, and their noise variances."""
    length, stretch = np.ptp(sites, axis=0).max() / 8, sb.Anisotropy([3.0, 1 / 3], 30.0)
    return {
        "exponential": (sb.Exponential(1.0, 3 * length), NOISE_VAR),
        "spartan": (sb.Spartan(20.0, 2.0, length), NOISE_VAR),
        "Matérn 3/2": (sb.Matern(1.0, length, 1.5), 1e-5),
        "9 to 1": (sb.Matern(1.0, length, 1.5, anisotropy=stretch), NOISE_VAR),
        "noisy": (sb.Matern(1.0, length, 1.5), 0.1),
        "ladder": (ladder(sites), NOISE_VAR),
    }


def read_satellite(options: Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells, their standardised values, and which are under cloud."""
    table = pd.read_csv(options.data / "satellite_temps.csv")
    degrees, values = table[["lon", "lat"]].to_numpy(), table["temp"].to_numpy()
    cells = np.round((degrees - degrees.min(axis=0)) / np.ptp(degrees, axis=0) * [499, 299])
    is_kept = (cells < (120 if options.quick else 500)).all(axis=1)
    values = (values - np.nanmean(values)) / np.nanstd(values)
    return cells[is_kept], values[is_kept], np.isnan(values[is_kept])


def layouts(options: Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Points, and which of them are hidden."""
    side = 35 if options.quick else 80
    grid = np.indices((side, side)).reshape(2, -1).T / side
    points = np.random.default_rng(0).uniform(size=grid.shape)
    yield "grid, one hole", grid, np.linalg.norm(grid - 0.5, axis=1) < 0.28
    is_bay = np.linalg.norm(points - [1.0, 0.5], axis=1) < 0.3
    yield "points, at edges", points, is_bay | (points.sum(axis=1) < 0.4)
    yield "points, beyond", points, points[:, 1] > 0.8
    if options.quick:
        return

    def window(points: np.ndarray, is_hidden: np.ndarray, centre: np.ndarray) -> list[np.ndarray]:
        distances = np.abs(points - centre).max(axis=1)
        is_kept = distances <= np.sort(distances[~is_hidden])[5000]
        return [points[is_kept], is_hidden[is_kept]]

    cells, _, is_cloud = read_satellite(options)
    yield "satellite", *window(cells, is_cloud, np.array([150, 240]))
    for name in ("elevation", "walker", "magnetic", "argo"):
        table = pd.read_csv(options.data / f"gaps_{name}.csv.gz").drop_duplicates(["x", "y"])
        points = table[["x", "y"]].to_numpy()
        yield name, *window(points, table["hidden"].to_numpy() == 1, np.median(points, axis=0))


def kriged(
    solver: PointSolver,
    kernels: Sequence[Kernel],
    noise_var: float,
    columns: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The first kernel's means and sds."""
    chunks = solver.krige_chunks(kernels, np.full(len(columns), noise_var), columns, targets)
    means, variances = zip(*[(c.mean[0].copy(), c.variance[0].copy()) for c in chunks], strict=True)
    return np.concatenate(means), np.sqrt(np.concatenate(variances))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def scenes(options: Namespace) -> None:
    rng = np.random.default_rng(1)
    for at, (name, points, is_hidden) in enumerate(layouts(options)):
        sites, targets = points[~is_hidden], rng.permutation(points[is_hidden])[:1000]
        dense, vecchia, figures = DenseSolver(sites, fallback=False), VecchiaSolver(sites), []
        if not at:
            print(" " * 18 + "".join(f"{label:>14}" for label in models(sites)))
        for kernel, noise_var in models(sites).values():
            white, noise = rng.normal(size=(2, len(sites), FIELDS))
            columns = covariance_root(kernel, sites) @ white + noise_var**0.5 * noise
            (mean, sd), (exact, exact_sd) = (
                kriged(solver, [kernel], noise_var, columns, targets) for solver in (vecchia, dense)
            )
            error = rms((mean - exact) / exact_sd[:, None])
            figures.append(f"{error:8.3f}{rms(sd / exact_sd - 1):6.1%}")
        print(f"{name:18}{''.join(figures)}", flush=True)


def exact_on_grid(
    solver: VecchiaSolver, kernel: Kernel, columns: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Kriged means at whole-numbered cells. Vecchia's approximation only preconditions."""
    count, shape = len(columns), 2 * np.vstack([solver.sites, targets]).max(axis=0).astype(int) + 2
    lags = np.stack(np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), axis=-1)
    spectrum = fft.rfft2(np.reshape(kernel.matrix(lags.reshape(-1, 2), np.zeros((1, 2))), shape))

    def convolved(weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
        padded = np.zeros(shape)
        padded[tuple(solver.sites.astype(int).T)] = weights
        return fft.irfft2(spectrum * fft.rfft2(padded))[tuple(cells.astype(int).T)]

    variances, _, weights = solver.regressions(kernel, np.full(count, NOISE_VAR), columns)
    entries = np.column_stack([-weights, np.ones(count)]) / np.sqrt(np.asarray(variances))[:, None]
    starts = np.arange(count + 1) * entries.shape[1]
    root = sparse.csr_array((entries.ravel(), np.maximum(solver.sets, 0).ravel(), starts))
    matrix = LinearOperator((count, count), lambda x: convolved(x, solver.sites) + NOISE_VAR * x)
    rough_inverse = LinearOperator((count, count), lambda x: root.T @ (root @ x))
    solved = [cg(matrix, column, M=rough_inverse, rtol=1e-9, maxiter=500) for column in columns.T]
    assert not any(failure for _, failure in solved)
    return np.column_stack([convolved(weights, targets) for weights, _ in solved])


def satellite(options: Namespace) -> None:
    """The unit is Vecchia's own sd, since exact ones are out of reach."""
    cells, values, is_cloud = read_satellite(options)
    sites, targets = cells[~is_cloud], cells[is_cloud]
    solver, white = VecchiaSolver(sites), np.random.default_rng(0).normal(size=(len(sites), 2))
    print(f"{len(sites):,} sites, {len(targets):,} targets; error of the mean")
    for name, kernel in ("exponential", sb.Exponential(1.0, 15.0)), ("ladder", ladder(sites)):
        simulated = solver.with_neighbors(60).colour(kernel, np.full(len(sites), NOISE_VAR), white)
        columns = np.column_stack([values[~is_cloud], simulated])
        mean, sd = kriged(solver, [kernel], NOISE_VAR, columns, targets)
        errors = (mean - exact_on_grid(solver, kernel, columns, targets)) / sd[:, None]
        print(f"  {name:12} real {rms(errors[:, 0]):.3f}, two simulated {rms(errors[:, 1:]):.3f}")


def time_maps(sites: np.ndarray, values: np.ndarray, targets: np.ndarray, draws: int) -> None:
    columns, sizes = np.column_stack([values, np.ones(len(sites))]), np.linspace(1, 1.1, draws)
    print(f"{len(sites):,} sites, {len(targets):,} targets, {draws} draws")
    for name, kernels in [
        ("exponential", [sb.Exponential(size, 15.0) for size in sizes]),
        ("ladder", [ladder(sites, size) for size in sizes]),
    ]:
        few = slice(None, None, len(sites) // 1000)  # to load the compiled loops
        kriged(VecchiaSolver(sites[few]), kernels[:1], NOISE_VAR, columns[few], 2 * sites[few])
        solver = VecchiaSolver(sites)
        start = time.process_time()
        seconds = timed(functools.partial(kriged, solver, kernels, NOISE_VAR, columns, targets))[1]
        busy = time.process_time() - start
        print(f"  {name:12} {seconds:.1f} s, {busy:.1f} s of CPU, peak {peak_gigabytes():.1f} GB")


def speed(options: Namespace) -> None:
    cells, values, is_cloud = read_satellite(options)
    time_maps(cells[~is_cloud], values[~is_cloud], cells, DRAWS)


def million(options: Namespace) -> None:
    side = 100 if options.quick else 1000
    points = np.random.default_rng(0).uniform(0, side, (int(1.5 * side**2), 2))
    is_hidden = np.sin(points[:, 0] / 23) + np.sin(points @ [0.015, 0.04]) > 0.7
    sites, cells = points[~is_hidden][: side**2], np.indices((side, side)).reshape(2, -1).T
    time_maps(sites, np.sin(sites / 8).sum(axis=1), cells.astype(float), 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"scenes": scenes, "satellite": satellite, "speed": speed, "million": million}
    run_parts(__doc__, parts)
