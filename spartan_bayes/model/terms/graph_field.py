"""Leroux, Besag and BYM2 fields on the areas of a graph."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.distributions.areal import leroux_polynomial
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.model import Model
from spartan_bayes.model.terms.node_field import NodeField
from spartan_bayes.solvers.latent import Precision, SparseLatent
from spartan_bayes.solvers.sparse.graph import graph_laplacian, intrinsic

GRAPH_FIELDS = ("leroux", "besag", "bym2")


class GraphField(NodeField):
    """`sd` is the root of the field's expected variance across the areas."""

    def __init__(self, model: Model, spread: float) -> None:
        (self.name,), self.graph = model.spec.fields, model.inputs.graph
        self._id, self._priors, self.labels = model.spec.id, model.priors, self.graph.ids
        nodes = self.locate(model.inputs.source.table)[model.design.rows]
        if len(self.graph.pairs) == 0:
            raise ValueError("The graph has no edges, so there is no spatial field to fit.")
        self._laplacian = laplacian = graph_laplacian(self.graph)
        if self.name == "leroux":
            self.solver = SparseLatent(laplacian, 1, nodes)
        else:
            structure = intrinsic(self.graph, scaled=self.name == "bym2")
            self.solver = SparseLatent(structure, 1, nodes)
            self._mean_variance = 1.0 if self.name == "bym2" else structure.variances.mean()

        self._size = model.priors.choose(["sd", "tau"], "the size of the field")
        model.priors.declare(self._size, dist.HalfNormal(2 * spread))
        if self.name != "besag":
            rho = model.priors.declare("rho", dist.Uniform(0.0, 1.0), 0.0, 1.0, closed=True)
            if rho.is_fixed and rho.value == (self.name == "leroux"):
                other = "field='besag'" if self.name == "leroux" else "field='leroux' with it"
                raise ValueError(f"{self.name} cannot have rho = {rho.value:g}. Use {other}.")
        model.order += ["tau", "rho", "sd"]

        sizes = laplacian.component_sizes
        parts = f" in {len(sizes)} components" if len(sizes) > 1 else ""
        model.facts["graph"] = f"{len(self.graph):,} areas{parts}, {len(self.graph.pairs):,} edges"
        model.facts["solver"] = "exact (sparse)"
        islands = self.labels[sizes[laplacian.components] == 1]
        if self.name == "besag" and len(islands):
            model.notices.append(
                f"A Besag field is zero on areas without neighbours: {listing(islands)}. "
                "Use field='bym2' or 'leroux' to give them an effect."
            )

    def sample(self) -> dict[str, Any]:
        size, values = self._priors.sample(self._size), {}
        if self.name != "besag":
            values["rho"] = self._priors.sample("rho")
        if self.name == "leroux":
            unit = self._laplacian.spread(jnp.stack(leroux_polynomial(1.0, values["rho"])))
        else:
            unit = jnp.asarray(self._mean_variance)
        if self._size == "sd":
            return values | {"sd": size, "tau": unit / size**2}
        return values | {"sd": jnp.sqrt(unit / size), "tau": size}

    def prior(self, values: Mapping[str, Any]) -> Precision:
        tau = values["tau"]
        if self.name == "leroux":
            return Precision(leroux_polynomial(tau, values["rho"]))
        if self.name == "besag":
            return Precision((tau,))
        return Precision((tau / values["rho"],), (1 - values["rho"]) / tau)

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        if self._id is None:
            argument = "The table's index (name the column of labels with id=...)"
            return self.graph.positions(table.index, argument=argument)
        column = find_column(table, self._id, "id")
        return self.graph.positions(table[column], argument=f"Column {column!r}")

    def everywhere(self) -> pd.DataFrame:
        if self._id is None:
            return pd.DataFrame(index=self.labels)
        return pd.DataFrame({self._id: self.labels})
