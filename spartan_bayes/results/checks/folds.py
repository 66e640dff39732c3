"""Splitting the fitted rows into folds, at random or in compact blocks."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spartan_bayes.model.model import Model
from spartan_bayes.model.terms.point_field import PointField, read_sites

_BLOCKS_A_FOLD = 4


def assign_folds(model: Model, by: str, folds: int, rng: np.random.Generator) -> np.ndarray:
    count = len(model.design.rows)
    if by == "kfold":
        return rng.permutation(count) % folds
    blocks = _split(np.arange(count), min(_BLOCKS_A_FOLD * folds, count), _line_up(model))
    assigned = np.empty(count, int)
    for rows, number in zip(blocks, rng.permutation(len(blocks)), strict=True):
        assigned[rows] = number % folds
    return assigned


def fitted_sites(model: Model) -> np.ndarray:
    if isinstance(model.field, PointField):
        return model.field.sites
    return read_sites(model.fitted_table, model.field.coords)


def _line_up(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """A function that orders rows from one end of their region to the other."""
    if model.inputs.graph is None:
        sites = fitted_sites(model)
        return lambda rows: np.argsort(sites[rows, np.ptp(sites[rows], axis=0).argmax()])
    adjacency, nodes = model.inputs.graph.adjacency, model.field.solver.nodes

    def across_graph(rows: np.ndarray) -> np.ndarray:
        used, copies = np.unique(nodes[rows], return_inverse=True)
        order = reverse_cuthill_mckee(adjacency[used][:, used], symmetric_mode=True)
        return np.argsort(np.argsort(order)[copies])

    return across_graph


def _split(rows: np.ndarray, parts: int, line_up: Callable[..., np.ndarray]) -> list[np.ndarray]:
    if parts == 1:
        return [rows]
    rows, cut = rows[line_up(rows)], len(rows) * (parts // 2) // parts
    return _split(rows[:cut], parts // 2, line_up) + _split(rows[cut:], parts - parts // 2, line_up)
