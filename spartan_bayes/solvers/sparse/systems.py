"""The posterior of all the effects, whose precision is J = Q + A' W A.

Q is block diagonal, A holds the loadings of the rows, and W their weights: the inverses of the
noise variances. Vectors of effects lie along the last axis.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._types import Array
from spartan_bayes.solvers.base import Priors, unless_failed
from spartan_bayes.solvers.components import Component, Loading, Markov, Precision
from spartan_bayes.solvers.sparse import cholesky
from spartan_bayes.solvers.sparse.blocks import Block, MarkovBlock
from spartan_bayes.solvers.sparse.elimination import minimum_degree
from spartan_bayes.solvers.sparse.terms import Terms
from spartan_bayes.solvers.sparse.zero_sums import SumCovariances, ZeroSums


class Factors(NamedTuple):
    """All that a system needs to know of J."""

    cholesky: jax.Array
    sums: SumCovariances | None = None
    shrinkage: jax.Array | None = None  # how much of the field's spread a nugget leaves
    nugget_var: jax.Array | None = None  # a nugget's variance, given the field and the data


class Posterior(NamedTuple):
    log_det: jax.Array  # of J, less that of Q
    means: jax.Array  # (vectors, size)
    penalty: jax.Array  # means Q means', differentiable as if the means were constants
    factors: Factors


class Conditioned(NamedTuple):
    log_det: jax.Array  # of K; +inf if it cannot be factorised
    gram: jax.Array  # columns' K^-1 columns
    means: jax.Array  # (size, columns): the posterior mean of the effects
    factors: Factors


class Variances(NamedTuple):
    values: np.ndarray
    magnitudes: np.ndarray  # of the terms that add up to each, which set its rounding error


class System(abc.ABC):
    """The effects of the blocks, one after the other.

    Attributes:
        white_size: How many standard normal numbers make one draw.
        operations: About how many a factorisation takes.
    """

    white_size: int = 0
    operations: float = 0.0

    def __init__(self, blocks: Sequence[Block], rows: int) -> None:
        self.blocks, self.rows = blocks, rows
        ends = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        self.spans, self.size = list(map(slice, ends, ends[1:])), ends[-1]

    @abc.abstractmethod
    def posterior(self, priors: Priors, weights: jax.Array, scores: jax.Array) -> Posterior:
        """`scores` holds A' W y for each vector y of data."""

    @abc.abstractmethod
    def solve(self, factors: Factors, vectors: jax.Array) -> jax.Array:
        """Multiply by the posterior covariance."""

    @abc.abstractmethod
    def fluctuation(self, factors: Factors, white: jax.Array) -> jax.Array:
        """A draw from the posterior, less its mean."""

    @abc.abstractmethod
    def variances(self, design: sparse.csr_array) -> Callable[[Factors], Variances]:
        """Prepare those of a design that the system covers, times the effects. They use no JAX."""

    def condition(self, priors: Priors, noise_var: Array, columns: Array) -> Conditioned:
        weights, data = 1 / jnp.asarray(noise_var), jnp.asarray(columns).T
        posterior = self.posterior(priors, weights, self.from_rows(weights * data))
        # The Gram matrix is the least value of r' W r + x' Q x, so its slope in x is zero. Unlike
        # y' W y - x' J x, that does not cancel as the noise vanishes.
        residuals = data - self.at_rows(jax.lax.stop_gradient(posterior.means))
        gram = (weights * residuals) @ residuals.T + posterior.penalty
        log_det, gram = unless_failed(
            posterior.log_det - jnp.log(weights).sum(), (gram + gram.T) / 2
        )
        return Conditioned(log_det, gram, posterior.means.T, posterior.factors)

    def covering(self, design: sparse.csr_array) -> "System":
        """An equivalent system that can give the variances of this design: itself, if it can."""
        return self

    @functools.cached_property
    def design(self) -> sparse.csr_array:
        """A."""
        return side_by_side([block.design() for block in self.blocks], self.rows)

    def at_rows(self, latent: jax.Array) -> jax.Array:
        """A x."""
        parts = (b.at_rows(latent[..., s]) for b, s in zip(self.blocks, self.spans, strict=True))
        return sum(parts, jnp.zeros((*latent.shape[:-1], self.rows)))

    def from_rows(self, values: jax.Array) -> jax.Array:
        """A' y."""
        parts = [block.from_rows(values) for block in self.blocks]
        return jnp.concatenate([values[..., :0], *parts], axis=-1)

    def effects(self, latent: Array) -> list[Array]:
        return [b.effects(latent[..., s]) for b, s in zip(self.blocks, self.spans, strict=True)]


