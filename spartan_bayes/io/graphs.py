"""A graph from a file: lists of neighbours, a table of edges, or polygons."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, warn
from spartan_bayes.io.columns import as_numbers, find_column
from spartan_bayes.io.neighbour_lists import NeighbourLists, read_neighbour_lists
from spartan_bayes.io.rasters import RASTER_SUFFIXES
from spartan_bayes.io.sources import read_file, split_layer
from spartan_bayes.io.types import FilePath
from spartan_bayes.io.vectors import VECTOR_SUFFIXES, is_geo_frame
from spartan_bayes.space.graph import Graph, as_ids, match_labels

Labels = Iterable[Hashable]


def read_graph(
    path: FilePath,
    ids: Labels | str | None = None,
    *,
    symmetrize: bool = False,
    tolerance: float | None = None,
) -> Graph:
    """Read a GAL, GWT or INLA file, a table of edges, or a file of polygons.

    The text formats are known by their content. A table has the columns from, to and perhaps
    weight. The third column of a GWT file, which usually holds distances, is not used.

    Args:
        path: The file. Text may be compressed with gzip.
        ids: The labels of all the areas, by default the file's own. INLA numbers its areas by
            position, so they then stand for its first area, its second, and so on. For polygons,
            the name of a column will do.
        symmetrize: Average the two directions of each edge, as nearest neighbours need.
        tolerance: For polygons, as in `Graph.from_polygons`.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file; got {type(path).__name__}.")
    return as_graph(read_neighbours(path), path, ids, symmetrize=symmetrize, tolerance=tolerance)


def read_neighbours(path: FilePath) -> NeighbourLists | pd.DataFrame:
    """Lists, a table of edges, or a GeoDataFrame."""
    file, layer = split_layer(path)
    is_text = layer is None and file.suffix.lower() not in (*VECTOR_SUFFIXES, *RASTER_SUFFIXES)
    if is_text and (lists := read_neighbour_lists(file)):
        return lists
    table = read_file(path)
    if not is_geo_frame(table) and not (isinstance(table, pd.DataFrame) and 1 < table.shape[1] < 4):
        raise ValueError(
            f"{path} must hold polygons, or the columns from, to and perhaps weight, or be a GAL, "
            "GWT or INLA file, whose first line gives the number of areas."
        )
    return table


def as_graph(
    content: NeighbourLists | pd.DataFrame,
    path: FilePath,
    ids: Labels | str | None,
    *,
    symmetrize: bool,
    tolerance: float | None,
) -> Graph:
    if isinstance(content, pd.DataFrame) and is_geo_frame(content):
        if symmetrize:
            warn(f"symmetrize=True has no effect, because {path} holds polygons.")
        if isinstance(ids, str):
            ids = content[find_column(content, ids, f"For {path}, ids")]
        return Graph.from_polygons(content, ids, tolerance=tolerance)
    if tolerance is not None:
        warn(f"tolerance={tolerance!r} has no effect, because {path} holds no polygons.")
    if isinstance(content, NeighbourLists):
        return _from_lists(content, Path(path), ids, symmetrize)
    weights = as_numbers(content.iloc[:, 2], f"in {path}") if content.shape[1] == 3 else None
    return Graph.from_edges(content.iloc[:, :2], ids, weights=weights, symmetrize=symmetrize)


def own_labels(lists: NeighbourLists) -> pd.Index:
    """Whole numbers if they are all written as such, and otherwise text, as in a table."""
    texts = list(lists.neighbours)
    is_whole = all(text.isdecimal() and len(text) < 16 and str(int(text)) == text for text in texts)
    return pd.Index([int(text) for text in texts] if is_whole else texts)


def _from_lists(
    lists: NeighbourLists, path: Path, ids: Labels | str | None, symmetrize: bool
) -> Graph:
    own = own_labels(lists)
    position = {label: at for at, label in enumerate(lists.neighbours)}
    # An area that is its own neighbour, as under kernel weights, changes no Markov field.
    arrows = {
        (position[label], position[other])
        for label, near in lists.neighbours.items()
        for other in near
        if other != label
    }
    ends = np.array(sorted(arrows), dtype=int).reshape(-1, 2)
    is_mutual = np.array([(second, first) in arrows for first, second in ends.tolist()], bool)
    # A file without any mutual pair lists each edge once.
    weights = np.where(is_mutual | ~is_mutual.any(), 1.0, 0.5)
    if (weights < 1).any() and not symmetrize:
        first, second = own[ends[~is_mutual][0]].tolist()
        raise ValueError(
            f"In {path}, {first!r} has the neighbour {second!r} but not the reverse, as happens "
            "with nearest neighbours. Correct the file, or pass symmetrize=True to give such "
            "pairs half the weight."
        )
    if ids is not None:
        index = as_ids(ids)
        return Graph(index, _positions(lists, index, path)[ends], weights)
    if len(own) < lists.size:
        warn(
            f"{path} announces {lists.size:,} areas but names only {len(own):,}. To keep those "
            "without neighbours, list all the areas in ids."
        )
    return Graph(own, ends, weights)


def _positions(lists: NeighbourLists, ids: pd.Index, path: Path) -> np.ndarray:
    """Where each of the file's areas is in `ids`."""
    own = own_labels(lists)
    found = match_labels(ids, own)
    if not lists.is_positional and (found >= 0).all():
        return found
    if not lists.is_numbered:
        raise ValueError(
            f"{path} names {listing(map(repr, own[found < 0].tolist()))}, which ids lacks. "
            "Add those labels to ids."
        )
    if len(ids) != lists.size:
        raise ValueError(
            f"{path} numbers {lists.size:,} areas by position, but ids has {len(ids):,} labels. "
            "Give one for each, in the file's order."
        )
    return np.arange(lists.size)
