"""Classical geostatistics beside GSTools and PyKrige.

kriging:    ordinary kriging from 1,000 sites to 100,000 targets, with variances
variogram:  an empirical variogram of 10,000 scattered sites
"""

import os
from argparse import Namespace

import gstools
import numpy as np
import pykrige
from measure import best_times, run_parts, timed

import spartan_bayes as sb

gstools.config.NUM_THREADS = os.cpu_count()
VARIANCE, SCALE, NUGGET = 1.0, 10.0, 0.04


def sample(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 100, (count, 2))
    return sites, np.sin(sites / 8).sum(axis=1) + rng.normal(0, NUGGET**0.5, count)


def kriging(options: Namespace) -> None:
    """The exponential model, which is the peers' cheapest. They work in chunks, as we do."""
    sites, values = sample(200 if options.quick else 1000)
    targets = np.random.default_rng(1).uniform(0, 100, (2000 if options.quick else 100_000, 2))

    def ours() -> np.ndarray:
        kernel = sb.Exponential(VARIANCE, SCALE)
        mean, variance = sb.krige(kernel, sites, values, targets, NUGGET**0.5)
        return np.array([mean, variance + NUGGET])

    def with_gstools() -> np.ndarray:
        model = gstools.Exponential(dim=2, var=VARIANCE, len_scale=SCALE, nugget=NUGGET)
        peer = gstools.krige.Ordinary(model, sites.T, values, pseudo_inv=False)
        return np.array(peer(few.T, chunk_size=5000))

    def with_pykrige() -> np.ndarray:
        model = {"psill": VARIANCE, "range": 3 * SCALE, "nugget": NUGGET}
        peer = pykrige.OrdinaryKriging(*sites.T, values, "exponential", model)
        chunks = np.array_split(targets, max(1, len(targets) // 5000))
        return np.hstack([np.array(peer.execute("points", *chunk.T)) for chunk in chunks])

    few = targets[: len(targets) // 10]
    result, first = timed(ours)
    times = best_times({"spartan-bayes": ours, "PyKrige": with_pykrige}, rounds=3)
    from_gstools, seconds = timed(with_gstools)
    print(f"Ordinary kriging, {len(sites):,} sites to {len(targets):,} targets, with variances")
    print(f"  spartan-bayes {times['spartan-bayes']:.2f} s ({first:.2f} s on the first call)")
    ratio = times["PyKrige"] / times["spartan-bayes"]
    gap = np.abs(result - with_pykrige()).max()
    print(f"  PyKrige       {times['PyKrige']:.2f} s, {ratio:.1f} times ours; differs by {gap:.0e}")
    ratio, gap = (
        seconds / times["spartan-bayes"],
        np.abs(result[:, : len(few)] - from_gstools).max(),
    )
    print(
        f"  GSTools       {seconds:.2f} s for a tenth of the targets, already {ratio:.1f} times "
        f"ours for all; differs by {gap:.0e}"
    )


def variogram(options: Namespace) -> None:
    sites, values = sample(1000 if options.quick else 10_000)
    edges = np.linspace(0, 45, 16)
    times = best_times(
        {
            "spartan-bayes": lambda: sb.empirical_variogram(sites, values, edges),
            "GSTools": lambda: gstools.vario_estimate(sites.T, values, edges),
        },
        rounds=1,
    )
    print(f"Empirical variogram, {len(sites):,} sites, 15 bins")
    for name, seconds in times.items():
        print(f"  {name:13} {seconds:.2f} s, {seconds / times['spartan-bayes']:.1f} times ours")


if __name__ == "__main__":
    run_parts(__doc__, {"kriging": kriging, "variogram": variogram})
