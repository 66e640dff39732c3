"""Predictive summaries and joint draws at a user's places."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from spartan_bayes._checks import listing, warn
from spartan_bayes._parallel import progress_bar, thread_map
from spartan_bayes._types import Draws
from spartan_bayes.inference.cluster import Cluster, Worker
from spartan_bayes.io.sources import Source
from spartan_bayes.model.count_model import CountModel
from spartan_bayes.model.draws import count_draws, one_draw
from spartan_bayes.model.formula.response import Transform
from spartan_bayes.model.model import Model, Request, Targets
from spartan_bayes.model.terms.point_field import PointField
from spartan_bayes.results.prediction.places import labelled
from spartan_bayes.space.sites import as_floats

STATISTICS = ("mean", "sd", "median", "lower", "upper")
# The attribute of joint draws that says how much higher their mean would be with the noise.
NUGGET_FACTOR = "nugget_factor"
_TARGETS_A_TILE = 20_000
_MAX_RESULT_BYTES = 8e9
_PLACES_TO_JUDGE_THE_NUGGET = 200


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
    if request.exceed is not None:
        _check_size(len(request.exceed), count, "thresholds", "Give fewer thresholds in one call.")
    for notice in _scale_notices(model, request):
        warn(notice)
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
    _check_size(count, len(places.table), "maps", "Lower draws, or draw in several calls.")
    for notice in _scale_notices(model, request):
        warn(notice)
    if request.noise:
        model.check_targets(targets.table)
    elif isinstance(model, CountModel):
        label = model.family.rate_name
    maps, means = np.full((count, len(places.table)), np.nan), np.zeros((count, 2))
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
            transform = model.design.transform
            if not request.noise:
                means[index] = _sums_without_and_with_noise(transform, values, draw["noise_sd"])
            values = transform.inverse(values)
        maps[index, targets.rows] = values

    with progress_bar("Simulating", count, progress) as bar:
        thread_map(fill, [0], bar)  # alone, since it compiles
        thread_map(fill, range(1, count), bar)
    dataset = labelled(model, places, {"value": maps.T}, "draw")
    attrs = dataset.attrs | {"response": label, "seed": seed}
    without, with_noise = means.sum(axis=0)
    if without and abs(with_noise / without - 1) > 1e-9:
        attrs[NUGGET_FACTOR] = float(with_noise / without)
    return dataset["value"].assign_attrs(attrs)


def _sums_without_and_with_noise(
    transform: Transform, surface: np.ndarray, noise_sd: np.ndarray
) -> tuple[float, float]:
    """Noise averages out on the fitted scale, but through a curved transform it moves the mean."""
    some = surface[:: 1 + len(surface) // _PLACES_TO_JUDGE_THE_NUGGET]
    noisy = transform.moments(some, np.full_like(some, noise_sd**2))[0]
    return float(transform.inverse(some).sum()), float(noisy.sum())


def _check_size(layers: int, places: int, what: str, remedy: str) -> None:
    if (needed := 8 * layers * places) > _MAX_RESULT_BYTES:
        raise ValueError(
            f"{layers:,} {what} of {places:,} places need {needed / 1e9:.1f} GB, and the limit is "
            f"{_MAX_RESULT_BYTES / 1e9:.0f} GB. {remedy}"
        )


def _scale_notices(model: Model, request: Request) -> Iterator[str]:
    """Where the scale of a result or a threshold may not be the one that was meant."""
    thresholds = np.empty(0) if request.exceed is None else request.exceed
    if isinstance(model, CountModel):
        if request.original_scale:
            yield "original_scale=True is ignored, since counts are never transformed."
        if model.family.size_option == "trials" and (thresholds >= 1).any():
            yield "A threshold refers to the prevalence, which lies between 0 and 1."
        return
    if request.original_scale or not thresholds.size:
        return
    try:
        transform = model.design.transform
    except ValueError:
        return  # There is no other scale to mean.
    if transform.steps:
        with np.errstate(over="ignore"):
            undone = transform.inverse(thresholds)
        asked, meant = listing(f"{x:g}" for x in thresholds), listing(map(_rounded, undone))
        yield (
            f"The exceedance is the probability of {model.design.label} > {asked}: that is "
            f"{transform.original} {'>' if transform.increases else '<'} {meant}. For thresholds "
            f"and results in the units of {transform.original}, pass original_scale=True."
        )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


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
