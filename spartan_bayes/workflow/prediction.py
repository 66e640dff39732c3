"""Predictive summaries and joint draws at a user's places."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from spartan_bayes._parallel import progress_bar, thread_map
from spartan_bayes.io.sources import Source
from spartan_bayes.space.sites import as_floats
from spartan_bayes.workflow.cluster import Cluster, Worker
from spartan_bayes.workflow.count_model import CountModel
from spartan_bayes.workflow.model import Draws, Model, Request, Targets, count_draws, one_draw
from spartan_bayes.workflow.places import labelled
from spartan_bayes.workflow.point_field import PointField

STATISTICS = ("mean", "sd", "median", "lower", "upper")
_TARGETS_A_TILE = 20_000
_MAX_SIMULATED_BYTES = 8e9


def as_request(noise: bool, prob: float, original_scale: bool, exceed: Any) -> Request:
    check_prob(prob)
    thresholds = None if exceed is None else np.atleast_1d(as_floats(exceed, "exceed"))
    if thresholds is not None and (thresholds.ndim > 1 or not np.isfinite(thresholds).all()):
        raise ValueError(f"exceed must be a finite number, or a list of them; got {exceed!r}.")
    return Request(bool(noise), float(prob), bool(original_scale), thresholds)


def check_prob(prob: Any) -> None:
    if not (isinstance(prob, float | np.floating) and 0 < prob < 1):
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95; got {prob!r}.")


def predict(
    model: Model,
    draws: Draws,
    places: Source,
    targets: Targets,
    request: Request,
    progress: bool,
    cluster: Cluster | None = None,
) -> xr.Dataset:
    label = _response_label(model, request.original_scale)
    model.check_targets(targets.table)
    count = len(places.table)
    extra = model.family.rate_statistics if isinstance(model, CountModel) else ()
    results = {name: np.full(count, np.nan) for name in (*STATISTICS, *extra)}
    if request.exceed is not None:
        results["exceedance"] = np.full((count, len(request.exceed)), np.nan)
    with progress_bar("Predicting", len(targets.rows), progress) as bar:
        for rows, chunk in _chunks(model, draws, targets, request, cluster):
            for name, values in chunk.items():
                results[name][targets.rows[rows]] = values
            bar.update(len(rows))
    dataset = labelled(model, places, results, "threshold")
    if request.exceed is not None:
        dataset = dataset.assign_coords(threshold=request.exceed)
    return dataset.assign_attrs(response=label, prob=request.prob, noise=int(request.noise))


def simulate(
    model: Model,
    draws: Draws,
    places: Source,
    targets: Targets,
    request: Request,
    seed: int,
    progress: bool,
) -> xr.DataArray:
    count, label = count_draws(draws), _response_label(model, request.original_scale)
    if (needed := 8 * count * len(places.table)) > _MAX_SIMULATED_BYTES:
        raise ValueError(
            f"{count:,} maps of {len(places.table):,} places need {needed / 1e9:.0f} GB, and the "
            f"limit is {_MAX_SIMULATED_BYTES / 1e9:.0f} GB. Lower draws, or draw in several calls."
        )
    if request.noise:
        model.check_targets(targets.table)
    elif isinstance(model, CountModel):
        label = model.family.rate_name
    maps = np.full((count, len(places.table)), np.nan)
    sampler = model.surface_sampler(targets) if len(targets.rows) else lambda *_: np.empty(0)

    def fill(index: int) -> None:
        draw, rng = one_draw(draws, index), np.random.default_rng([seed, 3, index])
        values = sampler(draw, rng)
        if request.noise:
            alone = {name: value[None] for name, value in draw.items()}
            values = model.observe(values[None], targets.table, alone, rng)[0]
        elif isinstance(model, CountModel):
            values = model.family.link.inverse(values)
        if request.original_scale and not isinstance(model, CountModel):
            values = model.design.transform.inverse(values)
        maps[index, targets.rows] = values

    with progress_bar("Simulating", count, progress) as bar:
        thread_map(fill, [0], bar)  # alone, since it compiles
        thread_map(fill, range(1, count), bar)
    dataset = labelled(model, places, {"value": maps.T}, "draw")
    return dataset["value"].assign_attrs(dataset.attrs, response=label, seed=seed)


def _response_label(model: Model, original_scale: bool) -> str:
    is_undone = original_scale and not isinstance(model, CountModel)
    return model.design.transform.original if is_undone else model.design.label


def _chunks(
    model: Model, draws: Draws, targets: Targets, request: Request, cluster: Cluster | None
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    if len(targets.rows) == 0:
        return
    # A sparse field is solved everywhere at once, so tiles would only repeat the work.
    if cluster is None or not isinstance(model.field, PointField):
        yield from model.summarise(targets, draws, request)
        return
    model.field.locate(targets.table)  # a bad row is then reported by its place in the whole
    size = max(_TARGETS_A_TILE, len(model.design.rows) // 2)
    starts = np.arange(0, len(targets.rows), size)
    tiles = [
        Targets(targets.table.iloc[rows], targets.terms[rows], rows)
        for rows in np.split(np.arange(len(targets.rows)), starts[1:])
    ]
    for chunks in cluster.stream(functools.partial(_tile, draws, request), tiles):
        yield from chunks


def _tile(draws: Draws, request: Request, worker: Worker, tile: Targets) -> list[Any]:
    return [(tile.rows[at], chunk) for at, chunk in worker.model.summarise(tile, draws, request)]
