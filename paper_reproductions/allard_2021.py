"""Allard, Hristopulos and Opitz (2021): Boltzmann-Gibbs variograms, and Walker Lake."""

import functools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import brentq

import spartan_bayes as sb
from paper_reproductions.common import Run, main
from paper_reproductions.walker_lake import read_walker_lake
from spartan_bayes.classical.estimate import Estimate
from spartan_bayes.kernels.base import Kernel

BINS, LAGS = np.linspace(0, 70, 81), np.linspace(0, 70, 200)
FIELDS = {"BG": "bg", "Exp": "exponential"}
# Table 1 by cutoff, with None for least squares: sill, range and eps / range; sill and scale.
PRINTED = {
    5: ((67_450, 107.5, 0.001), (25_875, 2.3)),
    10: ((67_440, 133.3, 0.007), (29_560, 2.9)),
    20: ((67_450, 40.7, 0.067), (41_620, 5.6)),
    30: ((67_450, 40.7, 0.067), (52_780, 8.7)),
    40: ((67_450, 40.7, 0.067), (59_955, 11.2)),
    50: ((67_450, 40.7, 0.067), (62_503, 12.5)),
    None: ((67_450, 40.7, 0.075), (61_257, 12.2)),
}
PRINTED_MSE = {
    200: (29_449, 29_882, 29_633, 29_974),
    400: (24_381, 24_923, 24_427, 24_870),
    800: (20_486, 20_985, 20_526, 20_940),
}


def kernel_of(sill: float, scale: float, shift: float | None = None) -> Kernel:
    if shift is None:
        return sb.Exponential(sill, scale)
    unit = sb.BoltzmannGibbs(scale**-2, 1.0, eps=shift * scale)
    return unit.scaled(sill / unit.variance)


def described(estimate: Estimate) -> dict[str, float]:
    found = estimate.parameters
    scale = found.get("range", found.get("scale"))
    return {"sill": found["sd"] ** 2, "range": scale, "shift": found.get("eps", np.nan) / scale}


@functools.cache
def region(run: Run) -> pd.DataFrame:
    return read_walker_lake(run.cache).query("10 <= x <= 200 and 10 <= y <= 100")


def training_rows(run: Run, count: int, repetition: int) -> np.ndarray:
    return np.random.default_rng([count, repetition]).permutation(len(region(run))) < count


@functools.cache
def fitted(
    run: Run, field: str, how: str | float | None, count: int | None = None, repetition: int = 0
) -> Estimate:
    """`how` is the composite likelihood's cutoff, None for least squares, or "ml"."""
    data = region(run) if count is None else region(run)[training_rows(run, count, repetition)]
    options = {None: {"bins": BINS}, "ml": {"method": "ml"}}.get(how)
    options = options or {"method": "composite", "cutoff": how}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SpartanWarning)  # boundaries are in `at_boundary`
        return sb.estimate(data[["x", "y"]], data["v"], field, fixed={"noise_sd": 0}, **options)


def plot_empirical(run: Run, ax: Axes) -> None:
    data = region(run)
    bins = sb.empirical_variogram(data[["x", "y"]], data["v"], np.delete(BINS, 1))
    ax.plot(bins["distance"], bins["gamma"], "k.", zorder=5)
    ax.set(xlabel="distance", ylabel="semivariance", ylim=(0, 90_000))


def theory(run: Run) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
    r = np.linspace(0, 4, 400)
    left.plot(r, kernel_of(1, 1, 0.01).variogram(r), "k", label=r"a = 1, $\epsilon$ = 0.01")
    left.plot(r, kernel_of(1, 1).variogram(r), "C0", label="exponential")
    shifts = [kernel_of(1, 1, 1 / each).variogram(r) for each in (500, 20, 5, 1)]
    left.plot(r, np.transpose(shifts), "C0--")[0].set_label(r"1 / $\epsilon$ = 500, 20, 5, 1")
    ranges = [kernel_of(1, each, 0.01).variogram(r) for each in (0.5, 2, 5)]
    left.plot(r, np.transpose(ranges), "C3")[0].set_label("a = 0.5, 2, 5")
    left.set(title="Figure 1", xlabel="r", ylabel="normalised variogram")

    def one_term(b: float, e: float) -> float:
        return b * b / 8 / np.log(b / e) - np.log(2) / (np.log(2 / e) - np.euler_gamma)

    e = np.exp(np.linspace(-10, -2, 3 if run.quick else 17))
    right.semilogy([brentq(one_term, 1, 5, each) for each in e], e, label="one term, as printed")
    exact = [each * kernel_of(1, 1, each).with_cutoff("variogram").kc for each in e]
    right.semilogy(exact, e, label="exact variograms")
    right.set(title="Figure 2", xlabel=r"b = $\Lambda \epsilon$", ylabel=r"$\epsilon$ / a")
    for ax in (left, right):
        ax.legend(loc="lower right")
    run.figure("figures_1_and_2", figure)


