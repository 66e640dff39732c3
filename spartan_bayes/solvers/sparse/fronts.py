"""Compiled loops of the multifrontal Cholesky factorisation (Liu 1992) and of its adjoint.

A supernode is a run of columns of the factor with the same rows below them. Its panel, those
rows by those columns, is stored by columns, so that BLAS can work on it in place.
"""

from typing import NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native.fortran import LETTERS, gemm, potrf, potri, symm, syrk, trmm, trsm

_compiled = compiled(fastmath={"reassoc", "contract"})


class Fronts(NamedTuple):
    """The structure of a factor. Children come before their parents."""

    first: np.ndarray  # (supernodes + 1,) first column
    row_start: np.ndarray  # (supernodes + 1,) offsets into `rows` and `in_parent`
    rows: np.ndarray  # the rows of each panel, its own columns first
    in_parent: np.ndarray  # where each row below the diagonal block is among the parent's rows
    panel_start: np.ndarray  # (supernodes + 1,) offsets into the factor
    child: np.ndarray  # first child, or -1
    sibling: np.ndarray  # next child of the same parent, or -1


@numba.njit(inline="always")
def _shape(fronts: Fronts, node: int) -> tuple[int, int]:
    height = fronts.row_start[node + 1] - fronts.row_start[node]
    return height, fronts.first[node + 1] - fronts.first[node]


@numba.njit(inline="always")
def _places(fronts: Fronts, node: int) -> np.ndarray:
    width = fronts.first[node + 1] - fronts.first[node]
    return fronts.in_parent[fronts.row_start[node] + width : fronts.row_start[node + 1]]


@_compiled
def factorise(fronts: Fronts, factor: np.ndarray) -> bool:
    """Overwrite a matrix, laid out as panels, with its factor. False if it is not positive."""
    letters, sizes = np.array(LETTERS, np.uint8), np.zeros(4, np.int32)
    numbers = np.array([1.0, -1.0])
    left, right, plain, turned = letters[0:], letters[1:], letters[2:], letters[3:]
    m, w, b, info, one, minus = sizes[0:], sizes[1:], sizes[2:], sizes[3:], numbers, numbers[1:]
    lower, nothing = left, np.empty(0)
    updates = [nothing for _ in fronts.child]
    for node in range(len(fronts.child)):
        height, width = _shape(fronts, node)
        below = height - width
        panel, update = factor[fronts.panel_start[node] :], np.zeros(below * below)
        child = fronts.child[node]
        while child >= 0:
            places, source = _places(fronts, child), updates[child]
            for j in range(len(places)):
                target, start = panel, places[j] * height
                if places[j] >= width:
                    target, start = update, (places[j] - width) * below - width
                for i in range(j, len(places)):
                    target[np.uintp(start + places[i])] += source[np.uintp(j * len(places) + i)]
            updates[child], child = nothing, fronts.sibling[child]
        m[0], w[0], b[0] = height, width, below
        potrf(lower.ctypes, w.ctypes, panel.ctypes, m.ctypes, info.ctypes)
        if info[0]:
            return False
        if below:
            under = panel[width:]
            # fmt: off
            trsm(right.ctypes, lower.ctypes, turned.ctypes, plain.ctypes, b.ctypes, w.ctypes,
                 one.ctypes, panel.ctypes, m.ctypes, under.ctypes, m.ctypes)
            syrk(lower.ctypes, plain.ctypes, b.ctypes, w.ctypes, minus.ctypes, under.ctypes,
                 m.ctypes, one.ctypes, update.ctypes, b.ctypes)
            # fmt: on
        updates[node] = update
    return True


