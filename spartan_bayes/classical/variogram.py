"""The empirical semivariogram."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_count, listing, warn
from spartan_bayes.classical.pairs import pair_differences, rounding_slack
from spartan_bayes.classical.samples import as_sample, check_number
from spartan_bayes.space.grid import Places
from spartan_bayes.space.sites import as_floats, diameter

DEFAULT_BINS = 15


def empirical_variogram(
    coords: Places,
    values: ArrayLike,
    bins: ArrayLike = DEFAULT_BINS,
    *,
    angle: ArrayLike | None = None,
    tolerance: float = 22.5,
    dip: float = 0.0,
    robust: bool = False,
) -> pd.DataFrame:
    """Half the mean squared difference of the pairs of sites in each bin of distance.

    The pairs are never held at once. On a regular grid, gaps allowed, they are summed by FFT.

    Args:
        coords: Sites of shape (n, d), or a `Grid`.
        values: One value a site. Missing ones are left out, with a warning.
        bins: Increasing edges. A bin is closed on the right, and a first edge of 0 takes in
            repeated sites. A whole number gives that many equal bins up to a third of the sites'
            diameter.
        angle: For a directional variogram, degrees anticlockwise from the x axis: one or several.
        tolerance: The largest angle between a pair and the direction, in degrees.
        dip: In three dimensions, degrees from the x-y plane up to the direction.
        robust: Use Cressie and Hawkins's estimator, which resists outliers.

    Returns:
        One row a bin: `pairs`, their mean `distance`, `gamma`, the edges `lower` and `upper`, and
        `angle` if given. A bin without pairs has no row, and a warning names it.
    """
    sites, numbers, _ = as_sample(coords, values, least=2)
    edges = bin_edges(bins, sites)
    angles = None if angle is None else np.atleast_1d(as_floats(angle, "angle"))
    if angles is None and dip != 0:
        raise ValueError("dip tilts a direction, so it needs an angle too, such as angle=0.")
    directions = None if angles is None else _unit_vectors(angles, dip, sites.shape[1])
    if not 0 < check_number("tolerance", tolerance) <= 90:
        raise ValueError(f"tolerance must be above 0 and at most 90 degrees; got {tolerance}.")
    table = binned_variogram(sites, numbers, edges, directions, tolerance, robust)
    if angles is not None:
        table["angle"] = np.repeat(angles, len(edges) - 1)
    empty = table[table["pairs"] == 0]
    if len(empty):
        names = [
            f"({row.lower:g}, {row.upper:g}]" + ("" if angles is None else f" at {row.angle:g} deg")
            for row in empty.itertuples()
        ]
        warn(f"No pair falls in bin {listing(names)}; left out. Wider bins would fill them.")
    return table[table["pairs"] > 0].reset_index(drop=True)


def bin_edges(bins: ArrayLike, sites: np.ndarray, cutoff: float | None = None) -> np.ndarray:
    if np.ndim(bins) == 0:
        count = check_count("bins, when it is not a list of edges,", bins)
        return np.linspace(0, default_cutoff(sites) if cutoff is None else cutoff, count + 1)
    edges = as_floats(bins, "bins")
    ordered = edges.ndim == 1 and len(edges) >= 2 and edges[0] >= 0 and np.all(np.diff(edges) > 0)
    if not ordered or not np.isfinite(edges[-1]):
        raise ValueError(
            "bins must be two or more finite, increasing edges from 0 or above, such as "
            f"[0, 100, 200]; got {listing(edges.ravel(), 8)}."
        )
    return edges


def default_cutoff(sites: np.ndarray) -> float:
    cutoff = diameter(sites) / 3
    if cutoff == 0:
        raise ValueError("All rows of coords are the same site, so there are no distances to use.")
    return cutoff


def binned_variogram(
    sites: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    directions: np.ndarray | None = None,
    tolerance: float = 90.0,
    robust: bool = False,
) -> pd.DataFrame:
    """A row for each direction and bin, the empty ones included."""
    bins = len(edges) - 1
    sums = np.zeros((1 if directions is None else len(directions), 3, bins))
    slack = rounding_slack(sites, edges[-1])
    power, directional = 0.5 if robust else 2, directions is not None
    for distance, count, total, lag in pair_differences(
        sites, values, edges[-1], power, directional
    ):
        slot = bin_numbers(distance, edges, slack)
        slots = [slot]
        if directions is not None and lag is not None:
            least_projection = distance * np.cos(np.radians(tolerance)) - slack
            slots = [np.where(np.abs(lag @ n) >= least_projection, slot, 0) for n in directions]
        for running, chosen in zip(sums, slots, strict=True):
            for row, weights in zip(running, (count, count * distance, total), strict=True):
                row += np.bincount(chosen, weights, bins + 1)[1:]
    pairs, distances, totals = sums.transpose(1, 0, 2).reshape(3, -1)
    if not pairs.any():
        raise ValueError(
            f"No pair of sites is between {edges[0]:g} and {edges[-1]:g} apart"
            f"{' in that direction' if directional else ''}; the sites span {diameter(sites):g}. "
            "Give bins or a cutoff in the units of coords."
        )
    divisor = np.maximum(pairs, 1)
    gamma = totals / divisor / 2
    if robust:
        gamma = (totals / divisor) ** 4 / (0.457 + 0.494 / divisor) / 2
    return pd.DataFrame(
        {
            "pairs": pairs.astype(np.int64),
            "distance": distances / divisor,
            "gamma": gamma,
            "lower": np.tile(edges[:-1], len(sums)),
            "upper": np.tile(edges[1:], len(sums)),
        }
    )


def bin_numbers(distance: np.ndarray, edges: np.ndarray, slack: float) -> np.ndarray:
    """Bins counted from 1, and 0 below the first edge, for distances up to the last edge."""
    lower = edges[:-1] + slack
    lower[0] = lower[0] if edges[0] > 0 else -1.0
    return np.searchsorted(lower, distance)


def _unit_vectors(angles: np.ndarray, dip: float, dim: int) -> np.ndarray:
    if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
        raise ValueError(f"angle must be a finite number of degrees, or a list; got {angles}.")
    if dim < 2 or (check_number("dip", dip) != 0 and dim < 3):
        raise ValueError(
            f"An angle needs two coordinates and a dip needs three; coords has {dim}. Leave it out."
        )
    turn, tilt = np.radians(angles), np.radians(dip)
    vectors = np.zeros((len(angles), max(dim, 3)))
    vectors[:, 0], vectors[:, 1] = np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt)
    vectors[:, 2] = np.sin(tilt)
    return vectors[:, :dim]
