"""What a model knows of where its rows lie, whatever fields it has."""

import abc
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spartan_bayes.model.declared import Declared
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.space.grid import Grid


@dataclass(frozen=True, eq=False)
class Space(abc.ABC):
    """The places of the fitted rows, and the way to find those of others.

    Attributes:
        columns: Those that say where a target is. Results carry them.
        fitted: `locate` for the fitted rows.
    """

    declared: Declared
    columns: list[Hashable]
    fitted: np.ndarray

    @classmethod
    @abc.abstractmethod
    def build(cls, inputs: Inputs, rows: np.ndarray) -> Self:
        """`rows` are the positions of the fitted rows in the table."""

    @abc.abstractmethod
    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's site or node."""

    @abc.abstractmethod
    def everywhere(self, cells: int) -> Grid | pd.DataFrame | None:
        """The whole region in a form that `predict` takes: if it has no cells, about so many."""

    @abc.abstractmethod
    def line_up(self, fitted_rows: np.ndarray) -> np.ndarray:
        """An order of some fitted rows, from one end of their region to the other."""

    def sites(self) -> np.ndarray:
        """Of the fitted rows, for measuring distances."""
        raise ValueError("This fit has no coordinates. Fit again with coords.")

    def positions(self, table: pd.DataFrame) -> np.ndarray:
        """The coordinates of any rows, (rows, d). Without coordinates d is zero."""
        return np.empty((len(table), 0))

    def markers(self, table: pd.DataFrame) -> np.ndarray | None:
        """Where a map should mark these rows, east first, if it should."""
        return None

    def warn_of_far(self, table: pd.DataFrame, rows: np.ndarray) -> None:  # noqa: B027
        """Warn of targets that are probably misplaced. `rows` numbers them."""

    @property
    def has_own_cells(self) -> bool:
        """Whether `everywhere` ignores the number of cells asked for."""
        return True


class Nowhere(Space):
    """For a model with no field and no coordinates."""

    @classmethod
    def build(cls, inputs: Inputs, rows: np.ndarray) -> Self:
        return cls(Declared(Priors(inputs.priors)), [], np.zeros(len(rows), int))

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        return np.zeros(len(table), int)

    def everywhere(self, cells: int) -> None:
        return None

    def line_up(self, fitted_rows: np.ndarray) -> np.ndarray:
        raise ValueError("by='blocks' needs a fit with coords or a graph. Use by='kfold'.")