class EmptySystem(System):
    """No effects, which leaves the noise."""

    def posterior(self, priors: Priors, weights: jax.Array, scores: jax.Array) -> Posterior:
        return Posterior(jnp.zeros(()), scores, scores @ scores.T, Factors(jnp.zeros(0)))

    def solve(self, factors: Factors, vectors: jax.Array) -> jax.Array:
        return vectors

    def fluctuation(self, factors: Factors, white: jax.Array) -> jax.Array:
        return white

    def variances(self, design: sparse.csr_array) -> Callable[[Factors], Variances]:
        return lambda _: Variances(*np.zeros((2, design.shape[0])))


class JointSystem(System):
    """Any blocks, through one sparse factorisation.

    Args:
        also_covered: Rows that widen the pattern of J, but have no weight.
    """

    def __init__(
        self, blocks: Sequence[Block], rows: int, also_covered: sparse.csr_array | None = None
    ) -> None:
        super().__init__(blocks, rows)
        self.white_size = self.size
        terms = Terms.block_diagonal([block.terms() for block in blocks])
        design = self.design
        if also_covered is not None:
            design = sparse.vstack([design, also_covered], format="csr")
        pattern = terms.pattern(design)
        self._family = cholesky.SparseFamily(terms, self._ordering(pattern), design)
        self.operations = self._family.operations
        labels = np.full(self.size, -1)
        for block, span in zip(blocks, self.spans, strict=True):
            own = block.zero_sums()
            labels[span] = np.where(own < 0, -1, own + labels.max() + 1)
        self._zero_sums = ZeroSums(labels, pattern) if (labels >= 0).any() else None

    def posterior(self, priors: Priors, weights: jax.Array, scores: jax.Array) -> Posterior:
        precisions = [b.precision(prior) for b, prior in zip(self.blocks, priors, strict=True)]
        coefficients = jnp.concatenate([precision.coefficients for precision in precisions])
        weights = jnp.pad(weights, (0, self._family.weight_count - self.rows))
        factor, log_det = cholesky.factorise(self._family, coefficients, weights)
        factors = Factors(factor)
        if self._zero_sums is not None:
            solve = functools.partial(cholesky.solve, self._family, factor)
            sums, of_sums = self._zero_sums.prepare(solve)
            factors, log_det = Factors(factor, sums), log_det + of_sums
        # Once more, since the Gram matrix is of first order in what rounding leaves of the sums.
        means = self._constrained(factors, self.solve(factors, scores))
        penalty = jnp.zeros((len(means), len(means)))
        for precision, span in zip(precisions, self.spans, strict=True):
            fixed = jax.lax.stop_gradient(means)[:, span]
            penalty += fixed @ precision.multiply(fixed).T
            log_det -= precision.log_det
        return Posterior(log_det, means, penalty, factors)

    def solve(self, factors: Factors, vectors: jax.Array) -> jax.Array:
        return self._constrained(factors, cholesky.solve(self._family, factors.cholesky, vectors))

    def fluctuation(self, factors: Factors, white: jax.Array) -> jax.Array:
        free = cholesky.solve_half(self._family, factors.cholesky, white, True)
        return self._constrained(factors, free)

    def variances(self, design: sparse.csr_array) -> Callable[[Factors], Variances]:
        rows, squares = self._family.arrange(design), design.power(2)

        def variances(factors: Factors) -> Variances:
            values, diagonal = self._family.inverse_forms(np.asarray(factors.cholesky), rows)
            if self._zero_sums is not None and factors.sums is not None:
                values -= self._zero_sums.lost_variances(factors.sums, design)
            return Variances(np.maximum(values, 0.0), squares @ diagonal)

        return variances

    def covering(self, design: sparse.csr_array) -> System:
        return self if self._family.covers(design) else JointSystem(self.blocks, self.rows, design)

    def _constrained(self, factors: Factors, latent: jax.Array) -> jax.Array:
        if self._zero_sums is None or factors.sums is None:
            return latent
        return self._zero_sums.impose(factors.sums, latent)

    def _ordering(self, pattern: sparse.csr_array) -> np.ndarray:
        for block, span in zip(self.blocks, self.spans, strict=True):
            if (
                0 < self.size - block.size <= block.followers
                and (own := block.ordering()) is not None
            ):
                return np.append(span.start + own, np.delete(np.arange(self.size), span))
        is_dense = np.repeat([b.is_dense for b in self.blocks], [b.size for b in self.blocks])
        first, last = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
        if not len(first):
            return last
        others = [block for block in self.blocks if not block.is_dense]
        order = others[0].ordering() if len(others) == 1 else None
        order = minimum_degree(pattern[first][:, first]) if order is None else order
        return np.append(first[order], last)


