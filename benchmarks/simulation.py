"""Simulation, beside GSTools.

matern:  a 512 x 512 Matérn field
bands:   turning bands with 50,000 lines on 200 x 200
"""

import os
from argparse import Namespace

import gstools
from measure import best_times, peak_gigabytes, run_parts, timed

import spartan_bayes as sb

gstools.config.NUM_THREADS = os.cpu_count()


def matern(options: Namespace) -> None:
    grid = sb.Grid((64, 64) if options.quick else (512, 512))
    peer = gstools.SRF(gstools.Matern(dim=2, len_scale=10.0, nu=1.0), seed=0)
    calls = {
        "ours": lambda: sb.simulate(sb.Matern(1.0, 10.0, 1.0), grid, seed=0),
        "peer": lambda: peer.structured(grid.axes),
    }
    first, times = timed(calls["ours"])[1], best_times(calls, 1)
    print(
        f"{times['ours']:.3f} s ({first:.1f} s on the first call, with imports); "
        f"GSTools takes {times['peer'] / times['ours']:.0f} times that"
    )


def bands(options: Namespace) -> None:
    grid, lines = sb.Grid((200, 200)), 500 if options.quick else 50_000
    for alpha in (0.2, 1.0, 1.8):
        seconds = timed(lambda a=alpha: sb.TurningBands(sb.Power(a), 20.0, lines, seed=0)(grid))[1]
        print(f"alpha = {alpha}: {seconds:.1f} s; the process peaked at {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, {"matern": matern, "bands": bands})
