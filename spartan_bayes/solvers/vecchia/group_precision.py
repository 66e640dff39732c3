"""Z' K^-1 Z and Z' K^-1 columns, for sparse loadings Z and the Vecchia approximation to K.

K^-1 is W + S' B' D^-1 B S. W acts on the contrasts within sites, S takes each site's mean, B takes
a site less its regression on its neighbours, and D holds the variances of those residuals. All are
sparse, with patterns that do not depend on the parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._types import Array
from spartan_bayes.solvers.pooling import Pooling, Repeats
from spartan_bayes.solvers.sparse.product import Pattern, Product, Rearranged, times_columns
from spartan_bayes.solvers.vecchia.rows import Rows


class GroupPrecision:
    """What the data add to the precision of the effects on which `design` loads the rows.

    Attributes:
        regression: The pattern of B.
        squares: The patterns of the parts of Z' K^-1 Z, each a lower triangle.
    """

    def __init__(self, design: sparse.csr_array, repeats: Repeats, sets: np.ndarray) -> None:
        sites, site_of = len(repeats.sites), repeats.site_of
        # An empty place in a set has a weight of zero, so any site may stand in it.
        self.regression = Pattern.of_table(np.where(sets < 0, sets[:, -1:], sets), sites)
        self._at_sites = design[repeats.first_rows]
        # W ignores what a site's rows share, so groups that never split a site cost nothing more.
        self._offsets = design - self._at_sites[site_of]
        self._splits_sites = self._offsets.nnz > 0
        of_means = Pattern.of(self._at_sites)
        self.squares: list[Pattern] = []
        if self._splits_sites:
            self._loads = design.data
            pool = Rearranged.transposed(Pattern.of_table(site_of[:, None], sites))
            self._pool = Product.of(pool, Pattern.of(design))
            of_means, offsets = self._pool.pattern, Pattern.of(self._offsets)
            rows = len(site_of)
            table = np.column_stack([np.arange(rows), rows + site_of, rows + sites + site_of])
            forms = Rearranged.transposed(Pattern.of_table(table, rows + 2 * sites))
            self._contrast = Product.of(forms, offsets)
            self._within = Product.square(self._contrast.pattern)
            self._from_rows = Rearranged.transposed(offsets)
            self.squares.append(self._within.pattern)
        self._regress = Product.of(Rearranged.unchanged(self.regression), of_means)
        self._between = Product.square(self._regress.pattern)
        self.squares.append(self._between.pattern)

    def __call__(
        self, pooling: Pooling, rows: Rows, columns: Array
    ) -> tuple[list[jax.Array], jax.Array]:
        """The values on `squares`, and Z' K^-1 columns. `rows` is for the columns' site means."""
        squares, precisions = [], 1 / rows.variances
        of_means: Array = self._at_sites.data
        scores = jnp.zeros(())
        if self._splits_sites:
            of_means = self._pool(pooling.shares, self._loads)
            forms, scales = pooling.within_as_squares()
            contrasts = self._contrast(forms.ravel(), self._offsets.data)
            squares.append(self._within(contrasts, contrasts, scales))
            within = pooling.solved(jnp.zeros_like(rows.residuals), columns)
            scores = times_columns(self._from_rows, self._offsets.data, within)
        residuals = self._regress(regression_values(rows.weights), of_means)
        squares.append(self._between(residuals, residuals, precisions))
        scaled = rows.residuals * precisions[:, None]
        return squares, scores + times_columns(self._between.left, residuals, scaled)


def regression_values(weights: Array) -> Array:
    """The values of B, from each site's weights on its neighbours."""
    xp = jnp if isinstance(weights, jax.Array) else np
    return xp.concatenate([-weights, xp.ones((len(weights), 1))], axis=1).ravel()
