"""A group of 3,000 levels in 10,000 rows.

alone:      with no field, beside statsmodels' mixed model
stations:   a level for each station, beside the same fit without the group
scattered:  levels spread at random over 10,000 sites, which is the worst case, likewise
"""

import functools
from argparse import Namespace

import numpy as np
import pandas as pd
from measure import report_fit, run_parts, timed
from statsmodels.formula.api import mixedlm

import spartan_bayes as sb

fit = functools.partial(sb.fit, coords=["x", "y"], seed=0, progress=False)


def survey(options: Namespace, at_stations: bool) -> pd.DataFrame:
    rng, (rows, levels) = np.random.default_rng(0), (400, 120) if options.quick else (10_000, 3000)
    sites, level = rng.uniform(0, 300, (rows, 2)), rng.integers(levels, size=rows)
    x, y = (sites[level] if at_stations else sites).T
    field = sb.simulate(sb.Exponential(1.0, 30.0), sb.Grid((301, 301)), rng)
    z = field[x.round().astype(int), y.round().astype(int)] + rng.normal(0, 0.5, levels)[level]
    return pd.DataFrame({"x": x, "y": y, "level": level, "z": z + rng.normal(0, 0.3, rows)})


def alone(options: Namespace) -> None:
    data = survey(options, at_stations=False)
    ours, seconds = timed(lambda: fit("z ~ (1 | level)", data, field="none"))
    report_fit("no field", ours, seconds)
    theirs = timed(lambda: mixedlm("z ~ 1", data, groups="level").fit())[1]
    print(f"statsmodels' point estimate takes {theirs / seconds:.2f} times that")


def beside_no_group(data: pd.DataFrame) -> None:
    times = []
    for formula in ("z ~ (1 | level)", "z ~ 1"):
        result, seconds = timed(functools.partial(fit, formula, data, field="exponential"))
        report_fit(formula, result, seconds)
        times.append(seconds)
    print(f"With the group it takes {times[0] / times[1]:.1f} times as long")


def stations(options: Namespace) -> None:
    beside_no_group(survey(options, at_stations=True))


def scattered(options: Namespace) -> None:
    beside_no_group(survey(options, at_stations=False))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (alone, stations, scattered)})
