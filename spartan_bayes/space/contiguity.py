"""Which polygons are neighbours, when their borders were not drawn with the same points."""

import math
from collections.abc import Sequence

import numpy as np
import shapely

from spartan_bayes._checks import listing, warn

# Fractions of the smaller area's width, so that degrees and metres are judged alike.
_GAP_ALONG_A_BORDER = 1e-3
_GAP_AT_A_POINT = 1e-6
_FINEST_TOLERANCE = 1e-8
# Two outlines form a border if they run together for this many times their distance.
_LEAST_RUN = 10


def neighbour_pairs(shapes: np.ndarray, contiguity: str, tolerance: float) -> np.ndarray:
    """Each pair of neighbours once, as positions; shape (edges, 2)."""
    pairs = _pairs_within(shapes, tolerance)
    return pairs if contiguity == "queen" else pairs[_share_a_border(shapes[pairs], tolerance)]


def warn_of_hairlines(
    shapes: np.ndarray, labels: Sequence[object], edges: np.ndarray, contiguity: str
) -> None:
    """Name the pairs that a flaw of drawing parts or joins, and a tolerance that mends them."""
    widths = _widths(shapes)
    near = _pairs_within(shapes, _GAP_ALONG_A_BORDER * widths)
    apart = near[~np.isin(near @ [len(shapes), 1], edges @ [len(shapes), 1])]
    parted = apart[_are_parted_by_a_hair(shapes[apart], widths[apart].min(axis=1), contiguity)]
    joined = edges[:0]
    if contiguity == "rook":
        joined = edges[_overlap_at_a_corner(shapes[edges], widths[edges].min(axis=1))]
    if not len(parted) + len(joined):
        return

    def named(pairs: np.ndarray) -> str:
        return listing((f"({labels[first]!r}, {labels[second]!r})" for first, second in pairs), 3)

    faults = []
    if len(parted):
        faults.append(
            f"Only a hairline gap keeps these areas from being neighbours: {named(parted)}."
        )
    if len(joined):
        faults.append(f"Only a tiny overlap at a corner makes these neighbours: {named(joined)}.")
    tolerance = _mending_tolerance(shapes[parted], shapes[joined], contiguity)
    warn(
        f"{' '.join(faults)} If that is a flaw of the drawing, give Graph.from_polygons's option "
        f"tolerance={tolerance:g}, which is in the units of the coordinates. If it is real, "
        "give tolerance=0."
    )


def warn_of_wide_tolerance(shapes: np.ndarray, tolerance: float) -> None:
    width = np.median(_widths(shapes))
    if tolerance > width / 2:
        warn(
            f"tolerance={tolerance:g} is large beside a typical area, which is {width:.3g} wide, "
            "so it may join areas across others. It is in the units of the coordinates, which "
            "are degrees for longitude and latitude."
        )


def _widths(shapes: np.ndarray) -> np.ndarray:
    return np.sqrt(shapely.area(shapes))


def _pairs_within(shapes: np.ndarray, distance: float | np.ndarray) -> np.ndarray:
    tree = shapely.STRtree(shapes)
    if np.any(distance):
        found = tree.query(shapes, predicate="dwithin", distance=distance).T
    else:
        found = tree.query(shapes, predicate="intersects").T
    return found[found[:, 0] < found[:, 1]]


def _share_a_border(couples: np.ndarray, tolerance: float) -> np.ndarray:
    """`couples` holds two polygons a row."""
    if tolerance == 0:
        return shapely.length(shapely.intersection(*couples.T)) > 0
    shared = shapely.relate_pattern(*couples.T, "****1****")
    rest = np.flatnonzero(~shared)
    shared[rest] = _run_together(couples[rest], np.full(len(rest), tolerance), 2)
    return shared


def _run_together(couples: np.ndarray, reach: np.ndarray, least_run: float) -> np.ndarray:
    """Whether two polygons, each grown by `reach`, meet along `least_run` times that length."""
    bounds = shapely.bounds(couples)
    common_box = bounds[..., 2:].min(axis=1) - bounds[..., :2].max(axis=1)
    rows = np.flatnonzero(np.hypot(*common_box.T) > least_run * reach)

    def contact(margin: np.ndarray) -> np.ndarray:
        grown = [shapely.buffer(side, margin, quad_segs=2) for side in couples[rows].T]
        return shapely.length(shapely.intersection(*grown)) / 2

    # At a corner of any angle the contact grows in proportion to the margin, so this is zero.
    run = np.zeros(len(couples))
    run[rows] = 2 * contact(reach[rows]) - contact(2 * reach[rows])
    return run > least_run * reach


def _are_parted_by_a_hair(couples: np.ndarray, widths: np.ndarray, contiguity: str) -> np.ndarray:
    wide, fine = _GAP_ALONG_A_BORDER * widths, _GAP_AT_A_POINT * widths
    gaps = shapely.distance(*couples.T)
    is_hair = gaps < fine
    if contiguity == "rook":
        is_hair[is_hair] = _run_together(couples[is_hair], fine[is_hair], _LEAST_RUN)
    rest = ~is_hair & (gaps < wide)
    is_hair[rest] = _run_together(couples[rest], wide[rest] / 2, 2 * _LEAST_RUN)
    return is_hair


def _overlap_at_a_corner(couples: np.ndarray, widths: np.ndarray) -> np.ndarray:
    overlap = shapely.relate_pattern(*couples.T, "2***0****")
    outline = shapely.length(shapely.intersection(*couples[overlap].T))
    overlap[overlap] = outline < 4 * _GAP_AT_A_POINT * widths[overlap]
    return overlap


def _mending_tolerance(parted: np.ndarray, joined: np.ndarray, contiguity: str) -> float:
    """The least round number that mends most pairs."""
    widths = _widths(np.vstack([parted, joined])).min(axis=1)
    least = max(shapely.distance(*parted.T).max(initial=0), _FINEST_TOLERANCE * widths.max())
    powers = range(
        math.floor(math.log10(least)), math.ceil(math.log10(_GAP_ALONG_A_BORDER * widths.max())) + 1
    )
    choices = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    choices = [choice for choice in choices if choice > least]
    if contiguity == "queen":
        return choices[0]
    left = []
    for choice in choices:
        left.append(
            np.sum(~_share_a_border(parted, choice)) + _share_a_border(joined, choice).sum()
        )
        if not left[-1]:
            break
    return choices[int(np.argmin(left))]
