"""Boltzmann-Gibbs and Spartan fields on the cells of a regular grid, with free edges."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.distributions.lattice import boltzmann_gibbs_polynomial, spartan_polynomial
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.model.model import Model
from spartan_bayes.model.priors.kernel_priors import FieldPriors, Scales
from spartan_bayes.model.terms.node_field import NodeField
from spartan_bayes.model.terms.point_field import note_coordinates, read_sites
from spartan_bayes.solvers.latent import Precision, SparseLatent
from spartan_bayes.solvers.sparse.lattice import LatticeLaplacian, lattice_laplacian
from spartan_bayes.space.grid import Grid, find_grid
from spartan_bayes.space.lonlat import EARTH_RADIUS_KM, check_lonlat

LATTICE_FIELDS = {
    "bg-lattice": dataclasses.replace(FIELDS["bg"], shapes=()),
    "spartan-lattice": dataclasses.replace(FIELDS["spartan-band"], shapes=("eta1",)),
}
_MAX_FACTOR_BYTES = 4e9
_MAX_LATITUDE_STRETCH = 1.25


class _LatticeKernel:
    """What `FieldPriors` asks of a kernel. The variance is that expected across the cells."""

    def __init__(self, lattice: LatticeLaplacian, dim: int, anisotropy: None, **own: Any) -> None:
        polynomial: Any = spartan_polynomial if "eta0" in own else boltzmann_gibbs_polynomial
        self.coefficients, self._lattice = jnp.stack(polynomial(lattice, **own)), lattice

    @property
    def variance(self) -> Any:
        return self._lattice.spread(self.coefficients)

    @property
    def integral_range(self) -> Any:
        volume = self._lattice.cell_volume / (self.coefficients[0] * self.variance)
        return volume ** (1 / len(self._lattice.shape))


class LatticeField(NodeField):
    def __init__(self, model: Model, spread: float) -> None:
        (name,), source = model.spec.fields, model.inputs.source
        self.coords, self._lonlat = list(source.coords or ()), model.spec.lonlat
        sites = read_sites(source.table, self.coords)
        try:
            self.grid, cells = find_grid(sites)
        except ValueError as error:
            raise ValueError(
                f"field={name!r} needs a grid. {error} Use a field for points, such as 'spartan'."
            ) from None
        note_coordinates(model, sites)
        axes = [axis for axis, count in enumerate(self.grid.shape) if count > 1]
        if not 1 <= len(axes) <= 3:
            raise ValueError(f"field={name!r} needs one to three coordinates that vary.")
        shape = tuple(self.grid.shape[axis] for axis in axes)
        spacing = tuple(self._steps(model, sites)[axis] for axis in axes)
        degree = 1 if name == "bg-lattice" else 2
        _check_size(shape, degree)

        lattice = lattice_laplacian(shape, spacing, "neumann")
        self.solver = SparseLatent(lattice, degree, cells[model.design.rows])
        self.labels = np.arange(self.grid.size)
        field = dataclasses.replace(
            LATTICE_FIELDS[name],
            kernel=functools.partial(_LatticeKernel, lattice),  # type: ignore[arg-type]
            grid_cutoff=math.sqrt(sum(axis.max() for axis in lattice.axis_eigenvalues())),
        )
        scales = Scales(min(spacing), float(np.linalg.norm(np.multiply(shape, spacing))), spread)
        self._term = FieldPriors(name, field, len(shape), scales, model.priors)
        model.order += [*self._term.arguments, "sd", "range", "integral_range"]
        model.facts["lattice"] = " x ".join(map(str, shape)) + " cells, free edges"
        model.facts["solver"] = "exact (sparse)"

    def sample(self) -> dict[str, Any]:
        return self._term.sample()

    def prior(self, values: Mapping[str, Any]) -> Precision:
        return Precision(self._term.kernel(values).coefficients)  # type: ignore[attr-defined]

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """The cell that each row lies in."""
        sites, grid = read_sites(table, self.coords), self.grid
        index = np.rint((sites - grid.origin) / grid.spacing)
        outside = np.flatnonzero(((index < 0) | (index >= grid.shape)).any(axis=1))
        if outside.size:
            raise ValueError(
                f"Row {listing(outside)} of the targets lies outside the fitted lattice. To extend "
                "the lattice, fit with rows there whose response is missing."
            )
        return np.ravel_multi_index(tuple(index.astype(int).T), grid.shape)

    def everywhere(self) -> Grid:
        return self.grid

    def _steps(self, model: Model, sites: np.ndarray) -> tuple[float, ...]:
        if not self._lonlat:
            return self.grid.spacing
        check_lonlat(sites)
        latitudes = np.radians(self.grid.axes[1])
        widths = np.cos(latitudes)
        if widths.max() > _MAX_LATITUDE_STRETCH * widths.min():
            model.notices.append(
                "A lattice has cells of one size, but over these latitudes their true width "
                "changes by more than a quarter. Reproject the raster, or use field='spartan'."
            )
        model.facts["distance"] = "km, with cells as wide as at the middle latitude"
        east, north = EARTH_RADIUS_KM * np.radians(self.grid.spacing)
        return float(east * np.cos(latitudes.mean())), float(north)


def _check_size(shape: tuple[int, ...], degree: int) -> None:
    """Nested dissection stores a few squares of the widest cut, for each halving of the grid."""
    cells = math.prod(shape)
    cut = degree * cells / max(shape)
    entries = cells * degree**2 * math.log2(cut + 1) * 6 + (len(shape) == 3) * 5 * cut * cut
    if 8 * entries > _MAX_FACTOR_BYTES:
        raise ValueError(
            f"A lattice of {' x '.join(map(str, shape))} cells needs about {8 * entries / 1e9:.0f} "
            f"GB for each factorisation, and the limit is {_MAX_FACTOR_BYTES / 1e9:.0f} GB. Use "
            "field='spartan' or 'bg', which serve millions of cells."
        )
