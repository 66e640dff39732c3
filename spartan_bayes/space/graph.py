"""Areas and their neighbours."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Protocol, Self, TypeAlias, Union, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spartan_bayes._checks import check_choice, listing, require, suggestion
from spartan_bayes.space.sites import as_floats

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from shapely import Geometry


class SpatialWeights(Protocol):
    """A `Graph` or a `W` of libpysal."""

    @property
    def sparse(self) -> sparse.sparray | sparse.spmatrix: ...


Labels: TypeAlias = Iterable[Hashable]
LabelPairs: TypeAlias = pd.DataFrame | Iterable[Labels]
Polygons: TypeAlias = Union["GeoDataFrame", "GeoSeries", Sequence["Geometry"], np.ndarray]
# A mapping gives each label's neighbours, as labels or as a mapping from those to weights.
Adjacency: TypeAlias = (
    ArrayLike
    | sparse.sparray
    | sparse.spmatrix
    | pd.DataFrame
    | SpatialWeights
    | Mapping[Hashable, Collection[Hashable]]
)


class Graph:
    """An undirected graph of labelled areas, with positive weights on its edges.

    Build one with `from_edges`, `from_adjacency` or `from_polygons`. The constructor takes the
    attributes of another graph, and rebuilds it.

    Attributes:
        ids: The labels, as a pandas index. Nodes are in this order.
        pairs: Each edge once, as two positions in `ids`; shape (edges, 2).
        weights: One weight an edge.
        polygons: A GeoSeries indexed by `ids`, or None.
    """

    def __init__(
        self,
        ids: Labels,
        pairs: ArrayLike,
        weights: ArrayLike | None = None,
        polygons: Polygons | None = None,
    ) -> None:
        self.ids = as_ids(ids)
        ends = np.asarray(pairs).reshape(-1, 2)
        if ends.size and (ends.dtype.kind not in "iu" or ends.min() < 0 or ends.max() >= len(self)):
            raise ValueError(
                f"pairs must hold positions from 0 to {len(self) - 1}. "
                "For pairs of labels, use Graph.from_edges."
            )
        self.pairs, self.weights = _merge_edges(self.ids, ends.astype(np.int64), weights)
        self.pairs.flags.writeable = self.weights.flags.writeable = False
        self.polygons = None if polygons is None else _as_polygons(polygons, self.ids)

    @classmethod
    def from_edges(
        cls,
        pairs: LabelPairs,
        ids: Labels | None = None,
        *,
        weights: ArrayLike | str | None = None,
        symmetrize: bool = False,
    ) -> Self:
        """Build a graph from pairs of labels.

        Args:
            pairs: Shape (edges, 2). An edge may be listed once or in both directions.
            ids: All the labels, in the order wanted. By default, the sorted labels of `pairs`;
                give `ids` if some areas have no neighbour.
            weights: One weight a pair, or the name of a column of `pairs`. Zero means no edge.
            symmetrize: Average the weights of an edge whose directions disagree.
        """
        table = _edge_table(pairs)
        if isinstance(weights, str):
            if weights not in table:
                raise ValueError(
                    f"weights={weights!r} is not a column of pairs." + suggestion(weights, table)
                )
            weights, table = table[weights], table.drop(columns=weights)
        if table.shape[1] != 2:
            raise ValueError(
                f"pairs must have two columns of labels, one row an edge; got shape {table.shape}. "
                "Pass weights with weights=, and a matrix to Graph.from_adjacency."
            )
        if table.isna().any(axis=None):
            rows = np.flatnonzero(table.isna().any(axis=1))
            raise ValueError(f"pairs has a missing label in row {listing(rows)}. Drop those rows.")
        labels = pd.Index(pd.concat([table.iloc[:, 0], table.iloc[:, 1]]).to_numpy())
        index = as_ids(_sorted(labels.unique()) if ids is None else ids)
        ends = match_labels(index, labels)
        if (ends < 0).any():
            raise ValueError(
                f"pairs names {_quoted(labels[ends < 0].unique())}, which ids lacks. "
                "Add those labels to ids, or drop their edges."
            )
        return cls(index, *_merge_edges(index, ends.reshape(2, -1).T, weights, symmetrize))

    @classmethod
    def from_adjacency(
        cls, matrix: Adjacency, ids: Labels | None = None, *, symmetrize: bool = False
    ) -> Self:
        """Build a graph from a symmetric matrix of weights.

        Args:
            matrix: A dense or sparse matrix, a labelled DataFrame, a libpysal `Graph` or `W`, or
                a mapping from each label to its neighbours.
            ids: One label a row. By default the matrix's own labels, or else 0, 1, ...
            symmetrize: Replace an asymmetric W, such as row-standardised or nearest-neighbour
                weights, by (W + W') / 2.
        """
        entries, own_ids = _as_matrix(matrix)
        index = as_ids(own_ids if ids is None else ids)
        if len(index) != entries.shape[0]:
            raise ValueError(
                f"ids has {len(index)} labels but matrix has {entries.shape[0]} rows. "
                "Give one label a row."
            )
        # An absent reverse entry is a weight of zero, which must disagree with the forward one.
        both = sparse.coo_array(entries + 1j * (entries != 0).T)
        ends = np.column_stack([both.row, both.col])
        return cls(index, *_merge_edges(index, ends, both.data.real, symmetrize))

    @classmethod
    def from_polygons(
        cls,
        polygons: Polygons,
        ids: Labels | str | None = None,
        *,
        contiguity: str = "queen",
        tolerance: float | None = None,
    ) -> Self:
        """Build a graph of the polygons that touch, and keep them for maps.

        Args:
            polygons: A GeoDataFrame, a GeoSeries or a sequence of shapely polygons.
            ids: One label a polygon, or the name of a column. By default, the index.
            contiguity: "queen" joins polygons that share a point; "rook" asks for a border.
            tolerance: Outlines this close count as touching. It is in the units of the
                coordinates. By default they must touch exactly, and a hairline gap gives a
                warning that names a tolerance; 0 gives no warning.
        """
        check_choice("contiguity", contiguity, ("queen", "rook"))
        if tolerance is not None and not _is_distance(tolerance):
            raise ValueError(f"tolerance must be a finite number, 0 or more; got {tolerance!r}.")
        shapely = require("shapely", "geo", "A graph from polygons")
        from spartan_bayes.space import contiguity as touching

        if isinstance(ids, str):
            columns = list(getattr(polygons, "columns", []))
            if ids not in columns:
                raise ValueError(
                    f"ids={ids!r} is not a column of polygons." + suggestion(ids, columns)
                )
            ids = cast("GeoDataFrame", polygons)[ids]
        elif ids is None and isinstance(polygons, pd.DataFrame | pd.Series):
            ids = polygons.index
        index = as_ids(range(len(polygons)) if ids is None else ids)
        outlines = _as_polygons(polygons, index)
        shapes = shapely.make_valid(outlines.to_numpy())
        ends = touching.neighbour_pairs(shapes, contiguity, float(tolerance or 0))
        if tolerance is None:
            touching.warn_of_hairlines(shapes, index.tolist(), ends, contiguity)
        else:
            touching.warn_of_wide_tolerance(shapes, tolerance)
        return cls(index, ends, polygons=outlines)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        sizes = np.bincount(self.components)
        return (
            f"Graph(nodes={len(self)}, edges={len(self.pairs)}, components={len(sizes)}, "
            f"islands={np.sum(sizes == 1)})"
        )

    @property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric matrix of weights, W."""
        upper = sparse.csr_array((self.weights, tuple(self.pairs.T)), shape=(len(self),) * 2)
        return upper + upper.T

    @property
    def laplacian(self) -> sparse.csr_array:
        """D - W, where the diagonal matrix D holds the row sums of W."""
        adjacency = self.adjacency
        return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)

    @cached_property
    def components(self) -> np.ndarray:
        """The connected component of each node, numbered from 0."""
        return connected_components(self.adjacency, directed=False)[1]

    def positions(self, labels: Labels, *, argument: str = "labels") -> np.ndarray:
        """The position in `ids` of each label.

        A number matches its text, as 1001 does "01001", where that is unambiguous.

        Args:
            labels: Labels of nodes.
            argument: What to call them in an error.
        """
        wanted = pd.Index(labels, tupleize_cols=False)
        found = match_labels(self.ids, wanted)
        rows = np.flatnonzero(found < 0)
        if rows.size:
            hint = suggestion(wanted[rows[0]], self.ids) if self.ids.dtype.kind == "O" else ""
            raise ValueError(
                f"{argument} has {_quoted(wanted[rows].unique())} (row {listing(rows)}), which the "
                f"graph lacks; its labels are {_quoted(self.ids, 3)}.{hint} Correct the label, or "
                "build the graph with ids= that include it, as an area without neighbours needs."
            )
        return found


