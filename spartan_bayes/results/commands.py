"""What the command line needs of a fit, beyond the members that we promise to keep."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pandas as pd

from spartan_bayes.model.parts import find_part
from spartan_bayes.results.fit import Fit
from spartan_bayes.results.prediction.places import Region, default_region
from spartan_bayes.results.report.display import fit_text


class Coverage(NamedTuple):
    """What a map of a fit covers when no targets are given.

    Attributes:
        is_grid: Whether the region is a new grid, which has none of the data's columns.
        reason: If it is not, the end of a sentence that says why.
    """

    region: Region
    is_grid: bool
    reason: str


def coverage(
    fit: Fit, part: str | None, covariates: Collection[str], cells: int, wants_grid: bool
) -> Coverage:
    """Unlike a plot, a table of areas keeps their sizes, and a flat map is made only if wanted."""
    model = fit._model
    if model.field is None and not wants_grid:
        return Coverage(Region(), False, "on a fit without a field")
    region = default_region(model, find_part(model.predictor, part), covariates, cells)
    if model.inputs.source.grid is not None or model.inputs.graph is not None:
        has_sizes = part is None and (model.spec.exposure or model.spec.trials)
        has_rows = has_sizes or region.times is not None  # which know their times
        reason = "on a fit to areas or a raster, which are mapped whole"
        return Coverage(Region() if has_rows else region._replace(lacking=()), False, reason)
    if not model.space.columns:
        return Coverage(Region(), False, "on a fit without coordinates")
    return Coverage(
        region, not model.space.has_own_cells, "on a fit to a lattice, which is mapped whole"
    )


def show_progress(fit: Fit, is_shown: bool) -> None:
    fit._progress = is_shown


def as_text(fit: Fit, summary: pd.DataFrame, notes: Sequence[str]) -> str:
    """The fit as it prints itself, with another summary and other words for its warnings."""
    return fit_text(fit._record.header, fit.priors, summary, notes)
