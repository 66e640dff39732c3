"""A field at the same places at every time, as a block whose precision is tridiagonal in time."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Array
from spartan_bayes.solvers.components import Loading
from spartan_bayes.solvers.sparse.blocks import Block, BlockPrecision, Extension, Regression
from spartan_bayes.solvers.sparse.terms import Terms
from spartan_bayes.solvers.time.components import Changing, Slices
from spartan_bayes.solvers.time.laws import FOREVER, Bridge, Step

# From a prior and a generator to what the places leave unexplained at some targets.
Remainder: TypeAlias = Callable[[Changing, np.random.Generator], np.ndarray | float]


class Between(NamedTuple):
    """Where some times lie among the slices.

    Attributes:
        last: The last slice at or before each, or -1.
        since: The gap from that slice, or from the origin, and `until` that to the next.
    """

    last: np.ndarray
    since: np.ndarray
    until: np.ndarray


class InSpace(NamedTuple):
    """Targets as seen from one slice.

    Attributes:
        weights: On its places, with a row a target.
        explained: The variance of those weights times the field, and `left` the rest.
    """

    weights: sparse.csr_array
    explained: np.ndarray | float
    left: np.ndarray | float = 0.0


class SlicesBlock(Block[Changing]):
    """The effects of `inner`, for one time after the other.

    Attributes:
        gaps: From each slice back to the one before, or to the origin.
    """

    fills_heavily: ClassVar[bool] = True

    def __init__(self, component: Slices, inner: Block, times: np.ndarray) -> None:
        """`inner` has the loading of the fitted rows on their places, and `times` are theirs."""
        self.inner, self._times, self._example = inner, component.times, component.example
        self.slice_of = np.searchsorted(self._times, times)
        where = self.slice_of * inner.count + inner.loading.where
        super().__init__(len(self._times) * inner.count, Loading(where, inner.loading.weights))
        self.gaps = np.diff(self._times, prepend=self._example.origin)
        # Slices with the same gaps share their coefficients.
        both = np.column_stack([self.gaps, np.append(self.gaps[1:], FOREVER)])
        self._around, self._kind_of_slice = np.unique(both, axis=0, return_inverse=True)
        linked = self.gaps[1:] if self._example.has_memory else np.empty(0)
        self._links, self._kind_of_link = np.unique(linked, return_inverse=True)

    def terms(self) -> Terms:
        own, later = np.arange(len(self._times)), 1 + np.arange(len(self._kind_of_link))
        owners = np.append(self._kind_of_slice, len(self._around) + self._kind_of_link)
        rows, columns = np.append(own, later), np.append(own, later - 1)
        kinds = len(self._around) + len(self._links)
        in_time = Terms(len(own), kinds, rows, columns, np.ones(len(rows)), owners)
        return in_time.kron(self._terms_in_space())

    def precision(self, prior: Changing) -> BlockPrecision:
        (_, own), (carry, new) = (self._step(prior, gaps) for gaps in self._around.T)
        link = self._step(prior, self._links)
        in_time = jnp.concatenate([1 / own + carry**2 / new, -link.carry / link.variance])
        steps = self._step(prior, self.gaps)
        coefficients, log_det, multiply_slices = self._precision_in_space(prior, in_time, steps)

        def multiply(vectors: jax.Array) -> jax.Array:
            x = self._to_modes(vectors.reshape(len(vectors), len(self._times), -1))
            shocks = (x - steps.carry * _shifted(x, 1)) / steps.variance
            pulls = multiply_slices(shocks.reshape(-1, x.shape[-1])).reshape(x.shape)
            total = self._from_modes(pulls - _shifted(steps.carry * pulls, -1))
            return jnp.reshape(total, vectors.shape)

        return BlockPrecision(coefficients, log_det, multiply)

    @property
    def white_shape(self) -> tuple[int, int]:
        return self.inner.white_shape[0], self.count

    def colour(self, prior: Changing, white: jax.Array) -> jax.Array:
        each = white[:, : self.count].reshape(len(white), len(self._times), -1).swapaxes(0, 1)
        carry, variance = map(jnp.asarray, self._step(prior, self.gaps))
        shocks = jnp.sqrt(variance) * self._coloured(prior, each)

        def advance(state: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
            return (step[0] * state + step[1],) * 2

        states: jax.Array = jax.lax.scan(advance, jnp.zeros_like(shocks[0]), (carry, shocks))[1]  # type: ignore[arg-type]
        return jnp.ravel(self._from_modes(states))

    def effects(self, latent: Array) -> Array:
        shape = *latent.shape[:-1], len(self._times), self.inner.count, self.width
        return latent.reshape(shape).sum(-1)

    def target_design(self, targets: Loading) -> sparse.csr_array:
        if not targets.weights.any():
            return sparse.csr_array((len(targets.where), self.size))
        between, pattern = self._between(targets.where[:, -1]), self._pattern(targets.where)
        has_memory = self._example.has_memory
        before, after = has_memory | (between.since == 0), has_memory & (between.since > 0)
        return self._on_latent(self._spread(between, pattern, before, pattern, after))

    def regression(self, targets: Loading) -> Regression[Changing] | None:
        if not targets.weights.any():
            return None
        regress = self._regression(targets)

        def on_latent(prior: Changing) -> tuple[sparse.csr_array, np.ndarray]:
            design, variance = regress(prior)
            return self._on_latent(design), variance

        return on_latent

    def extend(
        self, priors: Sequence[Changing], effects: np.ndarray, targets: Loading
    ) -> tuple[np.ndarray, np.ndarray]:
        regress = self._regression(targets)

        def one(draw: int) -> tuple[np.ndarray, np.ndarray]:
            design, variance = regress(priors[draw])
            return design @ effects[draw].ravel(), variance

        means, variances = zip(*thread_map(one, range(len(priors))), strict=True)
        return np.array(means), np.array(variances)

    def extension(self, targets: Loading) -> Extension[Changing]:
        times, time_of = np.unique(targets.where[:, -1], return_inverse=True)
        last, since, until = self._between(times)
        # A new time goes on from the one drawn before it, unless a slice lies between them.
        follows = np.append(False, last[1:] == last[:-1])
        since = np.where(follows, np.diff(times, prepend=times[0]), since)
        in_space, remainder = self._in_space(targets.where), self._remainder(targets.where)

        def draw(prior: Changing, effects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            known = np.pad(self._to_modes(effects), ((0, 1), (0, 0)))  # zero beyond both ends
            states, bridge = known[last], self._bridge(prior, since, until)
            new = np.flatnonzero(since > 0)
            for at, shock in zip(new, self._shocks(prior, len(new), rng), strict=True):
                start = states[at - 1] if follows[at] else states[at]
                states[at] = bridge.before[at] * start + bridge.after[at] * known[last[at] + 1]
                states[at] += np.sqrt(bridge.variance[at]) * shock
            flat = self._at_slices(in_space(prior).weights, time_of, len(times))
            values = flat @ np.ravel(self._from_modes(states)) + remainder(prior, rng)
            return targets.weights[:, 0] * values

        return draw

    @abc.abstractmethod
    def _terms_in_space(self) -> Terms: ...

    @abc.abstractmethod
    def _precision_in_space(
        self, prior: Changing, in_time: jax.Array, steps: Step
    ) -> BlockPrecision:
        """The whole block's coefficients and log determinant, and the product for one slice."""

    @abc.abstractmethod
    def _coloured(self, prior: Changing, white: jax.Array) -> jax.Array:
        """The modes of one field for each entry of the first axis."""

    @abc.abstractmethod
    def _shocks(self, prior: Changing, count: int, rng: np.random.Generator) -> np.ndarray:
        """As `_coloured`, in NumPy and with one number a place."""

    @abc.abstractmethod
    def _in_space(self, where: np.ndarray) -> Callable[[Changing], InSpace]: ...

    @abc.abstractmethod
    def _pattern(self, where: np.ndarray) -> sparse.csr_array:
        """The places of a slice on which each target may load."""

    def _remainder(self, where: np.ndarray) -> Remainder:
        return lambda *_: 0.0

    def _step(self, prior: Changing, gaps: np.ndarray) -> Step:
        """With a row a gap, and a column a mode or one for them all."""
        return prior.law.step(gaps[:, None])

    def _bridge(self, prior: Changing, since: np.ndarray, until: np.ndarray) -> Bridge:
        return prior.law.bridge(since[:, None], until[:, None])

    def _to_modes(self, fields: Array) -> Array:
        """Along the last axis, to coordinates that each change by themselves."""
        return fields

    def _from_modes(self, modes: Array) -> Array:
        return modes

    def _regression(self, targets: Loading) -> Regression[Changing]:
        """On the `effects`, which have one number a place."""
        times, weights = targets.where[:, -1], targets.weights[:, 0]
        between, in_space = self._between(times), self._in_space(targets.where)

        def regress(prior: Changing) -> tuple[sparse.csr_array, np.ndarray]:
            own, explained, left = in_space(prior)
            before, after, variance = prior.law.bridge(between.since, between.until)
            design = self._spread(between, own, weights * before, own, weights * after)
            variance = variance * explained + np.asarray(prior.law.variance(times)) * left
            return design, weights**2 * variance

        return regress

    def _between(self, times: np.ndarray) -> Between:
        last = np.searchsorted(self._times, times, "right") - 1
        since = times - np.append(self._times, self._example.origin)[last]
        return Between(last, since, np.append(self._times, FOREVER)[last + 1] - times)

    def _spread(
        self,
        between: Between,
        on_last: sparse.csr_array,
        before: np.ndarray,
        on_next: sparse.csr_array,
        after: np.ndarray,
    ) -> sparse.csr_array:
        """Weights on places, times a factor a target, on the slices to either side."""
        count, total = len(self._times), sparse.csr_array((len(before), self.count))
        for own, factors, slices in (
            (on_last, before, between.last),
            (on_next, after, between.last + 1),
        ):
            factors = factors * ((slices >= 0) & (slices < count))
            if factors.any():
                scaled = sparse.csr_array(sparse.diags_array(factors.astype(float)) @ own)
                total += self._at_slices(scaled, slices.clip(0, count - 1), count)
        return total

    def _at_slices(self, own: sparse.csr_array, slices: np.ndarray, count: int) -> sparse.csr_array:
        columns = own.indices + np.repeat(slices * self.inner.count, np.diff(own.indptr))
        return sparse.csr_array(
            (own.data, columns, own.indptr), (len(slices), count * own.shape[1])
        )

    def _on_latent(self, design: sparse.csr_array) -> sparse.csr_array:
        if self.width == 1:
            return design
        return sparse.csr_array(sparse.kron(design, np.ones((1, self.width)), "csr"))


def _shifted(x: Array, by: int) -> jax.Array:
    """Each slice becomes the one `by` before it, or zero."""
    kept, room = (x[:, :-1], (1, 0)) if by > 0 else (x[:, 1:], (0, 1))
    return jnp.pad(kept, ((0, 0), room, (0, 0)))


def one_each(places: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that picks a place for each row."""
    rows = len(places)
    return sparse.csr_array((np.ones(rows), places.astype(int), np.arange(rows + 1)), (rows, count))
