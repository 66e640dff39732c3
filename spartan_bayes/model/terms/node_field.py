"""A Markov field on the nodes of a graph or the cells of a lattice."""

import abc
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spartan_bayes.solvers.latent import Precision, SparseLatent


class NodeField(abc.ABC):
    """The part of such a model that does not depend on the family of the response.

    Building one declares the field's priors on the model, whose design must be in place.

    Attributes:
        solver: Its `nodes` are those of the fitted rows.
        labels: One for each node.
    """

    solver: SparseLatent
    labels: Any

    @abc.abstractmethod
    def sample(self) -> dict[str, Any]:
        """Draw inside a NumPyro model, and return every value to record."""

    @abc.abstractmethod
    def prior(self, values: Mapping[str, Any]) -> Precision: ...

    @abc.abstractmethod
    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """The node of each row."""

    @abc.abstractmethod
    def everywhere(self) -> Any:
        """All the nodes, in a form that `predict` takes."""
