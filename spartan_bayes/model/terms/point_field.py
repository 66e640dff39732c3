"""A field on scattered sites: where they are, and the kernel's parameters."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, warn
from spartan_bayes._types import Draws
from spartan_bayes.io.columns import as_numbers, find_column
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.model import Model
from spartan_bayes.model.priors.anisotropy import (
    ANGLE,
    SCALES,
    AnisotropyPriors,
    about_axial_mean,
)
from spartan_bayes.model.priors.kernel_priors import FieldPriors, Scales
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.points import PointSolver
from spartan_bayes.solvers.vecchia.solver import VecchiaSolver
from spartan_bayes.space.lonlat import Projection, check_lonlat, looks_like_degrees
from spartan_bayes.space.sites import as_sites, diameter, nearest_distances

_RADIANS_A_RESOLUTION = 400
_MAX_FIRST_RESOLUTION = 8
_MAX_RESOLUTION = 64
_MOST_POINTS_DRAWN_EXACTLY = 2000
_NEIGHBORS_FOR_DRAWS = 30
_FAR_EXTENTS = 2.0
_TIME_UNITS = {"date": "unit", "time": "unit", "year": "year", "month": "month", "day": "day"}


class PointField:
    """The part of a model on points that does not depend on the family of the response.

    Building it declares the field's priors on `model`, whose design must be in place.

    Attributes:
        sites: Of the fitted rows, in kilometres if they were given in degrees.
        resolution: Of the kernel table.

    Args:
        spread: The size of variation that the default priors expect.
    """

    def __init__(self, model: Model, spread: float) -> None:
        spec, source = model.spec, model.inputs.source
        self.coords = list(source.coords or ())
        self.projection = None
        everywhere = read_sites(source.table, self.coords)
        if spec.lonlat:
            check_lonlat(everywhere)
            self.projection = Projection.choose(everywhere[model.design.rows])
            model.facts["distance"] = self.projection.describe()
        note_coordinates(model, everywhere)
        self.sites = self._project(everywhere[model.design.rows])
        self.dim = self.sites.shape[1]
        self._extent = extent = diameter(self.sites)
        if extent == 0:
            raise ValueError(
                "There is nothing to fit: all the sites are in the same place. Check that coords "
                f"({', '.join(map(str, self.coords))}) names the right columns."
            )
        self.scales = Scales(float(np.median(nearest_distances(self.sites))), extent, spread)
        count = len(spec.fields)
        self.terms = [
            FieldPriors(name, FIELDS[name], self.dim, self.scales, model.priors, (index, count))
            for index, name in enumerate(spec.fields)
        ]
        for term in self.terms:
            model.order += map(term.key, [*term.arguments, "sd", "range", "integral_range"])
        self._is_stationary = all(term.field.range_name for term in self.terms)
        self._anisotropy = None
        if spec.anisotropy:
            if self.projection is not None and self.dim == 3:
                raise ValueError(
                    "anisotropy=True needs a region: across a continent or the globe no direction "
                    "is common to all sites. Drop it, or project the coordinates yourself."
                )
            self._anisotropy = AnisotropyPriors(self.dim, model.priors)
            model.dims[SCALES], model.coords["axis"] = ("axis",), list(map(str, self.coords))
        self.has_cutoff = any("kc" in term.arguments for term in self.terms)
        radians = max(term.likely_cutoff for term in self.terms) * extent
        needed = math.ceil(radians / _RADIANS_A_RESOLUTION)
        self.resolution = spec.resolution or min(max(needed, 1), _MAX_FIRST_RESOLUTION)

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """The rows of a table, in the frame of `sites`."""
        return self._project(read_sites(table, self.coords))

    def warn_of_far(self, table: pd.DataFrame, rows: np.ndarray) -> None:
        """Targets far outside the data are nearly always in other units, or have x for y."""
        targets = self.locate(table)
        nearest = np.clip(targets, self.sites.min(axis=0), self.sites.max(axis=0))
        gaps = np.linalg.norm(targets - nearest, axis=1) / self._extent
        if (is_far := gaps > _FAR_EXTENTS).any():
            first = ", ".join(f"{x:g}" for x in read_sites(table[is_far][:1], self.coords)[0])
            warn(
                f"{is_far.sum():,} of {len(gaps):,} targets lie far from all the data, by up to "
                f"{gaps.max():,.0f} times the data's own extent, so they get little but the "
                f"trend: row {listing(rows[is_far])} (the first is at {first}). Check that the "
                "targets have the units, the CRS and the order of coordinates that the data have."
            )

    def sample(self) -> dict[str, Any]:
        """Draw inside a NumPyro model, and return every value to record."""
        values: dict[str, Any] = {}
        last_range: dict[str, Any] = {}
        for term in self.terms:
            # Like terms could swap places, so their default ranges are kept in order.
            key = term.default_range
            values |= term.sample(last_range.get(term.name) if key else None)
            if key:
                last_range[term.name] = values[key]
        if len(self.terms) > 1 and self._is_stationary:
            total = self.kernel(values, isotropic=True)
            values |= {"sd": jnp.sqrt(total.variance), "integral_range": total.integral_range}
        return values | (self._anisotropy.sample() if self._anisotropy else {})

    def kernel(self, values: Mapping[str, Any], isotropic: bool = False) -> Kernel:
        stretch = self._anisotropy and not isotropic and self._anisotropy.anisotropy(values)
        kernels = [term.kernel(values, stretch or None) for term in self.terms]
        return functools.reduce(operator.add, kernels)

    prior = kernel

    def example_kernel(self) -> Kernel:
        """A kernel of the right kind, for choosing a solver. Its parameters mean nothing."""
        values = {term.key(name): 1.0 for term in self.terms for name in term.arguments}
        stretch = {"anisotropy_ratio": 1.0, ANGLE: 0.0, SCALES: np.ones(self.dim)}
        return self.kernel(values | stretch)

    def size_of(self, values: Mapping[str, Any]) -> Any:
        """A variance by which to scale jitter, for intrinsic fields too."""
        keys = [term.key("sd" if term.field.range_name else "increment_sd") for term in self.terms]
        return sum(values[key] ** 2 for key in keys)

    def complete(self, draws: Draws) -> Draws:
        return draws | ({ANGLE: about_axial_mean(draws[ANGLE])} if ANGLE in draws else {})

    def review_table(self, inputs: Inputs, shift: float) -> list[str] | Inputs:
        """Ask for a finer kernel table, if this one may move the log likelihood by `shift`."""
        if shift <= 0.1:
            return []
        if self.resolution * 4 > _MAX_RESOLUTION:
            return [
                f"The kernel oscillates too fast to tabulate: the log likelihood may be off by "
                f"{shift:.2g}. Bound kc with a prior, or use a field without a cutoff."
            ]
        return replace(inputs, spec=replace(inputs.spec, resolution=self.resolution * 4))

    def _project(self, sites: np.ndarray) -> np.ndarray:
        return sites if self.projection is None else self.projection(sites)


def read_sites(table: pd.DataFrame, coords: list[Any]) -> np.ndarray:
    columns = [table[find_column(table, name, "coords")] for name in coords]
    return np.hstack(
        [
            as_sites(as_numbers(column, "coords"), f"Column {column.name!r} (coords)")
            for column in columns
        ]
    )


def note_coordinates(model: Model, sites: np.ndarray) -> None:
    source = model.inputs.source
    if not model.spec.lonlat and source.lonlat is None and looks_like_degrees(sites, source.coords):
        model.notices.append(
            f"The coordinates {', '.join(map(str, source.coords or ()))} look like degrees, but "
            "are used as plain lengths. If they are longitude and latitude, pass lonlat=True."
        )
    if sites.shape[1] == 1 or model.spec.anisotropy:
        return
    for name, values in zip(source.coords or (), sites.T, strict=True):
        unit = _unit_of_time(source.table[name], (source.units or {}).get(name, ""))
        if unit and np.ptp(values) > 0:
            model.notices.append(
                f"The coordinate {name!r} is a time, so one {unit} counts as one unit of length "
                "along the others. Fit each time by itself, or let anisotropy=True infer a scale "
                "for each axis."
            )


def _unit_of_time(column: pd.Series, stated: str) -> str | None:
    """Dates are read as days. Numbers are a time only if their unit or their name says so."""
    if " since " in stated:
        return stated.split()[0].removesuffix("s")
    if pd.to_numeric(column[:1].astype(str), errors="coerce").isna().all():
        return None if column.dtype.kind == "b" else "day"
    return _TIME_UNITS.get(str(column.name).casefold())


def joint_sampler(solver: PointSolver, targets: np.ndarray) -> Callable[..., np.ndarray]:
    """As `conditional_sampler`. On a large map the mean stays exact, and the rest is Vecchia's."""
    is_large = len(solver.sites) + len(targets) > _MOST_POINTS_DRAWN_EXACTLY
    if not (is_large and isinstance(solver, DenseSolver)):
        return solver.conditional_sampler(targets)
    fluctuation = VecchiaSolver(solver.sites, _NEIGHBORS_FOR_DRAWS).conditional_sampler(targets)

    def sample(kernel: Kernel, noise_var: Any, residual: np.ndarray, rng: Any) -> np.ndarray:
        chunks = solver.krige_chunks([kernel], noise_var, residual[:, None], targets)
        mean = np.concatenate([chunk.mean[0, :, 0] for chunk in chunks])
        return mean + fluctuation(kernel, noise_var, 0 * residual, rng)

    return sample
