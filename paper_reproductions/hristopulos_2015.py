"""Hristopulos (2015): Spartan and Bessel-Lommel fields in the plane, and correlation spectra."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spartan_bayes as sb
from paper_reproductions.common import Run, main


def covariances(run: Run) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(13, 7))
    first, second, third, fourth, fifth, last = axes.ravel()
    h, k = np.linspace(0, 12, 300), np.geomspace(1e-6, 1e6, 300)
    for eta1 in (-1.9, -1.5, 0, 2, 5, 20):
        kernel = sb.Spartan(1.0, eta1, 1.0)
        (line,) = first.plot(h, kernel.covariance(h), label=f"$\\eta_1$ = {eta1}")
        first.plot(0, kernel.variance, "o", color=line.get_color())
    first.set(title="Figure 1: Spartan", xlabel="h", ylabel="covariance")
    for dim in (2, 3, 4, 5):
        second.plot(h, sb.BesselLommel(1, 2, 1, 2, dim).correlation(h), label=f"d = {dim}")
    second.set(title="Figure 2: Bessel-Lommel", xlabel="r", ylabel="correlation")
    for power in (5, 6, 7, 8):
        density = sb.Spartan(1.0, 10.0**power, 1.0).spectral_density(k)
        third.loglog(k, density, label=f"$\\eta_1 = 10^{power}$")
    third.set(title="Figure 3: Spartan", xlabel="k", ylabel="spectral density")

    dims, cutoffs = range(2, 4 if run.quick else 9), np.linspace(0.2, 3, 40)
    for eta1 in (-1, 2, 10):
        label = f"$\\eta_1$ = {eta1}"
        ranges = [sb.BesselLommel(1, eta1, 2, 1, dim).integral_range for dim in dims]
        fourth.plot(dims, ranges, "o-", label=label)
        ranges = [sb.BesselLommel(1, eta1, 2, kc).integral_range for kc in cutoffs]
        fifth.semilogy(cutoffs, ranges, label=label)
    fourth.set(title="Figure 4a: Bessel-Lommel, $k_c$ = 1", xlabel="d", ylabel="integral range")
    fifth.set(title="Figure 4b: d = 2", xlabel="$k_c$", ylabel="integral range")

    eta1 = np.linspace(-2, 6, 801)
    for sign, name in ((-1, "z_+"), (1, "z_-")):
        root = np.sqrt((eta1 + sign * np.sqrt(eta1**2 - 4 + 0j)) / 2)
        (line,) = last.plot(eta1, root.real, label=f"Re ${name}$")
        last.plot(eta1[1:], root.imag[1:], "--", color=line.get_color(), label=f"Im ${name}$")
    last.set(title="Figure 10: roots", xlabel=r"$\eta_1$")
    for ax in axes.ravel():
        ax.legend()
    run.figure("figures_1_to_4_and_10", figure)


def spectra(run: Run) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(10, 7))
    alpha, count = np.linspace(0, 1, 101), 10 if run.quick else 46
    eta1 = np.linspace(-1.9, 5, count)
    lengths = np.array([sb.Spartan(1, each, 5).correlation_spectrum(alpha) for each in eta1])
    axes[0, 0].plot(alpha, lengths[:: count // 9].T)
    axes[0, 0].set(title=r"Figure 5a: Spartan, $\eta_1$ from -1.9 to 5", xlabel=r"$\alpha$")
    axes[0, 1].plot(eta1, lengths[:, 5::10])
    axes[0, 1].set(title=r"Figure 5b: $\alpha$ from 0.05 (top) to 0.95", xlabel=r"$\eta_1$")
    for ax in axes[0]:
        ax.set_ylabel(r"$\lambda_c$")
    panels = (
        (
            "a",
            r"$\eta_1$",
            np.linspace(0, 50, count),
            lambda x: sb.BesselLommel(1, x, 5, np.pi / 2),
        ),
        ("b", "$k_c$", np.geomspace(0.1, 5, count), lambda x: sb.BesselLommel(1, 3, 5, x)),
    )
    for ax, (letter, label, values, kernel) in zip(axes[1], panels, strict=True):
        lengths = np.array([kernel(value).correlation_spectrum(alpha) for value in values])
        image = ax.contourf(alpha, values, np.log10(lengths), 12)
        figure.colorbar(image, label=r"$\log_{10} \lambda_c$")
        ax.set(title=f"Figure 6{letter}: Bessel-Lommel", xlabel=r"$\alpha$", ylabel=label)
    run.figure("figures_5_and_6", figure)
    ranges = [float(sb.Spartan(1, eta1, 10).integral_range) for eta1 in (1e5, 1e6)]
    run.table("ranges", pd.DataFrame({"eta1": [1e5, 1e6], "printed": [2336, 6743], "ours": ranges}))


def realisations(run: Run) -> None:
    grid = sb.Grid((64, 64) if run.quick else (512, 512))
    kernels = {f"7: $\\eta_1$ = {eta1}": sb.Spartan(10, eta1, 10) for eta1 in (-1.9, 0, 2, 50)}
    kernels["8a: $\\eta_1 = 10^5$"] = sb.Spartan(1e4, 1e5, 10)
    kernels |= {f"9: $k_c$ = {kc}": sb.BesselLommel(0.01, 1, 2, kc) for kc in (0.05, 0.1, 0.2, 0.4)}
    kernels["8b: $\\eta_1 = 10^6$"] = sb.Spartan(1e6, 1e6, 10)
    figure, axes = plt.subplots(2, 5, figsize=(12, 4.2))
    for ax, (title, kernel) in zip(axes.ravel(), kernels.items(), strict=True):
        image = ax.imshow(sb.simulate(kernel, grid, seed=0, method="fft").T, origin="lower")
        figure.colorbar(image, shrink=0.8)
        ax.set(title=f"Figure {title}", xticks=[], yticks=[])
    run.figure("figures_7_to_9", figure)


PARTS = {"covariances": covariances, "spectra": spectra, "realisations": realisations}

if __name__ == "__main__":
    main(__file__, __doc__, PARTS)
