"""Boltzmann-Gibbs and Spartan fields on the cells of a regular grid, with free edges."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._types import Array, Real, Values
from spartan_bayes.distributions.lattice import boltzmann_gibbs_polynomial, spartan_polynomial
from spartan_bayes.execution.program import sized_by_data
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.names import FIELDS, Field
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.priors.kernel_priors import KernelPriors, Scales
from spartan_bayes.model.spaces.cells import Cells
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.field import FIELD, NODE, FieldTerm, unweighted
from spartan_bayes.solvers.components import Markov, Precision
from spartan_bayes.solvers.sparse.lattice import LatticeLaplacian, lattice_laplacian

_MAX_FACTOR_BYTES = 4e9


class _Energy(NamedTuple):
    field: Field  # the kernel whose parameters it shares
    polynomial: Callable[..., Sequence[Real]]
    degree: int


LATTICE_FIELDS = {
    "bg-lattice": _Energy(
        dataclasses.replace(FIELDS["bg"], shapes=()), boltzmann_gibbs_polynomial, 1
    ),
    "spartan-lattice": _Energy(
        dataclasses.replace(FIELDS["spartan-band"], shapes=("eta1",)), spartan_polynomial, 2
    ),
}


class _LatticeKernel:
    """What `KernelPriors` asks of a kernel. The variance is that expected across the cells."""

    def __init__(
        self, energy: _Energy, lattice: LatticeLaplacian, dim: int, anisotropy: None, **own: Real
    ) -> None:
        self.coefficients = jnp.stack(list(energy.polynomial(lattice, **own)))
        self._lattice = lattice

    @property
    def variance(self) -> jax.Array:
        return sized_by_data(self._lattice.spread)(self.coefficients)

    @property
    def integral_range(self) -> jax.Array:
        volume = self._lattice.cell_volume / (self.coefficients[0] * self.variance)
        return volume ** (1 / len(self._lattice.shape))


@dataclass(frozen=True, eq=False)
class LatticeField(FieldTerm):
    parameters: KernelPriors

    @classmethod
    def build(cls, names: Sequence[str], setting: Setting, suffix: str = "") -> Self:
        space, priors, energy = setting.space, Priors(setting.priors), LATTICE_FIELDS[names[0]]
        assert isinstance(space, Cells)
        _check_size(space.shape, energy.degree)
        lattice = lattice_laplacian(space.shape, space.spacing, "neumann")
        field = dataclasses.replace(
            energy.field,
            kernel=cast(Callable[..., Kernel], functools.partial(_LatticeKernel, energy, lattice)),
            grid_cutoff=math.sqrt(sum(axis.max() for axis in lattice.axis_eigenvalues())),
        )
        extent = float(np.linalg.norm(np.multiply(space.shape, space.spacing)))
        scales = Scales(min(space.spacing), extent, setting.spread)
        parameters = KernelPriors(names[0], field, len(space.shape), scales, priors, suffix=suffix)
        declared = Declared(
            priors,
            shown=[parameters.key(name) for name in parameters.shown],
            dims={FIELD + suffix: (NODE,)},
            coords={NODE: np.arange(space.grid.size)},
        )
        component, fitted = Markov(lattice, energy.degree), unweighted(space.fitted)
        return cls(FIELD, FIELD + suffix, declared, component, fitted, space, suffix, parameters)

    def sample(self) -> dict[str, Array]:
        return self.parameters.sample()

    def prior(self, values: Values) -> Precision:
        return Precision(cast(_LatticeKernel, self.parameters.kernel(values)).coefficients)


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