def _is_distance(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf


def _quoted(labels: pd.Index, limit: int = 5) -> str:
    return listing(map(repr, labels.tolist()), limit)


def _sorted(labels: pd.Index) -> pd.Index:
    try:
        return labels.sort_values()
    except TypeError:
        return labels[np.argsort(labels.astype(str))]


def as_ids(ids: Labels) -> pd.Index:
    if not pd.api.types.is_list_like(ids) or getattr(ids, "ndim", 1) != 1:
        raise ValueError(f"ids must be a sequence with one label a node; got {ids!r}.")
    index = pd.Index(list(ids), tupleize_cols=False)
    if len(index) == 0:
        raise ValueError("A graph needs at least one node. Give some pairs, or ids.")
    if index.hasnans:
        rows = np.flatnonzero(index.isna())
        raise ValueError(f"ids is missing in row {listing(rows)}. Give every node a label.")
    if not index.is_unique:
        raise ValueError(
            f"ids repeats {_quoted(index[index.duplicated()].unique())}. "
            "Give each node one label of its own."
        )
    return index


def match_labels(ids: pd.Index, labels: pd.Index) -> np.ndarray:
    """Positions in `ids`, or -1. One file's reader may see text where another's sees numbers."""
    labels = pd.Index(labels.to_numpy(), tupleize_cols=False)
    found = ids.get_indexer(labels)
    is_number = pd.api.types.is_numeric_dtype
    if (found < 0).any() and is_number(ids) != is_number(labels):
        numbers = pd.Index(pd.to_numeric(ids.to_numpy(), errors="coerce"))
        usable = np.flatnonzero(numbers.notna() & ~numbers.duplicated(keep=False))
        again = numbers[usable].get_indexer(pd.to_numeric(labels.to_numpy(), errors="coerce"))
        found = np.where(found < 0, np.append(usable, -1)[again], found)
    return found


def _edge_table(pairs: LabelPairs) -> pd.DataFrame:
    if isinstance(pairs, pd.DataFrame):
        return pairs
    if not pd.api.types.is_list_like(pairs) or isinstance(pairs, Mapping):
        raise ValueError(
            f"pairs must be a table or a list of pairs of labels; got a {type(pairs).__name__}. "
            "Read a file with read_table, and pass a mapping to Graph.from_adjacency."
        )
    rows = np.asarray(pairs) if hasattr(pairs, "__array__") else list(pairs)
    return pd.DataFrame(rows) if len(rows) else pd.DataFrame(np.empty((0, 2), dtype=int))


def _as_matrix(matrix: Adjacency) -> tuple[sparse.csr_array, Labels]:
    """The weights, and the labels that came with them."""
    ids = None
    if isinstance(matrix, Mapping):
        ids = as_ids(list(matrix))
        rows = np.repeat(np.arange(len(ids)), [len(near) for near in matrix.values()])
        named = pd.Index([label for near in matrix.values() for label in near], tupleize_cols=False)
        columns = match_labels(ids, named)
        if (columns < 0).any():
            raise ValueError(
                f"matrix lists {_quoted(named[columns < 0].unique())} as a neighbour but not as a "
                "key. Give every node its list of neighbours."
            )
        values = [
            near[label] if isinstance(near, Mapping) else 1.0
            for near in matrix.values()
            for label in near
        ]
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(ids),) * 2)
    elif isinstance(matrix, pd.DataFrame):
        is_indexed = not isinstance(matrix.index, pd.RangeIndex)
        ids = matrix.index if is_indexed else matrix.columns
        if is_indexed and not isinstance(matrix.columns, pd.RangeIndex):
            columns = match_labels(as_ids(matrix.columns), ids)
            if (columns < 0).any():
                raise ValueError(
                    f"matrix has a row but no column for {_quoted(ids[columns < 0])}. "
                    "Label its rows and its columns alike."
                )
            matrix = matrix.iloc[:, columns] if len(ids) == matrix.shape[1] else matrix
    elif hasattr(matrix, "unique_ids") or hasattr(matrix, "id_order"):  # libpysal
        ids = getattr(matrix, "unique_ids" if hasattr(matrix, "unique_ids") else "id_order")
        matrix = cast(SpatialWeights, matrix).sparse
    weights: np.ndarray | sparse.sparray = matrix
    if not sparse.issparse(weights):
        weights = as_floats(weights, "matrix")
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise ValueError(
            f"matrix must be square; got shape {weights.shape}. "
            "For a list of pairs, use Graph.from_edges."
        )
    entries = sparse.csr_array(weights, dtype=np.float64)
    return entries, range(entries.shape[0]) if ids is None else ids


