"""Emery and Lantuéjoul (2008): intrinsic fields by spectral turning bands."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spartan_bayes as sb
from paper_reproductions.common import Run, main

BERRY_ESSEEN = 0.7655


def gallery(run: Run, name: str, fields: dict[str, sb.TurningBands], rows: int) -> None:
    columns = -(-len(fields) // rows)
    figure, axes = plt.subplots(rows, columns, figsize=(2.1 * columns, 2.3 * rows))
    grid = sb.Grid((40, 40) if run.quick else (200, 200))
    for ax, (title, field) in zip(axes.ravel(), fields.items(), strict=False):
        ax.imshow(field(grid).T, "gray", origin="lower")
        ax.set_title(title, fontsize=10)
    for ax in axes.ravel():
        ax.set_axis_off()
    run.figure(name, figure)


def realisations(run: Run) -> None:
    kernels = {
        f"Fig. 1: $\\alpha$ = {alpha:.1f}": sb.Power(alpha) for alpha in np.arange(1, 10) / 5
    }
    kernels |= {f"Fig. 2: radius {radius}": sb.DeWijs(radius) for radius in (0.1, 1)}
    lines = 300 if run.quick else 50_000
    fields = {
        title: sb.TurningBands(kernel, 20, lines, seed=0) for title, kernel in kernels.items()
    }
    gallery(run, "figures_1_and_2", fields, 3)


def bound(run: Run) -> None:
    alphas, rows = np.linspace(0.01, 1.99, 12 if run.quick else 199), []
    figure, ax = plt.subplots(figsize=(6, 4))
    for lag in (1, 0.5, 0.1, 0.05):
        one_line = [sb.TurningBands(sb.Power(alpha, dim=1), 1, lines=1) for alpha in alphas]
        moments = np.array([field.berry_esseen_bound(lag) for field in one_line]) / BERRY_ESSEEN
        ax.plot(alphas, moments, label=f"h = {lag}")
        distance = BERRY_ESSEEN * moments.max() / np.sqrt(50_000)
        rows.append({"lag": lag, "largest_moment": moments.max(), "distance_at_50000": distance})
    ax.set(title="Figure 3", xlabel=r"$\alpha$", ylabel=r"bound on $\mu_3$")
    ax.legend()
    run.figure("figure_3", figure)
    run.table("bound", pd.DataFrame(rows))


def banding(run: Run) -> None:
    fields = {
        f"$\\alpha$ = {alpha}, N = {lines}": sb.TurningBands(sb.Power(alpha, dim=3), 20, lines, 1)
        for alpha in (0.5, 1.5, 2.5)
        for lines in (10, 100, 1000)
    }
    gallery(run, "figure_4", fields, 3)


PARTS = {"realisations": realisations, "bound": bound, "banding": banding}

if __name__ == "__main__":
    main(__file__, __doc__, PARTS)
