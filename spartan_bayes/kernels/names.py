"""The table of field names: how each kernel follows from a size, a length and its shapes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp

from spartan_bayes._types import Real
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.bessel_lommel import BesselLommel
from spartan_bayes.kernels.boltzmann_gibbs import BoltzmannGibbs
from spartan_bayes.kernels.exponential import Exponential
from spartan_bayes.kernels.intrinsic import Power
from spartan_bayes.kernels.matern import Matern
from spartan_bayes.kernels.spartan import Spartan


@dataclass(frozen=True)
class Field:
    """A family of kernels.

    Attributes:
        kernel: Its class.
        amplitudes: Constructor arguments that scale the covariance, each with the power of it to
            which the covariance is proportional.
        length: The constructor argument that is a length, if there is one.
        shapes: The other constructor arguments.
        range_name: The range on which the default prior sits. "range" is the length times
            `stretch`; None means that the kernel has no scale.
        unit: The arguments other than the shapes, for a given length and any one amplitude.
        stretch: How far the correlation reaches, in lengths, for given shapes.
        settings: Constructor arguments that cannot be inferred, with their defaults.
        max_dim: The largest dimension of space in which the kernel is valid.
        grid_cutoff: For a field on a lattice, the highest wavenumber that the lattice holds.
        range_falls_with_length: Whether the correlation reaches less far as the length grows.
        admits_eta1_edge: Whether eta1 = -2 is itself permissible.
    """

    kernel: Callable[..., Kernel]
    amplitudes: Mapping[str, int]
    length: str | None
    shapes: tuple[str, ...]
    range_name: str | None
    unit: Callable[[Real], dict[str, Real]] | None = None
    stretch: Callable[[Mapping[str, Real]], Real] = lambda shapes: 1.0
    settings: Mapping[str, float] = field(default_factory=dict)
    max_dim: int = 100
    grid_cutoff: float | None = None
    range_falls_with_length: bool = False
    admits_eta1_edge: bool = False

    def shapes_in(self, dim: int) -> tuple[str, ...]:
        # On a line the shift only rescales the covariance, so data cannot tell it from alpha1.
        return tuple(name for name in self.shapes if not (name == "eps" and dim == 1))

    def arguments(
        self, length: Real, shapes: Mapping[str, Real], factor: Real = 1.0
    ) -> dict[str, Real]:
        """Constructor arguments, but for `dim`. The covariance is proportional to `factor`."""
        if self.unit is not None:
            unit = self.unit(length)
        else:
            unit = dict.fromkeys(self.amplitudes, 1.0)
            unit |= {self.length: length} if self.length else {}
        scaled = {name: unit[name] * factor**power for name, power in self.amplitudes.items()}
        return {**unit, **scaled, **shapes}


def _spartan_stretch(shapes: Mapping[str, Real]) -> Real:
    """The slow decay has length xi sqrt(eta1) for large eta1. Exactly 1 where eta1 is bounded."""
    return (1 + jnp.maximum(shapes["eta1"], 0.0) ** 2) ** 0.25


def _gibbs_unit(length: Real) -> dict[str, Real]:
    return {"alpha0": length**-2.0, "alpha1": 1.0}


_GIBBS = {"alpha1": -1, "alpha0": -1}

FIELDS: dict[str, Field] = {
    "spartan": Field(Spartan, {"eta0": 1}, "xi", ("eta1",), "integral_range", max_dim=3),
    "spartan-band": Field(
        Spartan, {"eta0": 1}, "xi", ("eta1", "kc"), "range", stretch=_spartan_stretch, max_dim=3
    ),
    "bessel-lommel": Field(
        BesselLommel,
        {"eta0": -1},
        "xi",
        ("eta1", "kc"),
        "range",
        range_falls_with_length=True,
        admits_eta1_edge=True,
    ),
    "bg": Field(BoltzmannGibbs, _GIBBS, None, ("eps",), "range", _gibbs_unit, max_dim=4),
    "bg-band": Field(BoltzmannGibbs, _GIBBS, None, ("kc",), "range", _gibbs_unit, max_dim=4),
    "matern": Field(Matern, {"variance": 1}, "scale", (), "integral_range", settings={"nu": 1.0}),
    "exponential": Field(Exponential, {"variance": 1}, "scale", (), "integral_range"),
    "power": Field(Power, {"slope": 1}, None, ("alpha",), None),
}
