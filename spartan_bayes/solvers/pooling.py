"""Rows that share a site, as one weighted mean a site and the contrasts within it.

The contrasts are free of the field and independent of the means, so the split loses nothing.
"""

import functools
from types import ModuleType
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._types import Array

A = TypeVar("A", np.ndarray, jax.Array)


class Repeats:
    """Which rows are at the same site. Sites are numbered as they first appear.

    Attributes:
        sites: The distinct ones, (sites, d).
        site_of: The site of each row.
        first_rows: The first row of each site.
    """

    def __init__(self, coords: np.ndarray) -> None:
        order = np.lexsort(coords.T)
        is_new = np.append(True, (coords[order[1:]] != coords[order[:-1]]).any(axis=1))
        first_of_row = np.empty(len(coords), np.intp)
        first_of_row[order] = order[is_new][np.cumsum(is_new) - 1]
        is_first = first_of_row == np.arange(len(coords))
        self.first_rows = np.flatnonzero(is_first)
        self.site_of = (np.cumsum(is_first) - 1)[first_of_row]
        self.sites = coords[self.first_rows]

    @functools.cached_property
    def totals(self) -> sparse.csc_array:
        """The matrix that adds up the rows of each site."""
        rows = len(self.site_of)
        entries = np.ones(rows), self.site_of, np.arange(rows + 1)
        return sparse.csc_array(entries, (len(self.sites), rows))

    @property
    def exist(self) -> bool:
        return len(self.sites) < len(self.site_of)


def repeated_pair(sites: np.ndarray, among: np.ndarray) -> tuple[int, int] | None:
    """The first two rows that share a site, if any do among the rows that `among` marks."""
    rows = np.flatnonzero(among)
    if not rows.size or not (repeats := Repeats(sites[rows])).exist:
        return None
    firsts = rows[repeats.first_rows[repeats.site_of]]
    again = np.argmax(firsts != rows)
    return int(firsts[again]), int(rows[again])


