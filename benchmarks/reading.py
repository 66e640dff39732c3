"""Reading a German spreadsheet export, beside pandas told its dialect.

rows:  100,000 and 1,000,000 rows
"""

import tempfile
import tracemalloc
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import best_times, run_parts

import spartan_bayes as sb


def measure(path: Path) -> list[float]:
    calls = {
        "ours": lambda: sb.read_table(path),
        "pandas": lambda: pd.read_csv(path, sep=";", decimal=","),
    }
    times = best_times(calls, 1)
    tracemalloc.start()
    calls["ours"]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [times["ours"], peak / 1e6, times["ours"] / times["pandas"]]


def rows(options: Namespace) -> None:
    rng, found = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for count in (1000, 10_000) if options.quick else (100_000, 1_000_000):
            table = pd.DataFrame(rng.normal(size=(count, 3)).round(5), columns=["x", "y", "z"])
            table["use"] = rng.choice(["Acker", "Wald"], count)
            table.to_csv(path, sep=";", decimal=",", index=False)
            found.append(measure(path))
            print("{:,} rows: {:.2f} s, {:.0f} MB, {:.1f} times pandas".format(count, *found[-1]))
    print("Time grows {:.1f} times, and memory {:.1f} times".format(*np.divide(*found[::-1])))


if __name__ == "__main__":
    run_parts(__doc__, {"rows": rows})
