"""Gaussian data at scattered sites."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Draws, Values
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.model.gaussian_model import GaussianModel
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.model import Targets
from spartan_bayes.model.terms.point_field import PointField, joint_sampler
from spartan_bayes.solvers.choice import choose_solver
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.line.solver import StateSpaceSolver
from spartan_bayes.solvers.points import Kriged
from spartan_bayes.solvers.pooling import Pooling, Repeats
from spartan_bayes.solvers.repeated import over_rows, pooled_sampler
from spartan_bayes.solvers.trend import Trend
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver

# A fraction of the field's variance, added to the noise so that smooth kernels factorise.
_JITTER = 1e-9
_MOST_SITES_FOR_NUTS = 250
_MOST_SITES_ON_A_LINE_FOR_NUTS = 2000
_MANY_SITES = 20_000
_TERMS_TO_JUDGE_VECCHIA = 20_000
# Twice the neighbours may gain this much log likelihood a site: 2% of a predictive variance.
_TOLERABLE_GAIN = 0.01


class PointModel(GaussianModel):
    """`site_solver` serves the distinct sites, which set the cost, and `solver` all the rows."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.field: PointField = PointField(self, self.spread)
        self.repeats = Repeats(self.field.sites)
        field, count = self.field, len(self.repeats.sites)
        self.declare_noise(self.repeats)
        self.is_multimodal = field.has_cutoff
        example = field.example_kernel()
        if example.drift_order >= 0:
            self._free_the_level()
        self.site_solver = choose_solver(
            example,
            self.repeats.sites,
            self.spec.solver,
            neighbors=self.spec.neighbors,
            resolution=field.resolution,
            fallback=False,
        )
        self.solver = over_rows(self.site_solver, self.repeats)
        self.facts["solver"] = self.solver.name
        # The more data, the narrower the posterior, and the fewer draws a map needs.
        if count > _MANY_SITES:
            self.importance_ess, self.mixture_size = 150, 12
        elif count > _MOST_SITES_FOR_NUTS:
            self.mixture_size = 40
        self._precision_terms = self._compile(self.solver.precision_terms)
        self._gram = self._compile(self.solver.gram)

    def noise_var(self, values: Values) -> Any:
        variance = values["noise_sd"] ** 2 + _JITTER * self.field.size_of(values)
        return (jnp if isinstance(variance, jax.Array) else np).full(len(self.columns), variance)

    def gram(
        self, values: Values, noise_var: jax.Array, columns: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        kernel = self.field.kernel(values)
        log_det, gram = self.solver.gram(kernel, noise_var, columns)
        return jnp.where(kernel.is_permissible, log_det, jnp.inf), gram

    def precision_terms(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        solved, diagonal = self._precision_terms(dict(draw), self.columns)
        return np.asarray(solved), np.asarray(diagonal)

    def krige(self, targets: Targets, draws: Draws) -> tuple[np.ndarray, Iterator[Kriged]]:
        each = each_draw(draws)
        chunks = self.solver.krige_chunks(
            [self.field.kernel(draw) for draw in each],
            (draws["noise_sd"] ** 2 + _JITTER * self.field.size_of(draws))[:, None],
            self.columns,
            self.field.locate(targets.table),
        )
        return np.array([self._gram_at(each[0]), *thread_map(self._gram_at, each[1:])]), chunks

    def field_sampler(self, targets: Targets) -> Callable[..., np.ndarray]:
        of_means = joint_sampler(self.site_solver, self.field.locate(targets.table))
        sampler = pooled_sampler(of_means, self.repeats)
        return lambda draw, *rest: sampler(self.field.kernel(draw), self.noise_var(draw), *rest)

    def prior_field(self, values: Values, key: jax.Array) -> jax.Array:
        white = jax.random.normal(key, (len(self.repeats.sites), 1))
        jitter = jnp.full(len(white), _JITTER * self.field.size_of(values))
        at_sites = self.site_solver.colour(self.field.kernel(values), jitter, white)
        field = at_sites[self.repeats.site_of, 0]
        return field - field.mean() if "power" in self.spec.fields else field

    def choose_method(self, method: str) -> str:
        if method != "auto":
            return method
        is_line = isinstance(self.site_solver, StateSpaceSolver)
        most = _MOST_SITES_ON_A_LINE_FOR_NUTS if is_line else _MOST_SITES_FOR_NUTS
        return "nuts" if len(self.repeats.sites) <= most else "laplace"

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return self.field.complete(super().complete(draws, rng))

    def review(self, draws: Draws) -> list[str] | Inputs:
        solver = self.site_solver
        if not isinstance(solver, DenseSolver | VecchiaSolver):
            return []
        found = self.field.review_table(self.inputs, self._table_shift(solver, draws))
        if isinstance(solver, VecchiaSolver) and isinstance(found, list):
            found += self._review_neighbors(solver, draws)
        return found

    def _compile(self, method: Callable[..., Any]) -> Any:
        return quick_jit(
            lambda draw, columns: method(self.field.kernel(draw), self.noise_var(draw), columns)
        )

    def _gram_at(self, draw: Values) -> np.ndarray:
        if isinstance(self.site_solver, DenseSolver):
            return self.columns.T @ self.precision_terms(draw)[0]
        return np.asarray(self._gram(dict(draw), self.columns)[1])

    def _table_shift(self, solver: DenseSolver | VecchiaSolver, draws: Draws) -> float:
        """How far the kernel table's error may move the log likelihood."""
        shifts, precision_terms = [], quick_jit(solver.precision_terms)
        for draw in each_draw(thin(draws, self.mixture_size // 2)):
            # Errors of either sign, each over a conditional variance, add up like a random walk.
            error = solver.table_error(self.field.kernel(draw))
            noise_var = Pooling(self.repeats, self.noise_var(draw)).noise_var
            shift = error * np.linalg.norm(1 / noise_var)
            if shift > 0.01:
                problem = self.field.kernel(draw), noise_var, np.zeros((len(noise_var), 1))
                shift = error * np.linalg.norm(precision_terms(*problem)[1])
            shifts.append(shift)
        return float(np.quantile(shifts, 0.9))

    def _review_neighbors(self, solver: VecchiaSolver, draws: Draws) -> list[str]:
        """Compare the likelihood with that from twice the neighbours, on the user's own data."""
        count, fewer = len(solver.sites), solver.neighbors
        if fewer == count - 1:
            return []
        more = solver.with_neighbors(min(2 * fewer, fewer + 100))
        pair = [each.thinned(_TERMS_TO_JUDGE_VECCHIA) for each in (solver, more)]
        gains = []
        for draw in each_draw(thin(draws, 8)):
            residual = self.design.response - self.trend_at(self.design.matrix, draw)
            pooling = Pooling(self.repeats, self.noise_var(draw))
            means = pooling.means(residual[:, None])[:, 0]
            problem = self.field.kernel(draw), pooling.noise_var, means
            gains.append(pair[1].log_density_now(*problem) - pair[0].log_density_now(*problem))
        # A gain that varies over the posterior with sd s moves it by about s of its own sd.
        gain, shift = np.mean(gains) / count, np.std(gains, ddof=len(gains) > 1)
        effect = (
            f"{more.neighbors} neighbours would change the log likelihood by {gain:+.2g} a site, "
            f"and move the parameters by about {shift:.1f} posterior sd"
        )
        self.facts["approximation"] = f"{fewer} neighbours; {effect}"
        if abs(gain) <= _TOLERABLE_GAIN and shift <= max(1.0, (count / 1000) ** 0.5):
            return []
        return [
            f"The Vecchia approximation is too coarse for this field: {effect}. "
            f"Pass neighbors={more.neighbors} or more, or use a rougher field."
        ]

    def _free_the_level(self) -> None:
        """An intrinsic field says nothing of the level, so only contrasts of the data count."""
        basis, trend = self.coefficients.basis, self.coefficients.trend
        level = basis.mean(axis=0)
        if trend is None or not np.allclose(basis @ level, 1.0):
            raise ValueError(
                "field='power' has no mean of its own, so it needs an intercept in the formula, "
                "and a Normal prior on beta or the default one."
            )
        precision, pull = trend.precision, trend.precision @ level
        self.coefficients.trend = Trend.of(
            np.asarray(trend.mean), np.asarray(precision) - np.outer(pull, pull) / (level @ pull)
        )
        self.priors.described["beta"] += "; flat in the level, which the data cannot tell"
