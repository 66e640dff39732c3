"""Gaussian data, with the effects of every term integrated out."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Array, Draws, Values
from spartan_bayes.execution.program import Program
from spartan_bayes.model.draws import each_draw, one_draw, runs_of_equal, thin
from spartan_bayes.model.engines.base import Engine, Predictive, SurfaceSampler, recorded
from spartan_bayes.model.engines.ties import check_noise_free_rows, find_ties
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.predictor import Layout, LinearPredictor, Targets
from spartan_bayes.options import Spec
from spartan_bayes.solvers.base import Problem, Review
from spartan_bayes.solvers.components import Levels, Loading
from spartan_bayes.solvers.planning import plan_solver
from spartan_bayes.solvers.pooling import Repeats

MISFIT = "_misfit"  # the logarithm of the mean squared whitened residual
_GRAM = "_gram"
# Samplers keep what is recorded at thousands of points, and a Gram matrix grows as the square.
_MOST_COLUMNS_RECORDED = 64
# Kriging holds a number for each draw, column and target of a chunk.
_COLUMNS_KRIGED_AT_ONCE = 768
_NUMBERS_A_TILE = 2**22


class IntegratedEngine(Engine):
    """The algebra is with K, the covariance of the solver's terms plus the noise."""

    methods = ("metropolis", "nuts", "svi", "laplace")
    hamiltonian_method = "nuts"
    default_warmup = 50
    default_draws = 400
    takes_levelless_fields = True

    def __init__(
        self, predictor: LinearPredictor, likelihood: Likelihood, spec: Spec, table: pd.DataFrame
    ) -> None:
        super().__init__(predictor, likelihood, spec, table)
        loadings = predictor.fitted.for_solver
        self._columns = np.asarray(self.columns(self.design.response))
        self._known_var = np.asarray(likelihood.first_stand_ins(self.design.response).variance)
        parts = [part for loading in loadings for part in loading]
        places = Repeats(np.column_stack(parts))
        if all(p.is_fixed and p.value == 0 for p in likelihood.declared.priors.declared.values()):
            check_noise_free_rows(
                self.design, places, self._known_var == 0, bool(predictor.in_solver)
            )
        self._ties = find_ties(self.design, table, places, self._columns, self._known_var)
        self.notices = self._ties.notices
        self.solver = plan_solver(predictor.components, loadings, spec.solver, spec.neighbors)
        self._has_solver_levels = any(isinstance(t.component, Levels) for t in predictor.in_solver)
        self.mixture_size = self.solver.effort.mixture_size
        self._compiled_gram = Program(self._gram_of_readings)
        self._precision_terms = Program(self._traced_precision_terms)

    @classmethod
    def serves(cls, family: type[Likelihood]) -> bool:
        return family.is_gaussian

    @property
    def default_method(self) -> str:
        return "metropolis" if self.solver.effort.is_cheap else "laplace"

    def stored_effects(self) -> int:
        components = [term.component for term in self.predictor.terms]
        return sum(each.count * each.width for each in components if isinstance(each, Levels))

    def parameters(self) -> dict[str, Array]:
        """A NumPyro model of all that is sampled. Its sites are of order one a posteriori."""
        values = self.hyperparameters()
        return values | recorded(self.predictor.coefficients.sample_unless_gaussian())

    def log_likelihood(self, values: Values, response: Array) -> jax.Array:
        """The response is an argument so that calibration can fit many with one compilation."""
        log_det, gram = self._gram_of_readings(values, self.columns(jnp.asarray(response)))
        if len(gram) <= _MOST_COLUMNS_RECORDED:
            recorded({_GRAM: gram})
        trend, count = self.predictor.trend(values), len(response)
        recorded({MISFIT: jnp.log(jnp.fmax(trend.integrated(log_det, gram)[0] / count, 1e-10))})
        return trend.log_likelihood(log_det, gram, count)

    def noise_var(self, values: Values) -> Array:
        """Of each fitted row, with the jitter that the algebra needs."""
        common = self.likelihood.extra_variance(values) + self.predictor.jitter(values)
        return common + self._known_var

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        runs = runs_of_equal(draws)
        streams = rng.spawn(len(runs))

        def effects(index: int) -> Draws:
            return self._draw_effects(draws, runs[index], streams[index])

        first, others = effects(0), range(1, len(runs))  # the first alone, since it compiles
        is_light = _GRAM in draws and not self._has_solver_levels  # threads would only contend
        each = [first, *(map(effects, others) if is_light else thread_map(effects, others))]
        return {name: np.concatenate([part[name] for part in each]) for name in first} | draws

    def review(self, draws: Draws) -> Review:
        each = each_draw(thin(draws, max(self.mixture_size // 2, 8)))
        return self.solver.review(list(map(self._problem, each)), list(map(self._residual, each)))

    def cavity(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        terms = self._precision_terms(self.parameters_of(draw), self._columns)
        error, variance = self.predictor.trend(draw).leave_one_out(
            self._columns, *map(np.asarray, terms)
        )
        noise_var = np.asarray(self.likelihood.extra_variance(draw)) + self._known_var
        return self.design.response - error, np.maximum(variance - noise_var, 0.0)

    def predictive(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        each = each_draw(draws)
        group = max(1, _COLUMNS_KRIGED_AT_ONCE // self._columns.shape[1])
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
        return Problem(self.predictor.priors(draw), np.asarray(self.noise_var(draw)))

    def _residual(self, draw: Values) -> np.ndarray:
        return self.design.response - self.predictor.known_part(self.predictor.fitted, draw)

    def _gram_of_readings(self, values: Values, columns: Array) -> tuple[jax.Array, jax.Array]:
        """The solver's `gram`, with a reading that is listed several times counted once."""
        priors, noise_var = self.predictor.priors(values), jnp.asarray(self.noise_var(values))
        if not self._ties.void_rows.size:
            return self.solver.gram(priors, noise_var, columns)
        # The mean of m rows with m times the variance weighs as much as one row.
        log_det, gram = self.solver.gram(priors, noise_var * self._ties.listings, columns)
        return log_det - jnp.log(noise_var[self._ties.void_rows]).sum(), gram

    def _traced_precision_terms(self, draw: Values, columns: Array) -> tuple[jax.Array, jax.Array]:
        priors, noise_var = self.predictor.priors(draw), jnp.asarray(self.noise_var(draw))
        return self.solver.precision_terms(priors, noise_var, columns)

    def _draw_effects(self, draws: Draws, run: slice, rng: np.random.Generator) -> Draws:
        """Of every term but the fields, for a run of draws that share their parameters."""
        draw, predictor = one_draw(draws, run.start), self.predictor
        gram = draw[_GRAM] if _GRAM in draw else self._compiled_gram(draw, self._columns)[1]
        mean, root = predictor.trend(draw).posterior(np.asarray(gram))
        gammas = mean + rng.standard_normal((run.stop - run.start, root.shape[1])) @ root.T
        effects = predictor.record(gammas)
        if self._has_solver_levels:
            priors, noise_var = self._problem(draw)
            residuals = self._columns[:, :1] - self._columns[:, 1:] @ gammas.T
            problem = Problem(priors, noise_var * self._ties.listings)
            for position, levels in self.solver.draw_levels(problem, residuals, rng).items():
                term = predictor.in_solver[position]
                effects[term.effect_name] = term.record(levels)
        return {name: np.asarray(each) for name, each in effects.items()}

    def _predictive_at_once(
        self, targets: Targets, draws: list[dict[str, np.ndarray]]
    ) -> Iterator[Predictive]:
        layout = self.predictor.lay_out(targets.offset, targets.loadings)
        problems = list(map(self._problem, draws))
        grams, chunks = self.solver.krige(problems, self._columns, layout.for_solver)
        trends = list(map(self.predictor.trend, draws))
        for rows, kriged, spread in chunks:
            here = _take(layout, rows)
            means, variances = np.empty((2, len(draws), len(rows)))
            for at, (draw, trend) in enumerate(zip(draws, trends, strict=True)):
                means[at], variances[at] = trend.krige(
                    grams[at], kriged[at], spread[at], here.basis
                )
                variances[at] += self.predictor.new_level_variance(here, draw)
            yield Predictive(rows, means + here.shift, variances)


def _take(layout: Layout, rows: np.ndarray) -> Layout:
    new = {term: loading.take(rows) for term, loading in layout.on_new_levels.items()}
    return Layout(layout.shift[rows], layout.basis[rows], [], new)
