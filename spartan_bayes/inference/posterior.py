"""From a model to its draws: choose the density and the sampler, then review the result."""

import functools
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from spartan_bayes._parallel import showing_set_up
from spartan_bayes._types import Draws
from spartan_bayes.inference import diagnostics
from spartan_bayes.inference.cluster import Cluster
from spartan_bayes.inference.density import Density, MarginalDensity
from spartan_bayes.inference.gibbs import joint_density, sample_gibbs
from spartan_bayes.inference.hmc import sample_hmc
from spartan_bayes.inference.importance_sampling import sample_by_importance
from spartan_bayes.inference.latent_density import ParameterDensity
from spartan_bayes.inference.metropolis import sample_metropolis
from spartan_bayes.inference.nested import sample_nested
from spartan_bayes.inference.nested_density import NestedDensity
from spartan_bayes.inference.nuts import sample_nuts
from spartan_bayes.inference.pseudo_marginal import EstimatedDensity, sample_pseudo_marginal
from spartan_bayes.inference.run import NUMPYRO, Run, Sampled
from spartan_bayes.inference.svi import sample_svi
from spartan_bayes.inference.target import Target, stack_values, value_at
from spartan_bayes.model.building import build_model
from spartan_bayes.model.engines.base import Engine
from spartan_bayes.model.engines.integrated import IntegratedEngine
from spartan_bayes.model.engines.latent import LatentEngine
from spartan_bayes.model.engines.nested import NestedEngine
from spartan_bayes.model.model import Model

T = TypeVar("T", bound=Target)

SAMPLERS: dict[str, Callable[[Target, Run], Sampled]] = {
    "metropolis": lambda target, run: (
        sample_metropolis(target, run) or _instead("nuts", sample_nuts, target, run)
    ),
    "hmc": sample_hmc,
    "nuts": sample_nuts,
    "svi": sample_svi,
    "laplace": sample_by_importance,
}
_WITHOUT_CHAINS = ("svi", "laplace")
_TOLERABLE_TABLE_SHIFT = 0.1  # in the log likelihood


@dataclass(frozen=True)
class Posterior:
    """The draws of a model, and all that was learned of their quality.

    Attributes:
        model: It has finer tables than the one given, if that proved too coarse.
        facts: Lines for the header.
        at_prior: The parameters of which the data say little.
    """

    model: Model
    method: str
    chains: int
    draws: Draws
    sampled: Sampled
    facts: Mapping[str, str]
    solver_warnings: list[str]
    at_prior: list[str]

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        dataset = self.model.as_dataset(self.model.engine.parameters_of(self.draws), self.chains)
        return diagnostics.summary_table(dataset, 0.95)

    @property
    def warnings(self) -> list[str]:
        """Of the sampler and the solver."""
        of_chains, words = [], diagnostics.NUMPYROS if self.method == NUMPYRO else diagnostics.OURS
        if self.method not in _WITHOUT_CHAINS:
            of_chains = diagnostics.chain_warnings(self.summary, self.sampled.stats, words)
        return [*self.sampled.warnings, *of_chains, *self.solver_warnings]


def sample_posterior(model: Model, method: str, run: Run) -> Posterior:
    density = density_of(model)
    density.cluster = None if run.client is None else Cluster(run.client, model.inputs)
    posterior, is_coarse = reviewed(model, method, run, sample(density, method, run))
    if not (is_coarse and (finer := model.with_finer_tables())):
        return posterior
    if run.progress:
        print("Fitting again with a finer approximation.", file=sys.stderr)
    with showing_set_up(run.progress):
        model = build_model(finer)
    return sample_posterior(model, method, run)


def reviewed(model: Model, method: str, run: Run, sampled: Sampled) -> tuple[Posterior, bool]:
    """It also says whether the kernel's table was too coarse."""
    model = model if sampled.supports is None else model.with_supports(sampled.supports)
    draws = model.complete(sampled.draws, np.random.default_rng([run.seed, 2]))
    review = model.engine.review(draws)
    warnings = list(review.warnings)
    if is_coarse := review.table_shift > _TOLERABLE_TABLE_SHIFT:
        warnings.insert(
            0,
            "The kernel oscillates too fast to tabulate: the log likelihood may be off by "
            f"{review.table_shift:.2g}. Bound kc with a prior, or use a field without a cutoff.",
        )
    at_prior = diagnostics.left_at_prior(model.declared.priors, sampled.draws)
    facts = {**model.declared.facts, **review.facts, **model.findings(draws)}
    parts = sampled.method or method, run.chains, draws, sampled, facts, warnings, at_prior
    return Posterior(model, *parts), is_coarse


def density_of(model: Model) -> Density:
    return _ROUTES[type(model.engine)][0](model)


def sample(density: Density, method: str, run: Run) -> Sampled:
    return _ROUTES[type(density.model.engine)][1](density, method, run)


def _instead(method: str, sampler: Callable[[T, Run], Sampled], target: T, run: Run) -> Sampled:
    if run.progress:
        print(f"Independent proposals fit this posterior badly; using {method}.", file=sys.stderr)
    return sampler(target, run)._replace(method=method)


def _sample_marginal(density: MarginalDensity, method: str, run: Run) -> Sampled:
    if density.size > 0:
        return SAMPLERS[method](density, run)
    point, total = value_at(density, np.zeros(0)), run.chains * run.draws
    if not np.isfinite(point.potential):
        raise ValueError(
            "The values fixed in priors give these data zero density. Check that they are "
            "permissible together, and allow some noise."
        )
    stats = {"lp": np.full(total, -point.potential), "diverging": np.zeros(total, bool)}
    return Sampled(stack_values([point] * total), stats, {}, [])


def _sample_latent(density: ParameterDensity, method: str, run: Run) -> Sampled:
    if method == "metropolis":
        estimated = EstimatedDensity(density.model).with_observed(density.observed)
        estimated.cluster = density.cluster
        return sample_pseudo_marginal(estimated, run) or _instead(
            "gibbs", sample_gibbs, density, run
        )
    if method in SAMPLERS:
        return SAMPLERS[method](joint_density(density, run), run)
    return sample_gibbs(density, run)


_ROUTES: dict[type[Engine], tuple[Callable[[Model], Density], Callable[..., Sampled]]] = {
    IntegratedEngine: (MarginalDensity, _sample_marginal),
    LatentEngine: (ParameterDensity, _sample_latent),
    NestedEngine: (NestedDensity, lambda density, _, run: sample_nested(density, run)),
}
