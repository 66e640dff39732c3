"""The parts of the linear predictor: side by side at some places, and each by itself."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._checks import warn
from spartan_bayes._parallel import progress_bar
from spartan_bayes._types import Draws
from spartan_bayes.io.columns import find_column
from spartan_bayes.io.results import RESPONSE
from spartan_bayes.io.sources import Source
from spartan_bayes.io.times import TIME
from spartan_bayes.io.types import Outline
from spartan_bayes.model.draws import thin
from spartan_bayes.model.likelihoods import mixture
from spartan_bayes.model.likelihoods.base import STATISTICS, Request
from spartan_bayes.model.likelihoods.mixture import Summary
from spartan_bayes.model.model import Model
from spartan_bayes.model.parts import (
    TREND,
    Part,
    on_one_term,
    shown_as,
    stacked,
    summands,
    surfaces,
    whole,
)
from spartan_bayes.model.predictor import Targets
from spartan_bayes.model.terms.base import Profile
from spartan_bayes.model.terms.field import FIELD
from spartan_bayes.results.prediction.places import as_places, as_targets, labelled, some_times
from spartan_bayes.results.prediction.predictive import predict

PART = "part"
_TARGETS_A_BATCH = 200_000
_CELLS_OF_A_LINE, _CELLS_OF_A_MAP = 500, 5000


class TermView(NamedTuple):
    """A term by itself. The attributes after `table` are those of its `Profile`.

    Attributes:
        table: The columns that label the positions, and then the statistics.
        surface: For a term that depends on the place, the same as `predict` gives it.
    """

    table: pd.DataFrame
    rug: pd.Series | None = None
    is_ranked: bool = False
    split_by: str | None = None
    surface: xr.Dataset | None = None


def warn_of_free_level(model: Model, part: str | None = None) -> None:
    """For one part, or for None, all of them."""
    if model.predictor.coefficients.has_free_level and part in (None, "Intercept", TREND, FIELD):
        warn(
            "This field has no level of its own, so the data cannot share the "
            "level between it and the intercept. The means of those parts and of the trend hold up "
            "to a constant, and their intervals are arbitrarily wide. To see them apart, use a "
            "field with a mean, such as 'matern'."
        )


def predict_summands(
    model: Model,
    draws: Draws,
    places: Source,
    clip: Outline | None,
    new_groups: bool,
    prob: float,
    progress: bool,
) -> xr.Dataset:
    """A place that lacks a covariate is NaN in every part."""
    warn_of_free_level(model)
    terms, parts = model.predictor.terms, summands(model.predictor, new_groups)
    table, rows = as_targets(
        model, whole(model.predictor, new_groups, warn_beyond=False), places, clip
    )[:2]
    labels = list(parts)
    results = {name: np.full((len(places.table), len(parts)), np.nan) for name in STATISTICS}
    size = max(1, _TARGETS_A_BATCH // max(len(rows), 1))
    # Parts that are not kriged share a factorisation. With a field, each would be kriged too.
    light = [label for label in labels if not parts[label].is_kriged]
    batches = [light[start : start + size] for start in range(0, len(light), size)]
    batches += [[label] for label in labels if label not in light]
    with progress_bar("Predicting", len(parts), progress) as bar:
        for batch in batches if len(rows) else ():
            targets = {label: parts[label].at(terms, table, rows) for label in batch}
            for label, summary in _summaries(model, draws, targets, prob):
                for name, values in summary.items():
                    results[name][rows, labels.index(label)] = values
            bar.update(len(batch))
    dataset = labelled(model, places, results, PART).assign_coords({PART: labels})
    return dataset.assign_attrs(
        response=f"part of {model.likelihood.eta_label}", prob=float(prob), noise=0
    )


def term_views(model: Model, draws: Draws, prob: float, progress: bool) -> dict[str, TermView]:
    """In the order of the formula, and then the surfaces."""
    warn_of_free_level(model)
    terms, profiles, targets = model.predictor.terms, {}, {}
    for term in terms:
        for own, profile in term.profiles().items():
            label = shown_as(own, term, model.predictor)
            profiles[label], targets[label] = profile, on_one_term(terms, term, profile.loading)
    summaries = _summaries(model, model.engine.draws_for_effects(draws), targets, prob)
    views = {label: _view(profiles[label], summary) for label, summary in summaries}
    if not (parts := surfaces(model.predictor)):
        return views
    request, few = Request(noise=False, prob=float(prob)), thin(draws, model.engine.mixture_size)
    for label, part in parts.items():
        places = _region(model, part)
        here = as_targets(model, part, places)
        surface = predict(model, few, places, here, request, progress, part=label)
        table = places.one_layer
        at = table[[find_column(table, name, "The fit") for name in model.space.columns]]
        if TIME in (places.layers or {}):
            surface = surface.isel({TIME: 0})
            at = at.assign(**{TIME: surface[TIME].to_numpy()[()]})
        each = {label: surface}
        if RESPONSE in (places.layers or {}):
            each = {
                f"{label} in {name}": surface.sel({RESPONSE: name}) for name in model.design.labels
            }
        for name, one in each.items():
            summary = {key: one[key].to_numpy().ravel() for key in STATISTICS}
            views[name] = TermView(_table(at, summary), surface=one)
    return views


def _summaries(
    model: Model, draws: Draws, targets: Mapping[str, Targets], prob: float
) -> Iterator[tuple[str, Summary]]:
    """For several sets of targets, in one pass through the draws."""
    if not targets:
        return
    together = stacked(list(targets.values()))
    found = {name: np.empty(len(together.rows)) for name in STATISTICS}
    for rows, mean, variance in model.engine.predictive(together, draws):
        for name, values in mixture.summarise(mean, variance, prob).items():
            found[name][rows] = values
    start = 0
    for label, own in targets.items():
        stop = start + len(own.rows)
        yield label, {name: values[start:stop] for name, values in found.items()}
        start = stop


def _region(model: Model, part: Part) -> Source:
    """At the last time. In three dimensions a grid is too coarse, so the data's places serve."""
    dimensions, times = len(model.space.columns), some_times(model, part, 1)
    cells = _CELLS_OF_A_LINE if dimensions == 1 else _CELLS_OF_A_MAP
    has_grid = dimensions <= 2 or model.space.has_own_cells
    return as_places(model, model.space.everywhere(cells) if has_grid else None, None, part, times)


def _view(profile: Profile, summary: Summary) -> TermView:
    rug = profile.rug
    if rug is not None and rug.name in STATISTICS:
        rug = rug.rename(f"{rug.name}_")
    return TermView(_table(profile.at, summary), rug, profile.is_ranked, profile.split_by)


def _table(at: pd.DataFrame, summary: Summary) -> pd.DataFrame:
    """A column may be called "mean"; the statistics' own names come first."""
    return at.rename(columns={name: f"{name}_" for name in summary}).assign(**summary)