class NuggetSystem(System):
    """A lone Markov field whose nugget is integrated out, which halves the size of J.

    The effects are field plus nugget. To the field, a nugget is more noise on a node's mean datum.
    """

    def __init__(self, component: Markov, loading: Loading) -> None:
        field, nodes = replace(component, has_nugget=False), component.structure.size
        super().__init__([MarkovBlock(field, loading)], len(loading.where))
        self.white_size = 2 * nodes
        each_node = Loading(np.arange(nodes), np.ones((nodes, 1)))
        self._field = JointSystem([MarkovBlock(field, each_node)], nodes)

    def posterior(self, priors: Priors, weights: jax.Array, scores: jax.Array) -> Posterior:
        (prior,) = priors
        assert isinstance(prior, Precision) and prior.nugget is not None
        totals = self.from_rows(weights * self.blocks[0].loading.weights[:, 0])
        shrinkage = 1 / (1 + totals * prior.nugget)
        field = self._field.posterior(priors, shrinkage * totals, shrinkage * scores)
        # Each nugget over its variance. So written, the penalty holds where that is zero too.
        slopes = shrinkage * (scores - totals * field.means)
        fixed, fixed_nugget = jax.lax.stop_gradient((slopes, prior.nugget))
        return Posterior(
            field.log_det - jnp.log(shrinkage).sum(),
            field.means + prior.nugget * slopes,
            field.penalty + (2 * fixed_nugget - prior.nugget) * fixed @ fixed.T,
            field.factors._replace(shrinkage=shrinkage, nugget_var=shrinkage * prior.nugget),
        )

    def solve(self, factors: Factors, vectors: jax.Array) -> jax.Array:
        shrinkage, nugget_var = _nugget(factors)
        return shrinkage * self._field.solve(factors, shrinkage * vectors) + nugget_var * vectors

    def fluctuation(self, factors: Factors, white: jax.Array) -> jax.Array:
        shrinkage, nugget_var = _nugget(factors)
        field = self._field.fluctuation(factors, white[..., : self.size])
        return shrinkage * field + jnp.sqrt(nugget_var) * white[..., self.size :]

    def variances(self, design: sparse.csr_array) -> Callable[[Factors], Variances]:
        squares, of_field = design.power(2), self._field.variances(self._field.design)

        def variances(factors: Factors) -> Variances:
            shrinkage, nugget_var = map(np.asarray, _nugget(factors))
            return Variances(
                *(squares @ (shrinkage**2 * x + nugget_var) for x in of_field(factors))
            )

        return variances


def _nugget(factors: Factors) -> tuple[jax.Array, jax.Array]:
    assert factors.shrinkage is not None and factors.nugget_var is not None
    return factors.shrinkage, factors.nugget_var


def side_by_side(designs: Sequence[sparse.csr_array], rows: int) -> sparse.csr_array:
    return sparse.hstack([sparse.csr_array((rows, 0)), *designs], format="csr")


def system_of(
    components: Sequence[Component], loadings: Sequence[Loading], rows: int, blocks: Sequence[Block]
) -> System:
    match components:
        case [Markov(has_nugget=True) as only]:
            return NuggetSystem(only, loadings[0])
    return (JointSystem if any(block.size for block in blocks) else EmptySystem)(blocks, rows)
