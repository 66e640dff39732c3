"""Engines whose samplers see the parameters alone. Given those, the effects are Gaussian."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spartan_bayes._types import Array, Draws, Real, Values
from spartan_bayes.model.draws import each_draw
from spartan_bayes.model.engines.base import Engine, Predictive, SurfaceSampler, recorded
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.likelihoods.gaussian import Reading
from spartan_bayes.model.predictor import Layout, LinearPredictor, Targets
from spartan_bayes.options import Spec
from spartan_bayes.solvers.base import Problem
from spartan_bayes.solvers.components import Loading
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.points import Kriged
from spartan_bayes.solvers.trend import Trend

# Kriging holds a number for each draw, column and target of a chunk.
_COLUMNS_KRIGED_AT_ONCE = 768
_NUMBERS_A_TILE = 2**22
_MOST_NUMBERS_IN_COLUMNS = 2**24


class Observations(NamedTuple):
    """The data as the algebra takes them at some parameters, divided by any factor on their sd.

    Attributes:
        columns: As `Engine.columns`.
        noise_var: With the jitter that the algebra needs.
        log_slope: Of the first column in the response.
    """

    columns: Array
    noise_var: Array
    log_slope: Real


class MarginalEngine(Engine):
    """A subclass says what Gaussian observations the solver sees at each draw."""

    _has_fixed_columns = False  # whether those have the same columns at every draw
    _listings: Real = 1.0  # how often each row's reading is listed

    def __init__(
        self, predictor: LinearPredictor, likelihood: Likelihood, spec: Spec, table: pd.DataFrame
    ) -> None:
        super().__init__(predictor, likelihood, spec, table)
        self._columns = np.asarray(self.columns(self.design.response))
        self._has_solver_levels = any(term.component.is_stored for term in predictor.in_solver)

    @abc.abstractmethod
    def observations(self, draw: Values) -> Observations:
        """Of all the fitted rows."""

    def columns_of(self, own: Reading, rows: np.ndarray | slice = slice(None)) -> Array:
        """As `columns`, divided by any factor on the sd."""
        shift, basis = (each[rows] for each in self.predictor.fitted[:2])
        xp = array_module(own)
        columns = xp.column_stack([own.value - shift, basis])
        if own.sd_factor is not None:
            inverse, is_trend = 1 / own.sd_factor[:, None], np.append(True, self.predictor.is_trend)
            columns = columns * (inverse if is_trend.all() else xp.where(is_trend, inverse, 1.0))
        return columns

    def stored_effects(self) -> int:
        stored = [term for term in self.predictor.terms if term.component.is_stored]
        return sum(sum(term.component.unknowns(term.fitted)) for term in stored)

    def parameters(self) -> dict[str, Array]:
        """A NumPyro model of all that is sampled. Its sites are of order one a posteriori."""
        values = self.hyperparameters()
        return values | recorded(self.predictor.coefficients.sample_unless_gaussian())

    def predictive(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        each, group = each_draw(draws), self._draws_kriged_at_once
        if len(each) <= group:
            yield from self._predictive_at_once(targets, each)
            return
        size = max(1, _NUMBERS_A_TILE // len(each))
        for start in range(0, len(targets.rows), size):
            tile = targets.take(slice(start, start + size))
            means, variances = np.empty((2, len(each), len(tile.rows)))
            for first in range(0, len(each), group):
                chosen = slice(first, first + group)
                for rows, mean, variance in self._predictive_at_once(tile, each[chosen]):
                    means[chosen, rows], variances[chosen, rows] = mean, variance
            yield Predictive(start + np.arange(len(tile.rows)), means, variances)

    def solver_sampler(self, targets: Sequence[Loading]) -> SurfaceSampler:
        sample = self.solver.sampler(targets)
        return lambda draw, rng: sample(self._problem(draw), self._residual(draw), rng)

    def _problem(self, draw: Values) -> Problem:
        return Problem(self.predictor.priors(draw), np.asarray(self.observations(draw).noise_var))

    def _residual(self, draw: Values) -> np.ndarray:
        return np.asarray(self.observations(draw).columns) @ np.append(
            1, -self.predictor.gamma(draw)
        )

    def _trend(self, draw: Values) -> Trend:
        """What predictions and cavities take the columns' coefficients to be, before the data."""
        return self.predictor.trend(draw)

    def _cavity(
        self, own: Reading, noise_var: Array, draw: Values
    ) -> tuple[np.ndarray, np.ndarray]:
        error, variance = self._trend(draw).leave_one_out(*self._solved(draw))
        variance = np.maximum(variance - noise_var, 0.0)
        factor = 1.0 if own.sd_factor is None else own.sd_factor
        return np.asarray(own.value - factor * error), np.asarray(factor**2 * variance)

    def _solved(self, draw: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns, K^-1 times those, and the diagonal of K^-1."""
        columns, noise_var, _ = map(np.asarray, self.observations(draw))
        solved, diagonal = self._precision_terms(self.parameters_of(draw), noise_var, columns)
        return columns, np.asarray(solved), np.asarray(diagonal)

    def _gaussian_gammas(
        self, draw: Values, gram: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        mean, root = self.predictor.trend(draw).posterior(gram)
        return mean + rng.standard_normal((count, root.shape[1])) @ root.T

    def _effects_given(self, draw: Values, gammas: np.ndarray, rng: np.random.Generator) -> Draws:
        """For each row of `gammas`, a draw of every term but the fields."""
        predictor = self.predictor
        effects = predictor.record(gammas)
        if self._has_solver_levels:
            columns, noise_var, _ = map(np.asarray, self.observations(draw))
            residuals = columns[:, :1] - columns[:, 1:] @ gammas.T
            problem = Problem(predictor.priors(draw), noise_var * self._listings)
            for position, levels in self.solver.draw_levels(problem, residuals, rng).items():
                term = predictor.in_solver[position]
                effects[term.effect_name] = term.record(levels)
        return {name: np.asarray(each) for name, each in effects.items()}

    @property
    def _draws_kriged_at_once(self) -> int:
        group = max(1, _COLUMNS_KRIGED_AT_ONCE // self._columns.shape[1])
        if self._has_fixed_columns:
            return group
        return max(1, min(math.isqrt(group), _MOST_NUMBERS_IN_COLUMNS // self._columns.size))

    def _krige(
        self, draws: Sequence[Values], targets: Sequence[Loading]
    ) -> tuple[np.ndarray, Iterator[Kriged]]:
        """As `Solver.krige`, with each draw's own columns."""
        problems = list(map(self._problem, draws))
        if self._has_fixed_columns:
            return self.solver.krige(problems, self._columns, targets)
        columns = np.hstack([self.observations(draw).columns for draw in draws])
        grams, chunks = self.solver.krige(problems, columns, targets)
        owns = list(enumerate(np.arange(columns.shape[1]).reshape(len(draws), -1)))
        return np.array([grams[at][own][:, own] for at, own in owns]), (
            chunk._replace(mean=np.array([chunk.mean[at][:, own] for at, own in owns]))
            for chunk in chunks
        )

    def _leaders(self, draws: list[dict[str, np.ndarray]]) -> np.ndarray:
        """For each draw, the one whose kriging it shares."""
        return np.arange(len(draws))

    def _predictive_at_once(
        self, targets: Targets, draws: list[dict[str, np.ndarray]]
    ) -> Iterator[Predictive]:
        layout = self.predictor.lay_out(targets.offset, targets.loadings)
        leaders, shared = np.unique(self._leaders(draws), return_inverse=True)
        grams, chunks = self._krige([draws[at] for at in leaders], layout.for_solver)
        trends = list(map(self._trend, draws))
        if len(leaders) < len(draws):
            chunks = _cut(chunks, max(1, _NUMBERS_A_TILE // len(draws)))
        for rows, kriged, spread in chunks:
            here, sd_basis = _take(layout, rows), targets.sd_basis[rows]
            means, variances = np.empty((2, len(draws), len(rows)))
            for at, (draw, trend, own) in enumerate(zip(draws, trends, shared, strict=True)):
                basis, factor = here.basis, self.predictor.sd_factor(sd_basis, draw)
                if factor is not None:
                    basis = np.where(self.predictor.is_trend, basis / factor[:, None], basis)
                means[at], variances[at] = trend.krige(grams[own], kriged[own], spread[own], basis)
                variances[at] += self.predictor.new_level_variance(here, draw)
                if factor is not None:
                    means[at], variances[at] = factor * means[at], factor**2 * variances[at]
            yield Predictive(rows, means + here.shift, variances)


def _cut(chunks: Iterator[Kriged], size: int) -> Iterator[Kriged]:
    for rows, mean, variance in chunks:
        for start in range(0, len(rows), size):
            some = slice(start, start + size)
            yield Kriged(rows[some], mean[:, some], variance[:, some])


def _take(layout: Layout, rows: np.ndarray) -> Layout:
    new = {term: loading.take(rows) for term, loading in layout.on_new_levels.items()}
    return Layout(layout.shift[rows], layout.basis[rows], [], new)
