"""The areas of a graph."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spartan_bayes.io.columns import find_column
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.spaces.base import Space
from spartan_bayes.space.graph import Graph


@dataclass(frozen=True, eq=False)
class Areas(Space):
    """Rows are matched to the nodes by the one column of ids, or else by the table's index."""

    graph: Graph

    @classmethod
    def build(cls, inputs: Inputs, rows: np.ndarray) -> Self:
        graph, id = inputs.graph, inputs.spec.id
        assert graph is not None
        columns = [] if id is None else [id]
        components = graph.components.max() + 1
        parts = f" in {components} components" if components > 1 else ""
        facts = {"graph": f"{len(graph):,} areas{parts}, {len(graph.pairs):,} edges"}
        coords = inputs.source.coords or ()
        declared = Declared(Priors(inputs.priors), [*columns, *coords], facts=facts)
        return cls(declared, columns, _nodes(graph, columns, inputs.source.table)[rows], graph)

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        return _nodes(self.graph, self.columns, table)

    def everywhere(self, cells: int) -> pd.DataFrame:
        if not self.columns:
            return pd.DataFrame(index=self.graph.ids)
        return pd.DataFrame({self.columns[0]: self.graph.ids})

    def line_up(self, fitted_rows: np.ndarray) -> np.ndarray:
        used, copies = np.unique(self.fitted[fitted_rows], return_inverse=True)
        order = reverse_cuthill_mckee(self.graph.adjacency[used][:, used], symmetric_mode=True)
        return np.argsort(np.argsort(order)[copies])


def _nodes(graph: Graph, columns: Sequence[Hashable], table: pd.DataFrame) -> np.ndarray:
    if not columns:
        argument = "The table's index (name the column of labels with id=...)"
        return graph.positions(table.index, argument=argument)
    column = find_column(table, columns[0], "id")
    return graph.positions(table[column], argument=f"Column {column!r}")
