"""Kriging in wide gaps, as `gap_layout` describes it, on the host."""

from typing import NamedTuple

import numpy as np

from spartan_bayes._threads import run_slices
from spartan_bayes.solvers.native import lapack
from spartan_bayes.solvers.vecchia.cliques import Cliques
from spartan_bayes.solvers.vecchia.gap_layout import GapLayout
from spartan_bayes.solvers.vecchia.set_matrices import SetMatrices

_PATCHES_A_TASK = 32
_TARGETS_AT_ONCE = 256
_MORE_NOISE = 100.0 ** np.arange(6)  # for the anchors, until their precision can be factorised


class Anchored(NamedTuple):
    """The data, and the posterior of the anchors."""

    values: np.ndarray  # the columns, and below them their means at the anchors
    noise_var: np.ndarray  # of both
    factor: np.ndarray  # of the anchors' precision


class _Block(NamedTuple):
    members: np.ndarray  # its neighbours, and then its own points
    own: int  # how many
    clique: np.ndarray  # the anchors among the members
    places: np.ndarray  # where those are


class GapKriging:
    """For targets in some patches. Which they are changes the work, but no result."""

    def __init__(self, layout: GapLayout, patches: np.ndarray) -> None:
        self._layout, self.patches = layout, patches
        around = layout.patches.around(patches)
        self._around = [members[members >= 0] for members in around]
        self._blocks: list[_Block] = []
        self._cliques = None
        if len(layout.anchors):
            self._blocks = list(map(self._block, layout.blocks))
            sets = np.vstack([layout.blocks, around]) - layout.count
            self._cliques = Cliques(sets, len(layout.anchors))

    def anchor(self, matrices: SetMatrices, noise_var: np.ndarray, columns: np.ndarray) -> Anchored:
        layout, cliques = self._layout, self._cliques
        values = np.pad(np.asarray(columns, np.float64), ((0, len(layout.anchors)), (0, 0)))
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

    def _block(self, members: np.ndarray) -> _Block:
        own = np.count_nonzero(members[-self._layout.patches.block_size :] >= 0)
        members = members[members >= 0]
        places = np.flatnonzero(members >= self._layout.count)
        places = places[np.argsort(members[places])]
        return _Block(members, int(own), members[places] - self._layout.count, places)

    def _information(
        self, cliques: Cliques, matrices: SetMatrices, noise_var: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The anchors' precision, and its product with their mean."""
        precision, score = np.zeros(cliques.count), np.zeros((cliques.family.size, values.shape[1]))
        for members, own, clique, places in self._blocks:
            lower = matrices.factor(members, noise_var[members]).lower
            # The last rows of the inverse factor whiten the block, given its neighbours.
            whitening = np.eye(own, len(members), len(members) - own)
            lapack.solve_rows(lower, whitening, transpose=True)
            of_anchors = whitening[:, places]
            cliques.add(precision, clique, of_anchors.T @ of_anchors)
            score[clique] -= of_anchors.T @ (whitening @ values[members])
        return precision, score


def _whitened(lower: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """L^-1 covariance L'^-1."""
    lapack.solve_rows(lower, covariance)
    covariance = np.ascontiguousarray(covariance.T)
    lapack.solve_rows(lower, covariance)
    return covariance