def _merge_edges(
    ids: pd.Index, ends: np.ndarray, weights: ArrayLike | None, symmetrize: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Validate edges, and return each once, sorted, with the lower position first."""
    values = np.ones(len(ends)) if weights is None else as_floats(weights, "weights")
    if values.shape != (len(ends),):
        raise ValueError(
            f"weights must hold one number for each of the {len(ends)} pairs; "
            f"got shape {values.shape}."
        )

    def pair(row: np.integer) -> str:
        return f"({_quoted(ids[ends[row]])})"

    for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
        raise ValueError(
            f"The pair {pair(row)} has weight {values[row]:g}. Weights must be finite and not "
            "negative: correct it, or set it to 0 for no edge."
        )
    for row in np.flatnonzero((ends[:, 0] == ends[:, 1]) & (values > 0))[:1]:
        raise ValueError(
            f"The pair {pair(row)} joins a node to itself. Drop such self-loops; in a matrix, "
            "set the diagonal to 0."
        )
    keys, first, edge = np.unique(
        ends.min(axis=1).astype(np.int64) * len(ids) + ends.max(axis=1),
        return_index=True,
        return_inverse=True,
    )
    if not symmetrize:
        for row in np.flatnonzero(~np.isclose(values, values[first][edge], rtol=1e-6, atol=0))[:1]:
            other = first[edge[row]]
            raise ValueError(
                f"The weights are not symmetric: {pair(other)} has {values[other]:g} but "
                f"{pair(row)} has {values[row]:g}, as happens with row-standardised or "
                "nearest-neighbour weights. Give symmetric (usually binary) weights, or pass "
                "symmetrize=True to average the two directions."
            )
    merged = np.bincount(edge, values) / np.bincount(edge)
    return np.column_stack(np.divmod(keys, len(ids)))[merged > 0], merged[merged > 0]


def _as_polygons(polygons: Polygons, ids: pd.Index) -> "GeoSeries":
    geopandas = require("geopandas", "geo", "A graph with polygons")
    try:
        shapes = geopandas.GeoSeries(getattr(polygons, "geometry", polygons))
    except (TypeError, ValueError):
        raise ValueError(
            f"polygons must be a GeoDataFrame or shapely polygons; got a {type(polygons).__name__}."
            " Read a file with geopandas.read_file."
        ) from None
    if len(shapes) != len(ids):
        raise ValueError(
            f"ids has {len(ids)} labels but there are {len(shapes)} polygons. Give one label each."
        )
    bad = (shapes.is_empty | ~shapes.geom_type.isin(["Polygon", "MultiPolygon"])).to_numpy()
    if bad.any():
        raise ValueError(
            f"The geometry of {_quoted(ids[bad])} is missing or is not a polygon. Drop those rows; "
            "for points, fit with coords instead of a graph."
        )
    return geopandas.GeoSeries(shapes.to_numpy(), index=ids, crs=shapes.crs)
