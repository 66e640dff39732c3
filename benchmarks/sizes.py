"""Time and memory of a default fit and a map of 100 x 100 cells, by the number of points.

curve:  each size in a new process, with the caches on disk filled. It draws sizes.png.
"""

import warnings
from argparse import Namespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from measure import in_new_process, peak_gigabytes, run_parts, scattered, timed

import spartan_bayes as sb

# Both sides of each size at which a default changes are here.
SIZES = [100, 250, 251, 400, 401, 1000, 2000, 2001, 5000, 5001, 20_000, 100_000, 1_000_000]
SEEDS_UP_TO = 20_000


def cost(data: dict[str, np.ndarray], seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", sb.SpartanWarning)
    fit, fitting = timed(lambda: sb.fit("z ~ 1", data, ["x", "y"], seed=seed, progress=False))
    mapping = timed(lambda: fit.predict(sb.Grid((100, 100), data["x"].max() / 100, 0.25)))[1]
    summary = fit.summary()
    return {
        "seconds": fitting + mapping,
        "map": mapping,
        "GB": peak_gigabytes(),
        "ESS": summary["ess_bulk"].min(),
        "R-hat": summary["r_hat"].max(),
        "k-hat": fit.info.get("k_hat", np.nan),
    }


def curve(options: Namespace) -> None:
    # A child's peak memory starts from its parent's, so the data are made in a child too.
    for count in (100, 251, 401, 5001):
        in_new_process(cost, in_new_process(scattered, count), 0)
    rows = {}
    for count in SIZES[:5] if options.quick else SIZES:
        data, seeds = in_new_process(scattered, count), range(3 if count <= SEEDS_UP_TO else 1)
        rows[count] = pd.DataFrame([in_new_process(cost, data, seed) for seed in seeds]).median()
        print(f"{count:9,}", *(f"{name} {x:.4g}" for name, x in rows[count].items()), flush=True)
    table = pd.DataFrame(rows).T
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    for ax, name in zip(axes, ("seconds", "GB"), strict=True):
        ratios = table[name] / table[name][::-1].cummin().shift()
        print(f"{name}: {ratios.idxmax():,} points take {ratios.max():.2f} times a larger size")
        ax.plot(table[name], "o-")
        ax.set(xscale="log", xlabel="points", ylabel=name)
    axes[0].set_yscale("log")
    axes[1].set_ylim(0)
    figure.savefig("sizes.png", dpi=80)


if __name__ == "__main__":
    run_parts(__doc__, {"curve": curve})
