"""The wide gaps among some sites and around them, and the anchor points that span those."""

import functools
from typing import NamedTuple

import numpy as np

from spartan_bayes.space.neighbors import OrderedSearch, OrderedSites, max_min_order

SITES_A_GAP = 13  # a gap is wide if an empty ball in it would elsewhere hold this many sites
# In radii of that ball: the least spacing of anchors, and how far from one a gap's shore can be.
_FINEST, _TO_SHORE = 0.7, 1.6
_NARROW, _WELL_OUTSIDE = 0.4, 1.5  # likewise, the radius of a narrow gap, and the start of a margin
_GRADE = 0.25  # the spacing of anchors, as a share of their distance from the sites
_MARGIN = 0.25  # of the bounding box, on each side
_SPARSER_OUTSIDE = 1.4
_CANDIDATES_A_SITE, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 3, 2**13, 2**19
_MOST_IN_A_VOLUME = 1024  # there, most anchors are linked to most others


class _Candidates(NamedTuple):
    coords: np.ndarray
    framed: np.ndarray
    gaps: np.ndarray  # the distance to the nearest site
    is_inside: np.ndarray  # the sites' bounding box


class Gaps:
    """All of it is fixed by the sites and their search frame.

    Args:
        most: The limit on the number of anchors.
        has_margin: Whether they also span a margin about the sites' bounding box.
    """

    def __init__(self, ordered: OrderedSites, most: int, has_margin: bool) -> None:
        self._ordered, self._sphere = ordered, _sphere_through(ordered.sites)
        self._dim = ordered.sites.shape[1] - (self._sphere is not None)
        self._most = most if self._dim < 3 else min(most, _MOST_IN_A_VOLUME)
        self._margin = _MARGIN if has_margin else 0.0
        self._low, self._high = ordered.sites.min(axis=0), ordered.sites.max(axis=0)
        # A little more, so that on a grid no distance ties with it.
        self._radius = 1.01 * ordered.typical_radius(SITES_A_GAP - 1) or np.inf

    @property
    def anchors(self) -> np.ndarray:
        """Points in the gaps, the closer together the nearer to a shore."""
        return self._anchors.coords

    def contain(self, points: np.ndarray, narrow: bool) -> np.ndarray:
        """Whether each point is in a wide gap, on its shore, or well outside the sites.

        With `narrow`, one missing cell of a grid is gap enough.
        """
        framed = self._ordered.frame(points)
        is_deep = self._ordered.gaps(framed) > self._radius * (_NARROW if narrow else 1.0)
        inner = self._anchors.framed[self._anchors.is_inside]
        return is_deep | (_distances(framed, inner) < _TO_SHORE * self._radius)

    def are_outside(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is so far from the bounding box that it needs a margin's anchors."""
        frame = self._ordered.frame
        beyond = frame(points) - frame(np.clip(points, self._low, self._high))
        return np.linalg.norm(beyond, axis=1) > _WELL_OUTSIDE * self._radius

    @functools.cached_property
    def _anchors(self) -> _Candidates:
        candidates = self._candidates()
        if not len(candidates.gaps):
            return candidates
        order, spacing = max_min_order(candidates.framed, candidates.gaps, 4 * self._most)
        wanted = np.maximum(_FINEST * self._radius, _GRADE * candidates.gaps[order])
        wanted *= np.where(candidates.is_inside[order], 1.0, _SPARSER_OUTSIDE)
        chosen = order[spacing > wanted][: self._most]
        return _Candidates(*(part[chosen] for part in candidates))

    def _candidates(self) -> _Candidates:
        sites, radius = self._ordered.sites, self._radius
        count = max(_CANDIDATES_A_SITE * len(sites), _FEWEST_CANDIDATES)
        count = min(int(count * (1 + 2 * self._margin) ** 2), _MOST_CANDIDATES)
        shares = _even_sequence(count, sites.shape[1]) * (1 + 2 * self._margin) - self._margin
        low, high = self._low, self._high
        coords = low + shares * (high - low)
        if self._sphere is not None:
            centre, size = self._sphere
            coords = centre + size * _unit_rows(coords - centre)
        framed = self._ordered.frame(coords)
        gaps = self._ordered.gaps(framed)
        is_inside = ((low <= coords) & (coords <= high)).all(axis=1)
        # Far from a shore anchors are sparse, so the start of the sequence is choice enough.
        coarseness = (_GRADE * gaps / (_FINEST * radius)) ** self._dim
        is_needed = np.arange(count) * coarseness < 4 * count
        is_deep = is_needed & (gaps > radius)
        shallow = np.flatnonzero(~is_deep & is_needed & (gaps > _FINEST * radius))
        is_beside = _distances(framed[shallow], framed[is_deep & is_inside]) < radius
        kept = np.append(np.flatnonzero(is_deep), shallow[is_beside])
        return _Candidates(coords[kept], framed[kept], gaps[kept], is_inside[kept])


def _distances(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each query to the nearest of the points."""
    if not len(points):
        return np.full(len(queries), np.inf)
    nearest = OrderedSearch(points).nearest(queries, 1)[:, 0]
    return np.linalg.norm(queries - points[nearest], axis=1)


def _even_sequence(count: int, dim: int) -> np.ndarray:
    """Points in the unit cube, of which every first so many are evenly spread."""
    ratio = 2.0  # becomes the golden ratio of this dimension
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dim + 1)) % 1


def _unit_rows(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def _sphere_through(sites: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Its centre and radius, if the sites lie on one."""
    if sites.shape[1] != 3 or len(sites) < 10:
        return None
    size = np.ptp(sites, axis=0).max() or 1.0
    scaled = np.column_stack([2 * sites / size, np.ones(len(sites))])
    fitted, misfit, *_ = np.linalg.lstsq(scaled, ((sites / size) ** 2).sum(axis=1))
    if not (misfit.size and misfit[0] < 1e-16 * len(sites)):
        return None
    centre = size * fitted[:3]
    return centre, float(np.linalg.norm(sites[0] - centre))
