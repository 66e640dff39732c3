"""Whether the covariates alone tell successes from failures, so that no estimate is finite.

That is a linear programme (Konis 2007). It is solved on a few rows, to which those that
contradict its answer are added, so its cost hardly grows with the data.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from spartan_bayes._checks import listing
from spartan_bayes.model.formula.design import Design

_ROWS_A_ROUND, _MOST_ROUNDS, _MOST_TERMS_TO_SEARCH = 300, 50, 20
_SLACK = 1e-6


class Separation(NamedTuple):
    """`rows` are the table's rows whose outcomes the `terms` give without error."""

    is_complete: bool
    terms: list[str]
    rows: np.ndarray

    def describe(self, label: str) -> str:
        if not self.terms:
            return f"Every trial of {label} has the same outcome."
        where = "every row" if self.is_complete else f"row {listing(self.rows)}"
        kind = "complete" if self.is_complete else "quasi-complete"
        return (
            f"The outcome {label} follows without error from {listing(self.terms)} in {where} "
            f"({kind} separation)."
        )


def find_separation(design: Design, sizes: np.ndarray) -> Separation | None:
    y = design.response
    rows = np.concatenate([np.flatnonzero(y > 0), np.flatnonzero(y < sizes)])
    signs = np.where(np.arange(len(rows)) < np.count_nonzero(y), 1.0, -1.0)

    def margins(without: list[str], is_complete: bool) -> np.ndarray | None:
        is_kept = np.ones(design.matrix.shape[1], bool)
        for label in without:
            is_kept[design.term_slices[label]] = False
        if not is_kept.any():
            return None
        basis = np.linalg.qr(design.matrix[:, is_kept])[0] * np.sqrt(len(y))
        return _margins(signs[:, None] * basis[rows], is_complete)

    if (found := margins([], False)) is None:
        return None
    is_complete = margins([], True) is not None
    needless: list[str] = []
    terms = [label for label, columns in design.term_columns.items() if columns]
    for label in terms[::-1][:_MOST_TERMS_TO_SEARCH]:
        if (fewer := margins([*needless, label], is_complete)) is not None:
            needless, found = [*needless, label], fewer
    terms = [label for label in terms if label not in needless]
    return Separation(is_complete, terms, design.rows[np.unique(rows[found > 10 * _SLACK])])


def _margins(signed: np.ndarray, is_complete: bool) -> np.ndarray | None:
    """Those of a direction that puts no row on the wrong side, and all or some on the right."""
    count, width = signed.shape
    gain = np.append(np.zeros(width), 1.0) if is_complete else np.append(signed.mean(axis=0), 0.0)
    bounds = [(-1.0, 1.0)] * width + [(0.0, float(is_complete))]
    chosen = np.unique(np.linspace(0, count - 1, _ROWS_A_ROUND).astype(int))
    for _ in range(_MOST_ROUNDS):
        limits = np.column_stack([-signed[chosen], np.ones(len(chosen))])
        best = linprog(-gain, limits, np.zeros(len(chosen)), bounds=bounds)
        if not best.success or -best.fun < _SLACK:
            return None
        margins = signed @ best.x[:-1]
        wrong = np.flatnonzero(margins < best.x[-1] - _SLACK / 2)
        if not wrong.size:
            return margins
        chosen = np.union1d(chosen, wrong[np.argsort(margins[wrong])[:_ROWS_A_ROUND]])
    return None
