"""Which points are conditioned on which, for kriging in wide gaps.

A target in a gap learns little from its nearest data, which all lie on one shore. So the gaps get
anchors, fixed by the data alone. Anchors and data make one Vecchia approximation, in which data
depend on anchors too. That gives the anchors a sparse posterior precision, in which every datum
near a shore counts. A target is then kriged from the data and anchors about its patch, and from no
other target. Where scales mix or noise is large, near points screen far ones badly, so sets have
about ten times the usual neighbours. A whole block or patch shares one, which keeps that cheap.

An anchor has the weights and the time of its nearest site, so it is the kind of value that the
data tell of. Points are numbered in one sequence: the data, the anchors, the targets.
"""

import functools
from typing import NamedTuple

import numpy as np

from spartan_bayes._types import Array, Real
from spartan_bayes.solvers.covariance import Covariance, Points, array_module
from spartan_bayes.space.gaps import Gaps
from spartan_bayes.space.neighbors import NEAREST, OrderedSites
from spartan_bayes.space.patches import Patches

# A set's places, for each of the solver's neighbours. Time grows as their square.
_PLACES, _PLACES_FOR_MANY_SCALES, _PLACES_FOR_MANY_SITES = 10, 13, 7
_MANY_SITES, _MOST_PLACES = 30_000, 720
_SITES_AN_ANCHOR = 2
# Anchors are hypothetical observations. A little noise keeps a smooth kernel from extrapolating
# their small errors.
_ANCHOR_NOISE = 0.01
_ANCHOR_JITTERS = 100.0


class Placed(NamedTuple):
    """Some targets, by patch."""

    patches: np.ndarray  # the numbers of those that have a target
    rows: list[np.ndarray]  # of each one's targets


class Sizes(NamedTuple):
    """What sets the sizes of a layout, besides the sites."""

    neighbors: int
    most_anchors: int
    has_many_scales: bool


class GapLayout:
    """The anchors of some sites, and the sets of both. Each part is found on first use."""

    def __init__(self, ordered: OrderedSites, sizes: Sizes, has_margin: bool) -> None:
        neighbors, most_anchors, has_many_scales = sizes
        self._ordered, self.count = ordered, len(ordered.sites)
        self._has_many_scales = has_many_scales
        places = _PLACES_FOR_MANY_SITES if self.count > _MANY_SITES else _PLACES
        places = _PLACES_FOR_MANY_SCALES if has_many_scales else places
        self._size = max(min(places * neighbors, _MOST_PLACES), 2 * neighbors)
        self.gaps = Gaps(ordered, min(most_anchors, -(-self.count // _SITES_AN_ANCHOR)), has_margin)

    @functools.cached_property
    def anchors(self) -> np.ndarray:
        """There are none if one set holds all the data."""
        return self.gaps.anchors if self.count > self._size else self._ordered.sites[:0]

    @property
    def known(self) -> int:
        """The number of the first target."""
        return self.count + len(self.anchors)

    @functools.cached_property
    def patches(self) -> Patches:
        return Patches(
            self._ordered.frame(np.vstack([self._ordered.sites, self.anchors])), self._size
        )

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """The sets of the joint approximation that have an anchor."""
        return self.patches.blocks(self.count)

    def serves(self, targets: np.ndarray) -> np.ndarray:
        """Whether each one is in a gap. With many scales the nearest data fail in any gap."""
        return self.gaps.contain(targets, narrow=self._has_many_scales)

    def place(self, targets: np.ndarray) -> Placed:
        found = self.patches.locate(self._ordered.frame(targets))
        order = np.argsort(found, kind="stable")
        patches, starts = np.unique(found[order], return_index=True)
        return Placed(patches, np.split(order, starts[1:]))

    def at_anchors(self, covariance: Covariance) -> Points:
        sites = covariance.at_sites(self._ordered.sites)
        return sites.take(self._anchor_sites)._replace(coords=self.anchors)

    def noise(self, noise_var: Array, jitter: Real) -> Array:
        """The noise variances of the data and the anchors."""
        xp = array_module(noise_var, jitter)
        of_anchors = xp.maximum(_ANCHOR_NOISE * xp.min(noise_var), _ANCHOR_JITTERS * jitter)
        return xp.append(xp.maximum(noise_var, jitter), xp.full(len(self.anchors), of_anchors))

    @functools.cached_property
    def _anchor_sites(self) -> np.ndarray:
        return self._ordered.nearest(self._ordered.frame(self.anchors), 1, NEAREST)[:, 0]
