"""What the scripts share: their options, and how figures and tables are written."""

import argparse
import io
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

RESULTS = Path(__file__).parent / "results"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spartan-bayes"


@dataclass(frozen=True)
class Run:
    """The options of one run of one paper's script."""

    out: Path
    quick: bool
    cache: Path

    def figure(self, name: str, figure: Figure) -> None:
        """Write `name`.png with a small palette, which keeps the repository light."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=40 if self.quick else 90)
        plt.close(figure)
        image = Image.open(buffer).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE)
        image.save(self.out / f"{name}.png", optimize=True)

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Print a table and write `name`.csv. The index is not kept."""
        print(table.to_string(index=False, float_format="{:.6g}".format), flush=True)
        table.to_csv(self.out / f"{name}.csv", index=False, float_format="%.8g")


Parts = Mapping[str, Callable[[Run], None]]


def parser(description: str | None, noun: str, names: list[str]) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("only", nargs="*", metavar=noun, help=f"default: {' '.join(names)}")
    options.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    options.add_argument("--out", type=Path, help="folder for the results; --quick needs one")
    options.add_argument("--cache", type=Path, default=CACHE, help="folder for downloaded data")
    return options


def parse(description: str | None, noun: str, names: list[str]) -> argparse.Namespace:
    command = parser(description, noun, names)
    options = command.parse_args()
    if unknown := [name for name in options.only if name not in names]:
        command.error(f"no {noun} {unknown[0]!r}; choose from {', '.join(names)}")
    if options.quick and options.out is None:
        command.error("--quick needs --out, so that it does not replace the full results")
    options.only = options.only or names
    return options


def run_paper(paper: str, parts: Parts, options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("Agg")
    plt.rcParams.update({"figure.constrained_layout.use": True, "legend.frameon": False})
    run = Run((options.out or RESULTS) / paper, options.quick, options.cache)
    run.out.mkdir(parents=True, exist_ok=True)
    for name, part in parts.items():
        start = time.perf_counter()
        part(run)
        print(f"{paper} {name}: {time.perf_counter() - start:.1f} s, in {run.out}", flush=True)


def main(file: str, description: str | None, parts: Parts) -> None:
    """The command line of one paper's script."""
    options = parse(description, "part", list(parts))
    run_paper(Path(file).stem, {name: parts[name] for name in options.only}, options)
