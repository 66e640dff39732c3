"""Cross-validation, and what is left in its residuals."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, warn
from spartan_bayes._parallel import progress_bar
from spartan_bayes._types import Draws
from spartan_bayes.inference import arviz_bridge
from spartan_bayes.inference.cluster import Cluster, Worker
from spartan_bayes.io.columns import as_numbers, find_column
from spartan_bayes.model.draws import thin
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.model import Model, Targets
from spartan_bayes.results.checks.folds import assign_folds
from spartan_bayes.results.checks.loo import for_each_draw, warn_of_unreliable
from spartan_bayes.results.checks.scores import score_rows

_MOST_DRAWS = 1000
_PERMUTATIONS = 999

Refit = Callable[[Inputs], tuple[Model, Draws, list[str]]]


def by_loo(model: Model, draws: Draws, prob: float, seed: int, progress: bool) -> pd.DataFrame:
    """Without refitting: each draw's exact leave-one-out predictive, weighted as in PSIS-LOO."""
    draws = thin(draws, min(model.loo_size, _MOST_DRAWS))

    def terms(draw: Any) -> tuple[np.ndarray, ...]:
        return model.pointwise(draw), *model.cavity(draw)

    log_terms, *gaussians = np.swapaxes(
        for_each_draw(terms, draws, "Leave-one-out", progress), 0, 1
    )
    log_weights, pareto_k = arviz_bridge.pareto_smooth(-log_terms.T)
    warn_of_unreliable(model.design.rows, pareto_k, arviz_bridge.good_k(len(log_terms)))
    mixture: Any = np.exp(log_weights.T), *gaussians
    rng, rows = np.random.default_rng([seed, 5]), model.design.rows
    scored = score_rows(model, model.fitted_table, model.design.response, draws, mixture, prob, rng)
    return _indexed(scored.assign(row=rows, fold=np.arange(len(rows))))


def by_folds(
    model: Model,
    refit: Refit,
    by: str,
    folds: int,
    prob: float,
    seed: int,
    progress: bool,
    client: Any,
) -> pd.DataFrame:
    rows, design = model.design.rows, model.design
    if folds > len(rows):
        raise ValueError(f"folds can be at most the {len(rows)} fitted rows; got {folds}.")
    assigned = assign_folds(model, by, folds, np.random.default_rng([seed, 5]))
    tasks = [(fold, rows[assigned == fold]) for fold in range(folds)]
    run = functools.partial(_fold, refit, design.responses, design.left_side, prob, seed)
    with progress_bar("Cross-validating", folds, progress) as bar:
        if client is not None:
            results = Cluster(client, model.inputs).map(run, tasks, bar)
        else:
            results = [(run(Worker(model.inputs), task), bar.update())[0] for task in tasks]
    if troubled := {fold: notes for fold, (_, notes) in enumerate(results) if notes}:
        warn(f"The fit without fold {listing(troubled)} warned: {next(iter(troubled.values()))[0]}")
    return _indexed(pd.concat([scored for scored, _ in results]))


def morans_i(model: Model, residuals: np.ndarray, seed: int) -> pd.Series:
    """With the permutation probability of a value as high. Rows of one area are averaged."""
    used, copies = np.unique(model.field.solver.nodes, return_inverse=True)
    weights = model.inputs.graph.adjacency[used][:, used]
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


def _fold(
    refit: Refit,
    columns: list[str],
    observed: np.ndarray,
    prob: float,
    seed: int,
    worker: Worker,
    task: tuple[int, np.ndarray],
) -> tuple[pd.DataFrame, list[str]]:
    (fold, rows), source = task, worker.inputs.source
    table = source.table.copy()
    for column in (find_column(table, name, "The formula") for name in columns):
        values = np.array(as_numbers(table[column], "the response"))
        values[rows] = np.nan
        table[column] = values
    held_out = source.table.iloc[rows]
    try:
        model, draws, notes = refit(replace(worker.inputs, source=replace(source, table=table)))
        targets = Targets(held_out, model.design.at(held_out, warn_beyond=False), rows)
    except ValueError as error:
        raise ValueError(f"Without fold {fold}: {error} More folds may help.") from None
    draws, parts = thin(draws, min(model.mixture_size, _MOST_DRAWS)), []
    rng = np.random.default_rng([seed, 5, fold])
    for at, mean, variance in model.predictive(targets, draws):
        mixture = np.ones_like(mean), mean, variance
        scored = score_rows(model, held_out.iloc[at], observed[rows[at]], draws, mixture, prob, rng)
        parts.append(scored.assign(row=rows[at], fold=fold))
    return pd.concat(parts), notes


def _indexed(scored: pd.DataFrame) -> pd.DataFrame:
    scored = scored.set_index("row").sort_index()
    return scored[["fold", *scored.columns.drop("fold")]]