class Pooling(Generic[A]):
    """The split for one noise variance a row, in JAX or in NumPy, as that variance is.

    All is measured from each site's least noisy row, its lead, which may thus have no noise.

    Attributes:
        noise_var: Of each site's mean.
        shares: Each row's weight in the mean of its site.
    """

    def __init__(self, repeats: Repeats, noise_var: A) -> None:
        self._repeats, rows = repeats, np.arange(len(repeats.site_of))
        self._xp: ModuleType = jnp if isinstance(noise_var, jax.Array) else np
        self._site_of: Array = repeats.site_of
        self._count, xp = len(repeats.sites), self._xp
        noise_var = ranked = xp.broadcast_to(xp.asarray(noise_var, float), rows.shape)
        if xp is jnp:
            # The barrier keeps the compiler from working out sums over sites as constants, and
            # from rounding a variance in two ways before it is compared with itself.
            both = self._site_of, jax.lax.stop_gradient(noise_var)
            self._site_of, ranked = jax.lax.optimization_barrier(both)
        is_noisier = ranked > self._least(ranked)[self._site_of]
        self._leads: Array = self._least(xp.where(is_noisier, len(rows), rows))
        self._is_lead = self._leads[self._site_of] == rows
        self._is_singular = xp.any(~self._is_lead & (noise_var <= 0))
        floor = xp.finfo(noise_var.dtype).tiny ** 0.25
        self._other_var = xp.where(self._is_lead, 1.0, xp.maximum(noise_var, floor))
        self._weights = ~self._is_lead / self._other_var  # zero for the leads
        self._lead_var = noise_var[self._leads]
        self._total_weight: A = self._sum(self._weights)
        self._lead_share = 1 / (1 + self._lead_var * self._total_weight)
        self.noise_var: A = self._lead_var * self._lead_share
        self.shares: A = self._by_row(
            self._lead_share, self._weights * self.noise_var[self._site_of]
        )

    def means(self, columns: Array) -> A:
        """(sites, p), from columns of shape (rows, p)."""
        return self._sum(self.shares[:, None] * columns)

    def gram(self, log_det: Array, gram: Array, columns: Array) -> tuple[A, A]:
        """log det K and columns' K^-1 columns for the rows, from those for the means."""
        xp, (contrasts, scores) = self._xp, self._contrasts(columns)
        log_det = log_det + xp.log(self._other_var).sum() - xp.log(self._lead_share).sum()
        gram = gram + contrasts.T @ (self._weights[:, None] * contrasts)
        gram += scores.T @ ((self.noise_var * self._lead_share)[:, None] * scores)
        is_valid = xp.isfinite(log_det) & ~self._is_singular
        return xp.where(is_valid, log_det, xp.inf), xp.where(is_valid, gram, 0.0)

    def solved(self, of_means: Array, columns: Array) -> A:
        """K^-1 columns for the rows, from that for the means."""
        contrasts, scores = self._contrasts(columns)
        of_leads = -self._lead_share[:, None] * scores
        within = self._by_row(of_leads, self._weights[:, None] * contrasts)
        return within + self.shares[:, None] * of_means[self._site_of]

    def precision_diagonal(self, of_means: Array) -> A:
        """The diagonal of K^-1 for the rows, from that for the means."""
        of_leads = self._lead_share * self._total_weight
        within = self._by_row(of_leads, self._weights * (1 - self.shares))
        return within + self.shares**2 * of_means[self._site_of]

    def within_as_squares(self) -> tuple[A, A]:
        """x' K^-1 x, less that for the means, as a sum of scales times squared linear forms.

        Returns each row's coefficient in a form of its own and in two of its site's, (rows, 3),
        and the scales of those, (rows + 2 sites,). A dense block a site would grow as its square.
        """
        xp, total = self._xp, self._total_weight
        against_lead = self._by_row(-total, self._weights)
        forms = xp.stack([xp.ones_like(against_lead), self._weights, against_lead], axis=1)
        inverse = 1 / xp.where(total > 0, total, 1.0)
        return forms, xp.concatenate([self._weights, -inverse, self._lead_share * inverse])

    def white_of_means(self, white: Array) -> A:
        """The rows of standard normal columns that `scatter` leaves for the means."""
        return self._xp.asarray(white)[self._leads]

    def scatter(self, means: Array, white: Array) -> A:
        """Draws for the rows, about draws of their means."""
        xp, site_of = self._xp, self._site_of
        own = (~self._is_lead * xp.sqrt(self._other_var))[:, None] * white
        # Every offset from a lead holds the lead's noise; this square root adds it.
        common = self._lead_var / (1 + self._lead_share**-0.5)
        offsets = own + (common[:, None] * self._sum(self._weights[:, None] * own))[site_of]
        offsets *= ~self._is_lead[:, None]
        return (means - self.means(offsets))[site_of] + offsets

    def _contrasts(self, columns: Array) -> tuple[A, A]:
        """Each row less its site's mean, and each site's weighted sum of offsets from its lead."""
        offsets = columns - self._xp.asarray(columns)[self._leads[self._site_of]]
        scores = self._sum(self._weights[:, None] * offsets)
        return offsets - (self.noise_var[:, None] * scores)[self._site_of], scores

    def _by_row(self, of_leads: Array, of_others: Array) -> A:
        is_lead = self._is_lead.reshape(-1, *[1] * (of_others.ndim - 1))
        return self._xp.where(is_lead, of_leads[self._site_of], of_others)

    def _sum(self, values: Array) -> A:
        if self._xp is jnp:
            totals = self._xp.zeros((self._count, *values.shape[1:]), values.dtype)
            return totals.at[self._site_of].add(values)
        return self._repeats.totals @ values

    def _least(self, values: Array) -> Array:
        if self._xp is jnp:
            return jax.ops.segment_min(values, self._site_of, self._count)
        least = np.full(self._count, values.max())
        np.minimum.at(least, self._site_of, values)
        return least
