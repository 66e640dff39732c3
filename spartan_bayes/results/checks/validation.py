"""Cross-validation, and what is left in its residuals."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, warn
from spartan_bayes._parallel import one_blas_thread, progress_bar
from spartan_bayes._types import Draws, Values
from spartan_bayes.inference import pareto
from spartan_bayes.inference.cluster import Cluster, Worker
from spartan_bayes.inference.posterior import sample_posterior
from spartan_bayes.inference.run import Run
from spartan_bayes.io.columns import find_column
from spartan_bayes.io.limit_cells import blanked
from spartan_bayes.model.building import build_model
from spartan_bayes.model.draws import thin
from spartan_bayes.model.formula.design import WHICH
from spartan_bayes.model.model import Model
from spartan_bayes.model.parts import whole
from spartan_bayes.results.checks.folds import Fold
from spartan_bayes.results.checks.loo import for_each_draw, warn_of_unreliable
from spartan_bayes.results.checks.scores import Mixture, Observed, score_rows
from spartan_bayes.results.observations import row_index
from spartan_bayes.space.graph import Graph

if TYPE_CHECKING:
    from distributed import Client

_MOST_DRAWS = 1000
_PERMUTATIONS = 999


@dataclass(frozen=True)
class _Refit:
    """How to fit and score without a fold. It can be sent to a worker."""

    method: str
    run: Run
    responses: list[Hashable]  # the columns that tell of them
    observed: Observed  # for every fitted row
    rows: np.ndarray  # those in the table, and `which` their responses
    which: np.ndarray
    prob: float
    seed: int


def by_loo(model: Model, draws: Draws, prob: float, seed: int, progress: bool) -> pd.DataFrame:
    """Without refitting: each draw's exact leave-one-out predictive, weighted as in PSIS-LOO."""
    draws, likelihood = thin(draws, min(model.engine.loo_size, _MOST_DRAWS)), model.likelihood

    def terms(draw: Values) -> tuple[np.ndarray, ...]:
        mean, variance = model.engine.cavity(draw)
        return likelihood.log_marginal(mean, variance, draw), mean, variance

    log_terms, mean, variance = np.swapaxes(
        for_each_draw(terms, draws, "Leave-one-out", progress), 0, 1
    )
    log_weights, pareto_k = pareto.pareto_smooth(-log_terms.T)
    warn_of_unreliable(model.design.rows, pareto_k, pareto.good_k(len(log_terms)))
    mixture, sizes = Mixture(np.exp(log_weights.T), mean, variance), likelihood.response.sizes
    rng, rows = np.random.default_rng([seed, 5]), np.arange(len(model.design.rows))
    observed = Observed(model.design.response, model.design.sides)
    scored = score_rows(likelihood, sizes, observed, draws, mixture, prob, rng)
    return _indexed(model, scored.assign(row=rows, fold=rows))


def by_folds(
    model: Model,
    folds: Sequence[Fold],
    method: str,
    run: Run,
    prob: float,
    seed: int,
    progress: bool,
    client: "Client | None",
) -> pd.DataFrame:
    design, tasks = model.design, list(enumerate(folds))
    flags = [] if model.spec.censored is None else [model.spec.censored]
    data = Observed(design.response, design.sides), design.rows, design.which
    refit = _Refit(method, run, [*design.responses, *flags], *data, prob, seed)
    score = functools.partial(_fold, refit)
    with progress_bar("Cross-validating", len(tasks), progress) as bar:
        if client is not None:
            results = Cluster(client, model.inputs).map(score, tasks, bar)
        else:
            results = [(score(Worker(model.inputs), task), bar.update())[0] for task in tasks]
    if troubled := {fold: notes for fold, (_, notes) in enumerate(results) if notes}:
        warn(f"The fit without fold {listing(troubled)} warned: {next(iter(troubled.values()))[0]}")
    return _indexed(model, pd.concat([scored for scored, _ in results]))


def morans_i(graph: Graph, nodes: np.ndarray, residuals: np.ndarray, seed: int) -> pd.Series:
    """With the permutation probability of a value as high. Rows of one area are averaged."""
    used, copies = np.unique(nodes, return_inverse=True)
    weights = graph.adjacency[used][:, used]
    if weights.sum() == 0:
        raise ValueError("Moran's I needs neighbouring areas that both have data.")
    values = np.bincount(copies, residuals) / np.bincount(copies)
    values -= values.mean()

    def statistic(x: np.ndarray) -> float:
        return len(x) / weights.sum() * (x @ (weights @ x)) / (x @ x)

    rng, found = np.random.default_rng([seed, 6]), statistic(values)
    shuffled = np.array([statistic(rng.permutation(values)) for _ in range(_PERMUTATIONS)])
    p_value = (1 + np.sum(shuffled >= found)) / (1 + _PERMUTATIONS)
    return pd.Series({"morans_i": found, "expected": -1 / (len(used) - 1), "p_value": p_value})


def _fold(refit: _Refit, worker: Worker, task: tuple[int, Fold]) -> tuple[pd.DataFrame, list[str]]:
    (fold, (rows, hidden)), inputs = task, worker.inputs
    table, held_out = inputs.source.table.copy(), inputs.source.table.iloc[refit.rows[rows]]
    held_out = held_out.assign(**{WHICH: refit.which[rows]})
    for column in (find_column(table, name, "The formula") for name in refit.responses):
        table[column] = blanked(table[column], hidden)
    # Default priors come from the fold's own data, for a saved fit as for a new one.
    priors = replace(inputs.priors, settled={})
    try:
        with one_blas_thread():
            source = replace(inputs.source, table=table)
            model = build_model(replace(inputs, source=source, priors=priors, supports=None))
            posterior = sample_posterior(model, refit.method, refit.run)
        model = posterior.model
        targets = whole(model.predictor, warn_beyond=False).at(
            model.predictor.terms, held_out, rows
        )
    except ValueError as error:
        raise ValueError(f"Without fold {fold}: {error} More folds may help.") from None
    draws, parts = thin(posterior.draws, min(model.engine.mixture_size, _MOST_DRAWS)), []
    rng, likelihood = np.random.default_rng([refit.seed, 5, fold]), model.likelihood
    sizes = likelihood.sizes_at(held_out)
    for at, mean, variance in model.engine.predictive(targets, draws):
        mixture, own = Mixture(np.ones_like(mean), mean, variance), refit.observed.take(rows[at])
        scored = score_rows(likelihood, sizes[at], own, draws, mixture, refit.prob, rng)
        parts.append(scored.assign(row=rows[at], fold=fold))
    return pd.concat(parts), posterior.warnings


def _indexed(model: Model, scored: pd.DataFrame) -> pd.DataFrame:
    """The column "row" has the positions among the fitted rows."""
    scored = scored.sort_values("row")
    scored = scored.drop(columns="row").set_axis(row_index(model.design)[scored["row"].to_numpy()])
    if not scored["censored"].any():
        scored = scored.drop(columns="censored")
    return scored[["fold", *scored.columns.drop("fold")]]
