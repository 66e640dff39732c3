"""The posterior of group effects beside a Vecchia field, for one draw, in NumPy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spartan_bayes.solvers.pooling import Pooling
from spartan_bayes.solvers.sparse.cholesky import SparseFamily

_NUMBERS_A_BATCH = 2**22
_FEWEST_A_BATCH = 8


@dataclass(frozen=True)
class GroupPosterior:
    """The effects have the precision M = P + Z' K^-1 Z, where K is that of the field and noise.

    Attributes:
        design: Z.
        regression: B, and `variances` the diagonal of D, as in `group_precision`.
        pooling: Of the rows, whose variances are `noise_var`. None if no two share a site.
        factor: Of M, which is one of `family`.
    """

    design: sparse.csr_array
    regression: sparse.csr_array
    variances: np.ndarray
    pooling: Pooling | None
    noise_var: np.ndarray
    family: SparseFamily
    factor: np.ndarray

    def solve_field(self, columns: np.ndarray) -> np.ndarray:
        """K^-1 columns."""
        means = columns if self.pooling is None else self.pooling.means(columns)
        return self._to_rows(self.regression @ means / self.variances[:, None], columns)

    def mean(self, columns: np.ndarray) -> np.ndarray:
        """(effects, columns): the posterior mean, were each column the data."""
        return self._solve(self.design.T @ self.solve_field(columns))

    def fluctuation(self, white: np.ndarray) -> np.ndarray:
        """Give white columns, (effects, columns), the posterior's covariance."""
        return self.family.solve_half(self.factor, white.T, True).T

    def draw(self, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean = self.mean(columns)
        return mean + self.fluctuation(rng.standard_normal(mean.shape))

    def root(self, probes: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Batches of one shape, of columns R with R R' = M^-1.

        That is exact if there are as many probes as effects, and otherwise true on average.
        """
        size = self.family.size
        batches, width = self._batches(min(probes, size))
        for batch in range(batches):
            if probes >= size:
                yield self.fluctuation(np.eye(size, width, -batch * width))
            else:
                yield self.fluctuation(_signs(rng, size, width)) / np.sqrt(batches * width)

    def lost_precision(self) -> np.ndarray:
        """By how much the effects lower each entry on the diagonal of K^-1, exactly."""
        lost = np.zeros(len(self.noise_var))
        for root in self.root(self.family.size, np.random.default_rng(0)):
            lost += _squares(self.solve_field(self.design @ root))
        return lost

    def kept_share(self, prior_root: sparse.csr_array, probes: int) -> np.ndarray:
        """An estimate of the share of each such entry that is left. P is prior_root prior_root'.

        A vector with covariance K^-1 splits into two uncorrelated parts, whose variances are the
        precision that is lost and that which is kept. Comparing them needs no subtraction, so the
        estimate is positive, and its relative error is at most about 2 / sqrt(probes).
        """
        rng, rows = np.random.default_rng(0), len(self.noise_var)
        kept, lost = np.zeros((2, rows))
        batches, width = self._batches(probes)
        for _ in range(batches):
            of_sites = _signs(rng, len(self.variances), width) / np.sqrt(self.variances)[:, None]
            noise = np.sqrt(self.noise_var)[:, None] * _signs(rng, rows, width)
            whole = self._to_rows(of_sites, noise)
            scores = self.design.T @ whole + prior_root @ _signs(rng, self.family.size, width)
            explained = self.solve_field(self.design @ self._solve(scores))
            kept += _squares(whole - explained)
            lost += _squares(explained)
        return kept / (kept + lost)

    def _to_rows(self, of_sets: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """S' B' of_sets + W columns."""
        of_means = self.regression.T @ of_sets
        return of_means if self.pooling is None else self.pooling.solved(of_means, columns)

    def _solve(self, scores: np.ndarray) -> np.ndarray:
        return self.family.solve(self.factor, scores.T).T

    def _batches(self, columns: int) -> tuple[int, int]:
        """How many equal batches of bounded memory hold so many columns, and their width."""
        widest = max(_NUMBERS_A_BATCH // max(self.design.shape), _FEWEST_A_BATCH)
        batches = -(-columns // widest)
        return batches, -(-columns // batches)


def root_of_prior(counts: Sequence[int], precisions: Sequence[np.ndarray]) -> sparse.csr_array:
    """A square root of P, which holds each of the precisions so many times on its diagonal."""
    blocks = []
    for count, precision in zip(counts, precisions, strict=True):
        sizes, axes = np.linalg.eigh(precision)
        blocks.append(sparse.kron(sparse.eye_array(count), axes * np.sqrt(sizes.clip(0)) @ axes.T))
    return sparse.csr_array(sparse.block_diag(blocks))


def _signs(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Random signs, with which a sum of squares varies less than with Gaussians."""
    return 2.0 * rng.integers(2, size=(rows, columns), dtype=bool) - 1


def _squares(columns: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", columns, columns)
