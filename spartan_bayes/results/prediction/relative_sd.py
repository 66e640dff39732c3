"""The map of a varying sd."""

import numpy as np
import xarray as xr

from spartan_bayes._types import Draws
from spartan_bayes.io.sources import Source
from spartan_bayes.io.types import Outline
from spartan_bayes.model.likelihoods import mixture
from spartan_bayes.model.likelihoods.base import STATISTICS
from spartan_bayes.model.model import Model
from spartan_bayes.model.parts import Part
from spartan_bayes.results.prediction.places import as_targets, labelled

_TARGETS_A_CHUNK = 10_000


def sd_alone(model: Model) -> Part:
    """The part that loads on no term, and reads what the sd depends on."""
    if (varying_sd := model.predictor.varying_sd) is None:
        raise ValueError("This fit has one sd everywhere. Fit again with varying_sd=True.")
    return Part({}, lambda table: np.zeros(len(table)), varying_sd=varying_sd)


def relative_sd(
    model: Model, draws: Draws, places: Source, clip: Outline | None, prob: float
) -> xr.Dataset:
    targets, values = (
        as_targets(model, sd_alone(model), places, clip),
        model.likelihood.by_row(draws),
    )
    results = {name: np.full(len(places.table), np.nan) for name in STATISTICS}
    for start in range(0, len(targets.rows), _TARGETS_A_CHUNK):
        chunk = slice(start, start + _TARGETS_A_CHUNK)
        factors = np.asarray(model.predictor.sd_factor(targets.sd_basis[chunk], values))
        for name, each in mixture.summarise(factors, np.zeros_like(factors), prob).items():
            results[name][targets.rows[chunk]] = each
    dataset = labelled(model, places, results, "")
    return dataset.assign_attrs(response="relative sd", prob=float(prob), noise=0)