def table_1(run: Run) -> None:
    data, rows = region(run), []
    figure, (image, histogram, ax) = plt.subplots(1, 3, figsize=(13, 3.6), width_ratios=(4, 2, 4))
    values = data.pivot(index="y", columns="x", values="v")
    figure.colorbar(
        image.imshow(values, origin="lower", extent=(9.5, 200.5, 9.5, 100.5)), shrink=0.7
    )
    image.set_title("Figure 3: Walker Lake")
    histogram.hist(data["v"], 30)
    histogram.set_xlabel("concentration")
    plot_empirical(run, ax)
    for (name, field), column, colour in zip(FIELDS.items(), (0, 1), ("C0", "C3"), strict=True):
        for cutoff, printed in PRINTED.items():
            found, theirs = fitted(run, field, cutoff), printed[column]
            curve = found.kernel.variogram(LAGS)
            ax.plot(LAGS, curve, colour + ("--" if cutoff else "-"), label=None if cutoff else name)
            row = {"model": name, "cutoff": cutoff or "WLS", **described(found)}
            row |= dict(
                zip(("printed_sill", "printed_range", "printed_shift"), theirs, strict=False)
            )
            row |= {
                "objective": found.objective,
                "at_printed": found.objective_at(kernel_of(*theirs)),
            }
            rows.append(row | {"at_boundary": " ".join(found.at_boundary)})
    ax.set_title("Figure 4: WLS (solid) and CL (dashed)")
    ax.legend()
    run.figure("figures_3_and_4", figure)
    run.table("table_1", pd.DataFrame(rows))


def samples(run: Run) -> None:
    repetitions, methods = range(2 if run.quick else 100), [10, 20, 30, 40, 50, "ml", None]
    labels = [{"ml": "FL", None: "WLS"}.get(how, f"CL{how}") for how in methods]
    found = [
        pd.DataFrame([described(fitted(run, "bg", how, 400, each)) for each in repetitions])
        for how in methods
    ]
    figure, axes = plt.subplots(2, 3, figsize=(13, 7))
    full = described(fitted(run, "bg", None))
    for ax, name in zip(axes[0], ("sill", "range", "shift"), strict=True):
        ax.boxplot([each[name] for each in found], tick_labels=labels)
        ax.axhline(full[name], color="C0")
        ax.set(title=f"Figure 5: {name} (line: all data, WLS)", yscale="log")
    everything = pd.concat(found)
    axes[1, 0].semilogy(everything["sill"], everything["range"], "k.", markersize=2)
    axes[1, 0].set(title="Figure 5: all methods", xlabel="sill", ylabel="range")
    axes[1, 0].locator_params(axis="x", nbins=4)
    for ax, (name, field) in zip(axes[1, 1:], FIELDS.items(), strict=True):
        curves = [fitted(run, field, 30, 400, each).kernel.variogram(LAGS) for each in repetitions]
        ax.plot(LAGS, np.transpose(curves), "0.7", linewidth=0.5)
        ax.plot(LAGS, fitted(run, field, 30).kernel.variogram(LAGS), "C0")
        plot_empirical(run, ax)
        ax.set_title(f"Figure 6: {name}, CL30")
    run.figure("figures_5_and_6", figure)


def scores(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> dict[str, float]:
    error = mean - truth
    squares = {"MSE": np.mean(error**2), "MNSE": np.mean(error**2 / variance)}
    # Kriging leaves the error uncorrelated with the prediction, which is what the paper tests.
    return {"ME": error.mean(), **squares, "COR": np.corrcoef(error, mean)[0, 1]}


def kriging_scores(run: Run, count: int, repetition: int) -> list[dict[str, object]]:
    is_known, rows = training_rows(run, count, repetition), []
    sites, values = region(run)[["x", "y"]].to_numpy(float), region(run)["v"].to_numpy()
    for source, how in (("F", (None,)), ("S", (30, count, repetition))):
        for name, field in FIELDS.items():
            kernel = fitted(run, field, *how).kernel
            kriged = sb.krige(kernel, sites[is_known], values[is_known], sites[~is_known])
            sparsity = np.mean(np.abs(np.linalg.inv(kernel.matrix(sites[is_known]))) > 1e-8)
            row = {"n": count, "model": f"{source}-{name}", "p_s": sparsity}
            rows.append(row | scores(values[~is_known], *kriged))
    return rows


def table_2(run: Run) -> None:
    repetitions, counts = range(2 if run.quick else 100), [200] if run.quick else list(PRINTED_MSE)
    rows = [row for n in counts for each in repetitions for row in kriging_scores(run, n, each)]
    groups = pd.DataFrame(rows).groupby(["n", "model"], sort=False)
    printed = [mse for count in counts for mse in PRINTED_MSE[count]]
    run.table("table_2", groups.mean().reset_index().assign(printed_MSE=printed))
    figure, ax = plt.subplots(figsize=(9, 4))
    ax.boxplot(
        [each["MSE"] for _, each in groups], tick_labels=[f"{m}\n{n}" for (n, m), _ in groups]
    )
    ax.set(title="Figure 7", ylabel="MSE")
    run.figure("figure_7", figure)


def bayesian_scores(run: Run, count: int, repetition: int) -> list[dict[str, object]]:
    data, is_known, rows = region(run), training_rows(run, count, repetition), []
    for name, field in [("Bayes-BG", "bg"), ("Bayes-Spartan", "spartan")][: 2 - run.quick]:
        options = {"method": "laplace", "draws": 100, "seed": 0, "progress": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data say little")
            fit = sb.fit("v ~ 1", data[is_known], ["x", "y"], field=field, **options)
        found, truth = fit.predict(data[~is_known], draws=12), data["v"][~is_known].values
        moments = found["mean"].values, found["sd"].values ** 2
        rows.append({"n": count, "model": name} | scores(truth, *moments))
    return rows


def bayesian(run: Run) -> None:
    """New rows for Table 2, on the same splits."""
    repetitions, counts = range(1 if run.quick else 100), [200] if run.quick else list(PRINTED_MSE)
    rows = [row for n in counts for each in repetitions for row in bayesian_scores(run, n, each)]
    means = pd.DataFrame(rows).groupby(["n", "model"], sort=False).mean()
    run.table("table_2_bayesian", means.reset_index())


PARTS = {part.__name__: part for part in (theory, table_1, samples, table_2, bayesian)}

if __name__ == "__main__":
    main(__file__, __doc__, PARTS)