@_compiled
def pull_back(fronts: Fronts, factor: np.ndarray, bar: np.ndarray, is_log_det: bool) -> None:
    """Overwrite the gradient of f in the factor with Z, the symmetric matrix with df = tr(Z dA).

    For f = log det A this is selected inversion: Z is the inverse, on the factor's pattern.
    `is_log_det` promises that f is a multiple of that, which makes a dense root four times cheaper.
    """
    letters, sizes = np.array(LETTERS, np.uint8), np.zeros(4, np.int32)
    numbers = np.array([1.0, 0.5, -2.0])
    left, right, plain, turned = letters[0:], letters[1:], letters[2:], letters[3:]
    m, w, b, one, half, minus_two = sizes, sizes[1:], sizes[2:], numbers, numbers[1:], numbers[2:]
    lower, info, nothing = left, sizes[3:], np.empty(0)
    corners = [nothing for _ in fronts.child]
    for node in range(len(fronts.child) - 1, -1, -1):
        height, width = _shape(fronts, node)
        below = height - width
        m[0], w[0], b[0] = height, width, below
        panel, z = factor[fronts.panel_start[node] :], bar[fronts.panel_start[node] :]
        under, z_under, corner = panel[width:], z[width:], corners[node]
        # fmt: off
        if below:
            symm(left.ctypes, lower.ctypes, b.ctypes, w.ctypes, minus_two.ctypes, corner.ctypes,
                 b.ctypes, under.ctypes, m.ctypes, one.ctypes, z_under.ctypes, m.ctypes)
            trsm(right.ctypes, lower.ctypes, plain.ctypes, plain.ctypes, b.ctypes, w.ctypes,
                 half.ctypes, panel.ctypes, m.ctypes, z_under.ctypes, m.ctypes)
            gemm(turned.ctypes, plain.ctypes, w.ctypes, w.ctypes, b.ctypes, minus_two.ctypes,
                 z_under.ctypes, m.ctypes, under.ctypes, m.ctypes, one.ctypes, z.ctypes, m.ctypes)
        if is_log_det and not below:
            multiple = z[0] * panel[0] / 2
            for i in range(width * width):
                z[i] = panel[i]
            potri(lower.ctypes, w.ctypes, z.ctypes, m.ctypes, info.ctypes)
            for i in range(width * width):
                z[i] *= multiple
        else:
            # The adjoint of a dense Cholesky factorisation (Murray 2016).
            trmm(left.ctypes, lower.ctypes, turned.ctypes, plain.ctypes, w.ctypes, w.ctypes,
                 half.ctypes, panel.ctypes, m.ctypes, z.ctypes, m.ctypes)
            for j in range(width):
                for i in range(j):
                    z[j * height + i] = z[i * height + j]
            trsm(left.ctypes, lower.ctypes, turned.ctypes, plain.ctypes, w.ctypes, w.ctypes,
                 one.ctypes, panel.ctypes, m.ctypes, z.ctypes, m.ctypes)
            trsm(right.ctypes, lower.ctypes, plain.ctypes, plain.ctypes, w.ctypes, w.ctypes,
                 one.ctypes, panel.ctypes, m.ctypes, z.ctypes, m.ctypes)
        # fmt: on
        child = fronts.child[node]
        while child >= 0:
            places = _places(fronts, child)
            target = np.empty(len(places) ** 2)
            for j in range(len(places)):
                source, start = z, places[j] * height
                if places[j] >= width:
                    source, start = corner, (places[j] - width) * below - width
                for i in range(j, len(places)):
                    target[np.uintp(j * len(places) + i)] = source[np.uintp(start + places[i])]
            corners[child], child = target, fronts.sibling[child]
        corners[node] = nothing


@_compiled
def solve(fronts: Fronts, factor: np.ndarray, vectors: np.ndarray, transposed: bool) -> None:
    """Overwrite each row of `vectors` with its product by the inverse factor, or its transpose."""
    count, work = len(fronts.child), np.empty(vectors.shape[1])
    for step in range(count):
        node = count - 1 - step if transposed else step
        height, width = _shape(fronts, node)
        rows, panel = np.uintp(fronts.row_start[node]), fronts.panel_start[node]
        end = np.uintp(height)  # unsigned indices spare numba's test for negative ones
        for k in range(len(vectors)):
            for i in range(end):
                work[i] = vectors[k, np.uintp(fronts.rows[rows + i])]
            if transposed:
                for j in range(width - 1, -1, -1):
                    column, total = np.uintp(panel + j * height), 0.0
                    for i in range(np.uintp(j + 1), end):
                        total += factor[column + i] * work[i]
                    work[j] = (work[j] - total) / factor[column + np.uintp(j)]
            else:
                for j in range(width):
                    column = np.uintp(panel + j * height)
                    work[j] = value = work[j] / factor[column + np.uintp(j)]
                    for i in range(np.uintp(j + 1), end):
                        work[i] -= factor[column + i] * value
            for i in range(np.uintp(width) if transposed else end):
                vectors[k, np.uintp(fronts.rows[rows + i])] = work[i]


@_compiled
def subtract_outer(fronts: Fronts, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Subtract left' right from `out`, on the pattern of the factor."""
    work = np.empty(left.shape[1])
    for node in range(len(fronts.child)):
        height, width = _shape(fronts, node)
        for k in range(len(left)):
            for i in range(height):
                work[i] = left[k, fronts.rows[fronts.row_start[node] + i]]
            for j in range(width):
                column = np.uintp(fronts.panel_start[node] + j * height)
                value = right[k, fronts.first[node] + j]
                for i in range(np.uintp(j), np.uintp(height)):
                    out[column + i] -= work[i] * value
