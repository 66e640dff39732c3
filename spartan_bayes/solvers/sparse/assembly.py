"""Compiled loops that write a matrix into the panels of its factor, and their adjoints."""

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.sparse.fronts import Fronts


class Entries(NamedTuple):
    """`Terms`, with the places of their entries in a factor."""

    slots: np.ndarray
    values: np.ndarray
    owners: np.ndarray
    is_diagonal: np.ndarray


class Rows(NamedTuple):
    """A compressed sparse matrix whose columns ascend in the order of elimination."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    supernodes: np.ndarray  # of each entry's column

    @staticmethod
    def of(design: sparse.csr_array, rank: np.ndarray, fronts: Fronts) -> "Rows":
        parts = design.data.astype(float), rank[design.indices], design.indptr
        ordered = sparse.csr_array(parts, design.shape).sorted_indices()
        starts, columns = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)
        supernodes = np.repeat(np.arange(len(fronts.child)), np.diff(fronts.first))
        return Rows(starts, columns, ordered.data, supernodes[columns])


@compiled()
def add_entries(entries: Entries, coefficients: np.ndarray, panels: np.ndarray) -> None:
    for k in range(len(entries.slots)):
        value = entries.values[k] * coefficients[np.uintp(entries.owners[k])]
        panels[np.uintp(entries.slots[k])] += value


@compiled()
def add_traces(entries: Entries, panels: np.ndarray, traces: np.ndarray) -> None:
    """tr(Z T_k) for each term, where the panels hold the symmetric matrix Z."""
    for k in range(len(entries.slots)):
        product = entries.values[k] * panels[np.uintp(entries.slots[k])]
        traces[np.uintp(entries.owners[k])] += product if entries.is_diagonal[k] else 2 * product


@numba.njit(inline="always")
def _column(fronts: Fronts, node: int, column: int) -> tuple[int, int, int]:
    """A column's diagonal and its end in `fronts.rows`, and the offset from there to the panels."""
    start, end = fronts.row_start[node], fronts.row_start[node + 1]
    within = column - fronts.first[node]
    return start + within, end, fronts.panel_start[node] + within * (end - start) - start


@numba.njit(inline="always")
def _find(rows: np.ndarray, place: int, end: int, row: int) -> int:
    """The last place before `end` whose row is at most `row`. That at `place` must be."""
    last = min(place + row - rows[place], end - 1)  # right at once where rows are consecutive
    while rows[last] > row:
        middle = (place + last) // 2
        if rows[middle] >= row or middle == place:
            last = middle
        else:
            place = middle
    return last


@numba.njit(inline="always")
def _run(design: Rows, entry: int, stop: int) -> int:
    """How many entries to take at once: the rest, if like a basis they have consecutive columns."""
    is_consecutive = design.columns[stop - 1] - design.columns[entry] == stop - 1 - entry
    return stop - entry if is_consecutive else 1


@compiled()
def add_outer(fronts: Fronts, design: Rows, weights: np.ndarray, panels: np.ndarray) -> None:
    """Add design' diag(weights) design, which must lie within the pattern."""
    for row in range(len(weights)):
        stop = design.starts[row + 1]
        for j in range(design.starts[row], stop):
            place, end, offset = _column(fronts, design.supernodes[j], design.columns[j])
            weight, i = weights[row] * design.values[j], j
            while i < stop:
                place, run = (
                    _find(fronts.rows, place, end, design.columns[i]),
                    _run(design, i, stop),
                )
                slot, entry = np.uintp(offset + place), np.uintp(i)
                for k in range(np.uintp(run)):
                    panels[slot + k] += weight * design.values[entry + k]
                i += run


@compiled(fastmath={"reassoc"})
def quadratic_forms(fronts: Fronts, design: Rows, panels: np.ndarray) -> np.ndarray:
    """a' Z a for each row a, or NaN if that needs an entry outside the pattern."""
    forms = np.empty(len(design.starts) - 1)
    for row in range(len(forms)):
        stop, total = design.starts[row + 1], 0.0
        for j in range(design.starts[row], stop):
            place, end, offset = _column(fronts, design.supernodes[j], design.columns[j])
            own, below, i = panels[offset + place] * design.values[j], 0.0, j + 1
            while i < stop:
                place, run = (
                    _find(fronts.rows, place, end, design.columns[i]),
                    _run(design, i, stop),
                )
                last = place + run - 1
                is_stored = last < end and fronts.rows[last] == design.columns[i + run - 1]
                if not is_stored or fronts.rows[place] != design.columns[i]:
                    below = np.nan
                    break
                slot, entry = np.uintp(offset + place), np.uintp(i)
                for k in range(np.uintp(run)):
                    below += panels[slot + k] * design.values[entry + k]
                i += run
            total += design.values[j] * (own + 2 * below)
        forms[row] = total
    return forms
