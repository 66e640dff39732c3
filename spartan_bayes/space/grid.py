"""Regular grids, and recognising sites that lie on one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_count
from spartan_bayes.space.sites import as_floats, as_sites

_ROUNDING = 0.1  # how far from its line a rounded coordinate may lie, in steps
_NOISE = 1e-3  # coordinates this close, in steps, are two spellings of one line

Shape: TypeAlias = (
    int | np.integer | Sequence[int | np.integer] | np.ndarray
)  # a lone count is a line


@dataclass(frozen=True, init=False)
class Grid:
    """A regular grid. Axis i is coordinate i, so `values[i, j]` lies at `(x[i], y[j])`.

    Args:
        shape: The number of nodes along each axis.
        spacing: The positive step, for all axes or for each.
        origin: The coordinates of the first node, which is the centre of its cell.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(self, shape: Shape, spacing: ArrayLike = 1.0, origin: ArrayLike = 0.0) -> None:
        given = list(shape) if np.ndim(shape) else [shape]  # type: ignore[arg-type]
        if not given:
            raise ValueError("shape needs one count for each axis, such as (64, 32); got none.")
        counts = [check_count("Each entry of shape", count) for count in given]
        steps = _per_axis("spacing", spacing, len(counts))
        if min(steps) <= 0:
            raise ValueError(
                f"spacing must be positive; got {spacing!r}. For a descending axis, start at its "
                "lowest coordinate and flip the values."
            )
        object.__setattr__(self, "shape", tuple(counts))
        object.__setattr__(self, "spacing", steps)
        object.__setattr__(self, "origin", _per_axis("origin", origin, len(counts)))

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The ascending coordinates along each axis."""
        return tuple(
            start + step * np.arange(count)
            for count, step, start in zip(self.shape, self.spacing, self.origin, strict=True)
        )

    @property
    def points(self) -> np.ndarray:
        """All nodes, of shape (size, dim), in the order of `values.ravel()`."""
        mesh = np.meshgrid(*self.axes, indexing="ij", copy=False)
        return np.stack(mesh, axis=-1).reshape(self.size, self.dim)


Places: TypeAlias = ArrayLike | Grid  # an array holds one point a row


def _per_axis(argument: str, value: ArrayLike, dim: int) -> tuple[float, ...]:
    numbers = as_floats(value, argument)
    if numbers.shape not in ((), (dim,)) or not np.isfinite(numbers).all():
        raise ValueError(
            f"{argument} must be one finite number, or one for each of the {dim} axes; "
            f"got {value!r}."
        )
    return tuple(np.broadcast_to(numbers, dim).tolist())


def as_points(where: Places, argument: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """The sites of a Grid or of an array of points, and the shape that values there take."""
    if isinstance(where, Grid):
        return where.points, where.shape
    sites = as_sites(where, argument)
    return sites, (len(sites),)


def covering_grid(sites: np.ndarray, cells: int = 10_000, padding: float = 0.03) -> Grid:
    """A grid of about `cells` square cells over the sites' bounding box.

    Each side moves out by `padding` times the box's extent. An axis along which the sites spread
    by less than one cell gets a single node.
    """
    low, high = sites.min(axis=0), sites.max(axis=0)
    extent = (high - low) * (1 + 2 * padding)
    step, spread = 1.0, extent > 0
    while spread.any():
        step = float(np.exp((np.log(extent[spread]).sum() - np.log(cells)) / spread.sum()))
        if extent[spread].min() >= step * (1 - 1e-9):
            break
        spread &= extent >= step * (1 - 1e-9)
    shape = np.where(spread, np.ceil(extent / step - 1e-9) + 1, 1).astype(int)
    return Grid(shape, step, (low + high - step * (shape - 1)) / 2)


def find_grid(sites: np.ndarray, least_fill: float = 0.01) -> tuple[Grid, np.ndarray]:
    """The regular grid that the sites lie on, and each site's flat cell index in it.

    Cells may be empty or hold several sites, and coordinates may be rounded by up to a tenth of
    a step. Any whole numbers lie on some grid, so `least_fill` of the cells must hold a site.

    Raises:
        ValueError: If the sites are no grid, saying why.
    """
    if len(sites) == 0:
        raise ValueError("The sites are not on a regular grid: there are none.")
    most_cells = len(sites) / least_fill
    lines = [_find_lines(column, axis, most_cells) for axis, column in enumerate(sites.T)]
    origin, steps, indices = zip(*lines, strict=True)
    fallback = min((step for step in steps if step > 0), default=1.0)
    shape = [int(index.max()) + 1 for index in indices]
    grid = Grid(shape, [step or fallback for step in steps], origin)
    if grid.size > most_cells:
        raise ValueError(
            f"The sites are not on a regular grid: the coarsest one through them has "
            f"{' x '.join(map(str, shape))} cells, and {len(sites)} sites fill under "
            f"{100 * least_fill:g}% of it."
        )
    return grid, np.asarray(np.ravel_multi_index(indices, shape))


def _find_lines(column: np.ndarray, axis: int, most: float) -> tuple[float, float, np.ndarray]:
    """The first line, the step (0 for a single line) and each site's line, along one axis."""
    values, inverse = np.unique(column, return_inverse=True)
    if values[-1] - values[0] <= 8 * np.spacing(np.abs(values).max()):
        return float(values[0]), 0.0, np.zeros(len(column), dtype=np.intp)
    gaps = np.diff(values)
    ranked = np.unique(gaps)
    # The least gap that is a step is the least of all, or the first above a cloud of noise.
    candidates = [ranked[0], *ranked[1:][ranked[:-1] < _NOISE * ranked[1:]]]
    # Where no two lines are adjacent the step divides the least gap; rounding is then ruled out.
    for parts, tolerance in ((1, _ROUNDING), *((parts, _NOISE) for parts in range(2, 6))):
        for least in candidates:
            if (values[-1] - values[0]) * parts / least > most:
                continue
            index = _count_steps(gaps, least, parts)
            step, start = np.polyfit(index, values - values[0], 1)
            if np.abs(values - values[0] - start - step * index).max() > tolerance * step:
                continue
            exact_step = (values[-1] - values[0]) / index[-1]
            if np.abs(values - values[0] - exact_step * index).max() <= 1e-9 * step:
                step, start = exact_step, 0.0
            return float(values[0] + start), float(step), index[inverse]
    raise ValueError(
        f"The sites are not on a regular grid: coordinate {axis} takes {len(values)} values whose "
        f"gaps, from {ranked[0]:.6g} to {ranked[-1]:.6g}, are not multiples of a common step."
    )


def _count_steps(gaps: np.ndarray, least: float, parts: int) -> np.ndarray:
    """Number the lines. Short gaps go first, to sharpen the step before it divides long ones."""
    step, reach = least / parts, 1.4 * least
    while True:
        known = (gaps >= least) & (gaps <= reach)
        step = gaps[known].sum() / np.rint(gaps[known] / step).sum()
        if reach >= gaps.max():
            return np.concatenate([[0], np.cumsum(np.rint(gaps / step))]).astype(np.intp)
        reach *= 2
