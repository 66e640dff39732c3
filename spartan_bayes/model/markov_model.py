"""Gaussian data on a graph or a lattice."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Draws, Values
from spartan_bayes.model.draws import each_draw
from spartan_bayes.model.gaussian_model import GaussianModel
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.model import Targets
from spartan_bayes.model.terms.node_field import NodeField
from spartan_bayes.solvers.latent import Conditioned
from spartan_bayes.solvers.points import Kriged
from spartan_bayes.solvers.pooling import Repeats

# A fraction of the field's variance, added to the noise so that noise_sd may be zero.
_JITTER = 1e-10
_MOST_NODES_FOR_NUTS = 2500
_MANY_NODES = 20_000


class MarkovModel(GaussianModel):
    def __init__(self, inputs: Inputs, kind: Any) -> None:
        super().__init__(inputs)
        self.field: NodeField = kind(self, self.spread)
        self.solver = self.field.solver
        self.declare_noise(Repeats(self.solver.nodes[:, None]))
        if self.solver.size > _MANY_NODES:
            self.importance_ess, self.mixture_size = 150, 16
        self._summaries = quick_jit(self._traced_summaries)

    def noise_var(self, values: Values) -> jax.Array:
        variance = values["noise_sd"] ** 2 + _JITTER * values["sd"] ** 2
        return jax.numpy.full(len(self.solver.nodes), variance)

    def gram(
        self, values: Values, noise_var: jax.Array, columns: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return self.solver.condition(self.field.prior(values), noise_var, columns)[:2]

    def precision_terms(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        solved, diagonal = self._summaries(dict(draw), self.columns)[:2]
        return np.asarray(solved), np.asarray(diagonal)

    def krige(self, targets: Targets, draws: Draws) -> tuple[np.ndarray, Iterator[Kriged]]:
        nodes = self.field.locate(targets.table)

        def one(draw: Values) -> tuple[np.ndarray, ...]:
            gram, means, variances = map(np.asarray, self._summaries(draw, self.columns)[2:])
            return gram, means[nodes], variances[nodes]

        grams, *kriged = map(np.array, zip(*thread_map(one, each_draw(draws)), strict=True))
        return grams, iter([Kriged(np.arange(len(nodes)), *kriged)])

    def field_sampler(self, targets: Targets) -> Callable[..., np.ndarray]:
        nodes = self.field.locate(targets.table)

        @quick_jit
        def at_nodes(draw: Values, residual: jax.Array, white: jax.Array) -> jax.Array:
            state = self._condition(draw, residual[:, None])
            return state.means[:, 0] + self.solver.fluctuation(state.factors, white)

        def sample(draw: Values, residual: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            white = rng.standard_normal(2 * self.solver.size)
            return np.asarray(at_nodes(draw, residual, white))[nodes]

        return sample

    def prior_field(self, values: Values, key: jax.Array) -> jax.Array:
        white = jax.random.normal(key, (2 * self.solver.size,))
        return self.solver.prior_draw(self.field.prior(values), white)[self.solver.nodes]

    def choose_method(self, method: str) -> str:
        if method != "auto":
            return method
        return "nuts" if self.solver.size <= _MOST_NODES_FOR_NUTS else "laplace"

    def _condition(self, values: Values, columns: jax.Array) -> Conditioned:
        return self.solver.condition(self.field.prior(values), self.noise_var(values), columns)

    def _traced_summaries(self, draw: Values, columns: jax.Array) -> tuple[jax.Array, ...]:
        state, noise_var = self._condition(draw, columns), self.noise_var(draw)
        variances = self.solver.variances(state.factors)
        diagonal = (1 - variances[self.solver.nodes] / noise_var) / noise_var
        return state.solved, diagonal, state.gram, state.means, variances
