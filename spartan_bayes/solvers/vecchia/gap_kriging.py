"""Kriging in wide gaps, as `gap_layout` describes it, on the host."""

from typing import NamedTuple

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._threads import run_slices
from spartan_bayes.solvers.native import lapack
from spartan_bayes.solvers.native.fortran import trsm
from spartan_bayes.solvers.vecchia.cliques import Cliques, Triangle, add_clique
from spartan_bayes.solvers.vecchia.gap_layout import GapLayout
from spartan_bayes.solvers.vecchia.set_matrices import SetMatrices

_PATCHES_A_TASK = 32
_TARGETS_AT_ONCE, _NUMBERS_AT_ONCE = 256, 2**19
_MORE_NOISE = 100.0 ** np.arange(6)  # for the anchors, until their precision can be factorised


class Anchored(NamedTuple):
    """The data, and the posterior of the anchors."""

    values: np.ndarray  # the columns, and below them their means at the anchors
    noise_var: np.ndarray  # of both
    factor: np.ndarray  # of the anchors' precision


class GapKriging:
    """For targets in some patches. Which they are changes the work, but no result."""

    def __init__(self, layout: GapLayout, patches: np.ndarray) -> None:
        self._layout, self.patches = layout, patches
        around = layout.patches.around(patches)
        self._around = [members[members >= 0] for members in around]
        self._cliques = None
        if len(layout.anchors):
            sets = np.vstack([layout.blocks, around]) - layout.count
            self._cliques = Cliques(sets, len(layout.anchors))

    def anchor(self, matrices: SetMatrices, noise_var: np.ndarray, columns: np.ndarray) -> Anchored:
        layout, cliques = self._layout, self._cliques
        values = np.pad(
            np.ascontiguousarray(columns, np.float64), ((0, len(layout.anchors)), (0, 0))
        )
        noise = np.asarray(layout.noise(noise_var, matrices.least_noise))
        if cliques is None:
            return Anchored(values, noise, np.empty(0))
        for more in _MORE_NOISE:
            noisier = np.append(noise[: layout.count], more * noise[layout.count :])
            precision, score = self._information(cliques, matrices, noisier, values)
            factor, log_det = cliques.family.factorise(precision, 0.0)
            if np.isfinite(log_det):
                values[layout.count :] = cliques.family.solve(factor, score.T).T
                return Anchored(values, noisier, factor)
        raise ValueError(
            "The covariance is too near to singular for kriging across the gaps. Add noise, or "
            'use solver="exact".'
        )

    def fluctuation(self, anchored: Anchored, rng: np.random.Generator) -> np.ndarray:
        """A draw of the anchors, less their mean."""
        if self._cliques is None:
            return np.empty(0)
        family = self._cliques.family
        return family.solve_half(anchored.factor, rng.standard_normal(family.size), True)

    def krige(
        self,
        matrices: SetMatrices,
        anchored: Anchored,
        rows: list[np.ndarray],
        mean: np.ndarray,
        variance: np.ndarray | None = None,
    ) -> None:
        """Write the results for the targets, of which each patch has some `rows`."""
        count, known, cliques = self._layout.count, self._layout.known, self._cliques
        inverse = np.empty(0)
        if cliques is not None and variance is not None:
            inverse = cliques.inverse(anchored.factor)

        def krige_patch(members: np.ndarray, own: np.ndarray) -> None:
            lower, by_cubics = matrices.factor(members, anchored.noise_var[members])
            white = np.ascontiguousarray(anchored.values[members].T)
            lapack.solve_rows(lower, white)
            first = np.searchsorted(members, count)  # the anchors come last
            spread = np.empty((0, 0))
            if variance is None:
                lapack.solve_rows(lower, white, transpose=True)
            elif cliques is not None and first < len(members):
                spread = cliques.read(inverse, members[first:] - count)
                spread = _whitened(np.ascontiguousarray(lower[first:, first:]), spread)
            for start in range(0, len(own), _TARGETS_AT_ONCE):
                some = own[start : start + _TARGETS_AT_ONCE]
                cross = matrices.between((known + some).astype(np.int32), members, by_cubics)
                if variance is not None:
                    lapack.solve_rows(lower, cross)
                    left = matrices.variances[known + some] - np.vecdot(cross, cross)
                    left += np.vecdot(cross[:, first:] @ spread, cross[:, first:])
                    variance[some] = np.maximum(left, 0.0)
                mean[some] = cross @ white.T

        def krige_patches(part: slice) -> None:
            for members, own in zip(self._around[part], rows[part], strict=True):
                krige_patch(members, own)

        run_slices(krige_patches, len(rows), _PATCHES_A_TASK)

    def _information(
        self, cliques: Cliques, matrices: SetMatrices, noise_var: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The anchors' precision, and its product with their mean."""
        precision, score = np.zeros(cliques.count), np.zeros((cliques.family.size, values.shape[1]))
        blocks, own = self._layout.blocks, self._layout.patches.block_size
        lowers = np.empty((max(1, _NUMBERS_AT_ONCE // blocks.shape[1] ** 2), blocks.shape[1] ** 2))
        for start in range(0, len(blocks), len(lowers)):
            some = blocks[start : start + len(lowers)]
            matrices.factor_each(some, noise_var, lowers)
            _add_blocks(some, own, lowers, values, cliques.triangle, precision, score)
        return precision, score


def _whitened(lower: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """L^-1 covariance L'^-1."""
    lapack.solve_rows(lower, covariance)
    covariance = np.ascontiguousarray(covariance.T)
    lapack.solve_rows(lower, covariance)
    return covariance


@compiled()
def _add_blocks(
    blocks: np.ndarray,
    block_size: int,
    lowers: np.ndarray,
    values: np.ndarray,
    triangle: Triangle,
    precision: np.ndarray,
    score: np.ndarray,
) -> None:
    """Add what each block's own points, given their neighbours, say of the anchors in its set."""
    letters, sizes, one = (
        np.array([ord("L"), ord("U"), ord("N")], np.uint8),
        np.zeros(2, np.int32),
        np.ones(1),
    )
    left, upper, plain, order, width = letters[0:], letters[1:], letters[2:], sizes[0:], sizes[1:]
    first = len(values) - len(score)
    for at in range(len(blocks)):
        members = blocks[at][blocks[at] >= 0]
        order[0] = size = len(members)
        width[0] = own = int(np.count_nonzero(blocks[at, -block_size:] >= 0))
        # The last rows of the inverse factor whiten the block.
        whitening, lower = np.eye(own, size, size - own), lowers[at]
        trsm(
            left.ctypes, upper.ctypes, plain.ctypes, plain.ctypes, order.ctypes, width.ctypes,
            one.ctypes, lower.ctypes, order.ctypes, whitening.ctypes, order.ctypes,
        )  # fmt: skip
        places = np.flatnonzero(members >= first)
        places = places[np.argsort(members[places])]
        clique, of_anchors = members[places] - first, np.ascontiguousarray(whitening[:, places])
        add_clique(triangle, precision, clique, of_anchors.T @ of_anchors)
        pulled = of_anchors.T @ (whitening @ values[members])
        for i in range(len(clique)):
            for column in range(values.shape[1]):
                score[clique[i], column] -= pulled[i, column]
