"""Fields on many points beside groups of many levels, which are integrated out.

The data have the covariance K + Z P^-1 Z', where K is that of the fields and the noise, Z loads
the rows on the levels' effects, and P is their prior precision. Woodbury's identity needs only
M = P + Z' K^-1 Z, which is sparse under the Vecchia approximation to K. So the likelihood and
every mean are exact for that model. With many effects, their share of a variance is simulated.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Array
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.base import (
    Effort,
    JointSampler,
    Priors,
    Problem,
    Review,
    Solver,
    unless_failed,
)
from spartan_bayes.solvers.components import Component, Continuous, Levels, Loading
from spartan_bayes.solvers.kernel_solver import KernelSolver
from spartan_bayes.solvers.native.host import host_call
from spartan_bayes.solvers.points import Kriged
from spartan_bayes.solvers.pooling import Pooling
from spartan_bayes.solvers.sparse import cholesky
from spartan_bayes.solvers.sparse.blocks import LevelsBlock
from spartan_bayes.solvers.sparse.product import Pattern
from spartan_bayes.solvers.sparse.terms import Terms
from spartan_bayes.solvers.trend import Trend
from spartan_bayes.solvers.vecchia.group_posterior import GroupPosterior, root_of_prior
from spartan_bayes.solvers.vecchia.group_precision import GroupPrecision, regression_values
from spartan_bayes.solvers.vecchia.rows import Rows
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

T = TypeVar("T")

MOST_EXACT_EFFECTS = 300
MAX_BYTES = 16e9
# Finding the factor's structure takes most for an entry of M, and a gradient for one of the factor.
_BYTES_AN_ENTRY, _BYTES_A_FACTOR_ENTRY = 100, 48
# Over all draws of a prediction. An sd's relative standard error is at most 1 / sqrt(2 probes).
_PROBES_A_MIXTURE = 1280
_FEWEST_PROBES = 8
_PROBES_FOR_PRECISION = 256
_NUMBERS_A_CHUNK = 2**24
_LARGE_FACTOR = 2_000_000  # entries, from which factorising costs as much as a large data set


class _Joined(NamedTuple):
    """The fields' algebra and the effects', before M is factorised."""

    rows: Rows
    log_det: jax.Array  # of K, less that of P
    gram: jax.Array  # columns' K^-1 columns
    entries: jax.Array  # of M
    scores: jax.Array  # Z' K^-1 columns


class _Factors(NamedTuple):
    """All that a `GroupPosterior` needs of the parameters."""

    variances: Array
    weights: Array
    noise_var: Array
    factor: Array


class GroupedVecchia(Solver):
    """For `Continuous` and `Levels` components, at least one of each, in any order."""

    def __init__(
        self,
        components: Sequence[Component],
        loadings: Sequence[Loading],
        neighbors: int = 20,
        of_fields: type[KernelSolver] = KernelSolver,
    ) -> None:
        fields = {at: each for at, each in enumerate(components) if isinstance(each, Continuous)}
        self._field_places = list(fields)
        self._blocks = {
            at: LevelsBlock(each, loadings[at])
            for at, each in enumerate(components)
            if isinstance(each, Levels)
        }
        self._fields = of_fields(
            list(fields.values()), self._of_fields(loadings), "vecchia", neighbors
        )
        assert isinstance(self._fields.distinct, VecchiaSolver)
        self._distinct = self._fields.distinct
        self._design = self._design_at(loadings)
        self._from_data = GroupPrecision(self._design, self._fields.repeats, self._distinct.sets)
        prior = Terms.block_diagonal([block.terms() for block in self._blocks.values()])
        self._family = _family(prior, self._from_data.squares)
        self._is_exact = self._family.size <= MOST_EXACT_EFFECTS
        self.name, self.neighbors = self._fields.name, self._fields.neighbors
        self.effort = dataclasses.replace(
            self._fields.effort, is_cheap=False, most_loo_draws=100, fills_all_cores=False
        )
        if self._family.stored > _LARGE_FACTOR:
            self.effort = Effort(False, importance_ess=500, mixture_size=12, most_loo_draws=50)
        self._compiled_factors = Program(self._factors)

    def gram(self, priors: Priors, noise_var: Array, columns: Array) -> tuple[jax.Array, jax.Array]:
        joined = self._join(priors, self._by_row(noise_var), columns)
        of_effects, explained = cholesky.gram(
            self._family, joined.entries, jnp.zeros(self._family.size), joined.scores.T
        )
        return unless_failed(joined.log_det + of_effects, joined.gram - explained)

    def precision_terms(
        self, priors: Priors, noise_var: Array, columns: Array
    ) -> tuple[jax.Array, jax.Array]:
        def on_host(columns: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            precisions, factors = arrays[: len(self._blocks)], arrays[len(self._blocks) :]
            posterior = self._posterior_of(_Factors(*factors))
            less_levels = columns - self._design @ posterior.mean(columns)
            if self._is_exact:
                return less_levels, posterior.lost_precision()
            root = root_of_prior([block.count for block in self._blocks.values()], precisions)
            return less_levels, posterior.kept_share(root, _PROBES_FOR_PRECISION)

        precisions = [prior.precision for _, prior in self._of_levels(priors)]
        shapes, factors = [columns.shape, columns.shape[:1]], self._factors(priors, noise_var)
        less_levels, change = host_call(on_host, shapes, columns, *precisions, *factors)
        solved, whole = self._fields.precision_terms(
            self._of_fields(priors), noise_var, less_levels
        )
        diagonal = whole - change if self._is_exact else whole * change
        return solved, jnp.maximum(diagonal, jnp.finfo(whole.dtype).eps * whole)

    def prior_draw(self, priors: Priors, key: jax.Array) -> jax.Array:
        for_fields, *keys = jax.random.split(key, 1 + len(self._blocks))
        total = self._fields.prior_draw(self._of_fields(priors), for_fields)
        for (block, prior), own in zip(self._of_levels(priors), keys, strict=True):
            total += block.at_rows(block.colour(prior, jax.random.normal(own, (1, block.size))))
        return total

    def krige(
        self, problems: Sequence[Problem], columns: np.ndarray, targets: Sequence[Loading]
    ) -> tuple[np.ndarray, Iterator[Kriged]]:
        # A chunk takes each problem in turn, since all their factors would not fit in memory.
        count = len(targets[0].where)
        size = max(_NUMBERS_A_CHUNK // (len(problems) * (columns.shape[1] + 1)), 1)
        probes = max(-(-_PROBES_A_MIXTURE // len(problems)), _FEWEST_PROBES)
        probes = self._family.size if self._is_exact else probes

        def chunk(start: int) -> tuple[np.ndarray, Kriged]:
            rows = np.arange(start, min(start + size, count))
            part = [loading.take(rows) for loading in targets]

            def one(at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
                rng = np.random.default_rng(at)
                return self._krige_one(problems[at], columns, part, probes, rng)

            results = [one(0), *thread_map(one, range(1, len(problems)))]  # one compiles
            grams, means, variances = map(np.array, zip(*results, strict=True))
            return grams, Kriged(rows, means, variances)

        grams, first = chunk(0)
        later = (chunk(start)[1] for start in range(size, count, size))
        return grams, itertools.chain([first] if count else [], later)

    def sampler(self, targets: Sequence[Loading]) -> JointSampler:
        of_fields, design = self._fields.sampler(self._of_fields(targets)), self._design_at(targets)

        def sample(problem: Problem, residual: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            effects = self._posterior(problem).draw(residual[:, None], rng)[:, 0]
            left = residual - self._design @ effects
            return design @ effects + of_fields(self._without_levels(problem), left, rng)

        return sample

    def draw_levels(
        self, problem: Problem, residuals: np.ndarray, rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        effects = self._posterior(problem).draw(residuals, rng).T
        ends = np.cumsum([block.size for block in self._blocks.values()])
        parts = zip(self._blocks.items(), np.split(effects, ends[:-1], axis=1), strict=True)
        return {at: np.asarray(block.effects(part)) for (at, block), part in parts}

    def review(self, problems: Sequence[Problem], residuals: Sequence[np.ndarray]) -> Review:
        less_levels = [
            residual - self._design @ self._posterior(problem).mean(residual[:, None])[:, 0]
            for problem, residual in zip(problems, residuals, strict=True)
        ]
        review = self._fields.review(list(map(self._without_levels, problems)), less_levels)
        if self._is_exact:
            return review
        fact = (
            f"{self._family.size:,} effects, whose share of each variance is simulated; the "
            f"standard error of an sd is at most {(2 * _PROBES_A_MIXTURE) ** -0.5:.0%} in a "
            f"prediction, and {_PROBES_FOR_PRECISION**-0.5:.0%} in leave-one-out"
        )
        return dataclasses.replace(review, facts={**review.facts, "groups": fact})

    def _join(self, priors: Priors, noise_var: jax.Array, columns: Array) -> _Joined:
        covariance = self._fields.covariance(self._of_fields(priors))
        pooling = Pooling(self._fields.repeats, noise_var)
        rows = self._distinct.regressions(covariance, pooling.noise_var, pooling.means(columns))
        log_det, gram = pooling.gram(*self._distinct.gram_of(rows), columns)
        is_valid = jnp.isfinite(log_det) & covariance.is_permissible
        rows = jax.tree.map(lambda values: jnp.where(is_valid, values, 1.0), rows)
        squares, scores = self._from_data(pooling, rows, columns)
        of_levels = [block.precision(prior) for block, prior in self._of_levels(priors)]
        log_det = jnp.where(is_valid, log_det - sum(each.log_det for each in of_levels), jnp.inf)
        entries = jnp.concatenate([each.coefficients for each in of_levels] + squares)
        return _Joined(rows, log_det, gram, entries, scores)

    def _factors(self, priors: Priors, noise_var: Array) -> _Factors:
        noise_var = self._by_row(noise_var)
        joined = self._join(priors, noise_var, jnp.zeros((len(noise_var), 1)))
        factor = cholesky.factorise(self._family, joined.entries, jnp.zeros(self._family.size))[0]
        return _Factors(joined.rows.variances, joined.rows.weights, noise_var, factor)

    def _by_row(self, noise_var: Array) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(noise_var, float), self._design.shape[0])

    def _posterior(self, problem: Problem) -> GroupPosterior:
        return self._posterior_of(self._compiled_factors(problem.priors, problem.noise_var))

    def _posterior_of(self, factors: _Factors) -> GroupPosterior:
        repeats, noise_var = self._fields.repeats, np.asarray(factors.noise_var)
        regression = np.asarray(regression_values(np.asarray(factors.weights)))
        return GroupPosterior(
            design=self._design,
            regression=self._from_data.regression.matrix(regression),
            variances=np.asarray(factors.variances),
            pooling=Pooling(repeats, noise_var) if repeats.exist else None,
            noise_var=noise_var,
            family=self._family,
            factor=np.asarray(factors.factor),
        )

    def _krige_one(
        self,
        problem: Problem,
        columns: np.ndarray,
        targets: Sequence[Loading],
        probes: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gram, and the mean and variance at the targets.

        Given the effects u, the fields are kriged from columns - Z u, which is linear in u. So the
        effects' mean gives the mean, and a root of their covariance what they add to the
        variance.
        """
        posterior, design, width = (
            self._posterior(problem),
            self._design_at(targets),
            columns.shape[1],
        )
        effects = posterior.mean(columns)
        less_levels = columns - self._design @ effects
        gram = columns.T @ posterior.solve_field(less_levels)
        mean = design @ effects
        of_fields, of_levels = np.zeros((2, len(mean)))
        kriged_mean = np.zeros(mean.shape)
        for root in posterior.root(probes, rng) if len(mean) else ():
            both = np.hstack([less_levels, self._design @ root])
            without_levels = [self._without_levels(problem)]
            for chunk in self._fields.krige(without_levels, both, self._of_fields(targets))[1]:
                kriged_mean[chunk.rows] = chunk.mean[0, :, :width]
                of_fields[chunk.rows] = chunk.variance[0]
                spread = design[chunk.rows] @ root - chunk.mean[0, :, width:]
                of_levels[chunk.rows] += np.einsum("ij,ij->i", spread, spread)
        return (gram + gram.T) / 2, mean + kriged_mean, of_fields + of_levels

    def _design_at(self, loadings: Sequence[Loading]) -> sparse.csr_array:
        designs = [block.target_design(loadings[at]) for at, block in self._blocks.items()]
        return sparse.csr_array(sparse.hstack(designs, "csr"))

    def _of_fields(self, each: Sequence[T]) -> list[T]:
        return [each[at] for at in self._field_places]

    def _of_levels(self, priors: Priors) -> list[tuple[LevelsBlock, Trend]]:
        trends = [prior for prior in priors if isinstance(prior, Trend)]
        return list(zip(self._blocks.values(), trends, strict=True))

    def _without_levels(self, problem: Problem) -> Problem:
        return Problem(self._of_fields(problem.priors), problem.noise_var)


def _family(prior: Terms, squares: Sequence[Pattern]) -> cholesky.SparseFamily:
    """Its coefficients are the prior's, followed by the values on each of the patterns."""
    count = sum(len(square.columns) for square in squares)
    _check_size(prior.size, _BYTES_AN_ENTRY * count)
    terms = Terms(
        prior.size,
        prior.coefficients + count,
        np.concatenate([prior.rows, *(square.rows for square in squares)], dtype=np.int32),
        np.concatenate([prior.columns, *(square.columns for square in squares)], dtype=np.int32),
        np.append(prior.values, np.ones(count)),
        np.append(prior.owners, prior.coefficients + np.arange(count)),
    )
    family = cholesky.SparseFamily(terms)
    _check_size(prior.size, _BYTES_A_FACTOR_ENTRY * family.stored)
    return family


def _check_size(effects: int, needed: float) -> None:
    if needed > MAX_BYTES:
        raise ValueError(
            f"The groups in the formula have {effects:,} effects. Beside a field on these sites "
            f"they need {needed / 1e9:.0f} GB or more, and the limit is {MAX_BYTES / 1e9:.0f} GB. "
            "Merge levels, leave out the group with the most, or fit parts of the region "
            "separately."
        )
