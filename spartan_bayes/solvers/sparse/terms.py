"""Symmetric sparse matrices that are linear in some coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Terms(NamedTuple):
    """The sum over k of coefficients[k] T_k, as a list of the entries in one triangle."""

    size: int
    coefficients: int  # how many
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    owners: np.ndarray  # which coefficient multiplies each entry

    @staticmethod
    def of(matrices: Sequence[sparse.sparray]) -> "Terms":
        """One coefficient for each symmetric matrix."""
        lower = [sparse.tril(matrix).tocoo() for matrix in matrices]
        for part in lower:
            part.eliminate_zeros()
        return Terms(
            matrices[0].shape[0],
            len(lower),
            np.concatenate([part.row for part in lower]),
            np.concatenate([part.col for part in lower]),
            np.concatenate([part.data for part in lower], dtype=float),
            np.repeat(np.arange(len(lower), dtype=np.int32), [part.nnz for part in lower]),
        )

    @staticmethod
    def tiled(count: int, width: int) -> "Terms":
        """A square repeated along the diagonal. Its entries, row by row, are the coefficients."""
        rows, columns = (ends.astype(np.int32) for ends in np.tril_indices(width))
        starts = width * np.arange(count, dtype=np.int32)[:, None]
        return Terms(
            count * width,
            width**2,
            (starts + rows).ravel(),
            (starts + columns).ravel(),
            np.ones(count * len(rows)),
            np.tile(rows * width + columns, count),
        )

    @staticmethod
    def block_diagonal(blocks: Sequence["Terms"]) -> "Terms":
        """The coefficients of the blocks follow each other too."""
        total = Terms(0, 0, *(np.zeros(0, kind) for kind in (np.int32, np.int32, float, np.int32)))
        for block in blocks:
            total = Terms(
                total.size + block.size,
                total.coefficients + block.coefficients,
                np.append(total.rows, total.size + block.rows),
                np.append(total.columns, total.size + block.columns),
                np.append(total.values, block.values),
                np.append(total.owners, total.coefficients + block.owners),
            )
        return total

    def kron(self, inner: "Terms") -> "Terms":
        """The Kronecker product. Its coefficients are the outer product of the two, row by row."""
        is_off = inner.rows != inner.columns
        mirrored = (
            inner.columns[is_off],
            inner.rows[is_off],
            inner.values[is_off],
            inner.owners[is_off],
        )
        whole = tuple(map(np.append, inner[2:], mirrored))
        parts = []
        for own, entries in (
            (self.rows == self.columns, inner[2:]),
            (self.rows != self.columns, whole),
        ):
            rows, columns, values, owners = (each[own, None] for each in self[2:])
            parts.append(
                [
                    (rows * inner.size + entries[0]).astype(np.int32).ravel(),
                    (columns * inner.size + entries[1]).astype(np.int32).ravel(),
                    (values * entries[2]).ravel(),
                    (owners * inner.coefficients + entries[3]).astype(np.int32).ravel(),
                ]
            )
        sizes = self.size * inner.size, self.coefficients * inner.coefficients
        return Terms(*sizes, *map(np.append, *parts))

    def pattern(self, design: sparse.csr_array) -> sparse.csr_array:
        """Which entries can be nonzero once design' W design is added, and the diagonal."""
        is_entry = np.ones(len(self.rows), bool)
        half = sparse.csr_array((is_entry, (self.rows, self.columns)), (self.size, self.size))
        loads = design.astype(bool)
        diagonal = sparse.eye_array(self.size, dtype=bool)
        return sparse.csr_array(half + half.T + loads.T @ loads + diagonal)
