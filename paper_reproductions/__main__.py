"""Redraw the figures and tables of every paper."""

from importlib import import_module
from pathlib import Path

from paper_reproductions.common import parse, run_paper

PAPERS = sorted(path.stem for path in Path(__file__).parent.glob("*_[12][0-9][0-9][0-9].py"))

if __name__ == "__main__":
    options = parse(__doc__, "paper", PAPERS)
    for paper in options.only:
        run_paper(paper, import_module(f"paper_reproductions.{paper}").PARTS, options)
