"""The Langevin equation of a Markov field's energy, dx = -mobility Q x dt + sqrt(2 mobility) dW.

Each eigenmode of Q decays by itself, at a rate in proportion to its precision, and keeps its
variance. The transition exp(-mobility Q t) is dense, so each time costs the cube of the nodes. The
sparse steps of a finite-difference scheme would change the static law or the rates.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._types import Array
from spartan_bayes.solvers.components import Levels, Loading, Markov, Precision
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.sparse.blocks import BlockPrecision, LevelsBlock, Regression
from spartan_bayes.solvers.sparse.markov import Modes, markov_field
from spartan_bayes.solvers.sparse.terms import Terms
from spartan_bayes.solvers.time.components import Changing, Slices
from spartan_bayes.solvers.time.laws import Bridge, Decay, Step
from spartan_bayes.solvers.time.slices import InSpace, SlicesBlock, one_each

# Of the mean variance. It stands in for the zero of a mode that a constraint removes.
_LEAST_VARIANCE = 1e-9
_FOLLOWERS_A_NODE = 4


def mode_variances(modes: Modes, space: Precision) -> Array:
    variances = modes.variances(space)
    return variances + _LEAST_VARIANCE * variances.mean()


def by_mode(modes: Modes, prior: Changing[Precision]) -> Decay:
    """`time_range` is the mean of the modes' lifetimes, weighted by their variances.

    So it is the integral of a typical node's autocorrelation, as under one rate. A uniform shift
    is left out, as it is from the field's sd.
    """
    assert isinstance(prior.law, Decay)
    variances = mode_variances(modes, prior.space)
    counted = variances * ~modes.is_level
    return Decay(prior.law.time_range * variances * counted.sum() / (counted**2).sum())


def mean_correlation(modes: Modes, prior: Changing[Precision], lags: np.ndarray) -> np.ndarray:
    """Of a typical node with itself, at some lags in time."""
    weights = np.asarray(mode_variances(modes, prior.space)) * ~modes.is_level
    distinct, lag_of = np.unique(lags, return_inverse=True)
    return (np.asarray(by_mode(modes, prior).step(distinct[:, None]).carry) @ weights)[
        lag_of
    ] / weights.sum()


class RelaxingSlices(SlicesBlock):
    """A slice has one effect a node, with any nugget in it."""

    def __init__(self, component: Slices, loading: Loading) -> None:
        assert isinstance(component.space, Markov)
        nodes = Loading(loading.where[:, 0].astype(int), loading.weights)
        inner = LevelsBlock(Levels(component.places, 1), nodes)
        super().__init__(component, inner, loading.where[:, -1])
        self._modes = markov_field(component.space).modes
        self.followers, self.entries_a_target = _FOLLOWERS_A_NODE * inner.count, 2 * inner.count

    def ordering(self) -> np.ndarray:
        return np.arange(self.size)

    def _terms_in_space(self) -> Terms:
        return Terms.tiled(1, self.inner.count)

    def _precision_in_space(
        self, prior: Changing, in_time: jax.Array, steps: Step
    ) -> BlockPrecision:
        variances, vectors = mode_variances(self._modes, prior.space), self._modes.vectors
        scaled = (in_time / variances)[:, None, :] * vectors
        coefficients = jnp.ravel(scaled.reshape(-1, len(vectors)) @ vectors.T)
        log_det = -jnp.log(steps.variance * variances).sum()
        return BlockPrecision(coefficients, log_det, lambda modes: modes / variances)

    def _coloured(self, prior: Changing, white: Array) -> jax.Array:
        """The white noise is on the nodes, so that the choice of eigenvectors does not matter."""
        variances = mode_variances(self._modes, prior.space)
        return self._to_modes(white[:, 0]) * array_module(variances).sqrt(variances)  # type: ignore[return-value]

    def _shocks(self, prior: Changing, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self._coloured(prior, rng.standard_normal((count, 1, self.inner.count))))

    def _in_space(self, where: np.ndarray) -> Callable[[Changing], InSpace]:
        weights = one_each(where[:, 0], self.inner.count)
        return lambda _: InSpace(weights, 0.0)

    def _pattern(self, where: np.ndarray) -> sparse.csr_array:
        is_new = self._between(where[:, -1]).since > 0
        everywhere = sparse.csr_array(is_new[:, None] * 1.0) @ np.ones((1, self.inner.count))
        return sparse.csr_array(one_each(where[:, 0], self.inner.count) + everywhere)

    def _step(self, prior: Changing, gaps: np.ndarray) -> Step:
        return by_mode(self._modes, prior).step(gaps[:, None])

    def _bridge(self, prior: Changing, since: np.ndarray, until: np.ndarray) -> Bridge:
        return by_mode(self._modes, prior).bridge(since[:, None], until[:, None])

    def _to_modes(self, fields: Array) -> Array:
        return fields @ self._modes.vectors

    def _from_modes(self, modes: Array) -> Array:
        return modes @ self._modes.vectors.T

    def _regression(self, targets: Loading) -> Regression[Changing]:
        between, weights = self._between(targets.where[:, -1]), targets.weights[:, 0]
        is_new, nodes = between.since > 0, targets.where[:, 0].astype(int)
        own, on_slices = self._modes.vectors[nodes[is_new]], one_each(nodes, self.inner.count)
        on_slices = sparse.csr_array(sparse.diags_array(1.0 * ~is_new) @ on_slices)
        placed = one_each(np.flatnonzero(is_new), len(nodes)).T

        def regress(prior: Changing) -> tuple[sparse.csr_array, np.ndarray]:
            bridge = self._bridge(prior, between.since[is_new], between.until[is_new])
            on_last, on_next = (
                placed @ sparse.csr_array(self._from_modes(own * side)) for side in bridge[:2]
            )
            design = self._spread(between, on_slices + on_last, weights, on_next, weights)
            left = (own**2 * bridge.variance) @ np.asarray(mode_variances(self._modes, prior.space))
            return design, weights**2 * (placed @ left)

        return regress
