"""From priors to one kernel's parameters, inside a NumPyro model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from spartan_bayes._types import Array, Real
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.names import Field
from spartan_bayes.kernels.permissibility import eta1_lower_bound
from spartan_bayes.model.priors.declaration import Priors, as_number, log_normal_between
from spartan_bayes.model.priors.standardise import SinhNormal, solve, support_of
from spartan_bayes.space.anisotropy import Anisotropy

# Where the integral range has the prior, the default for these sits on their ratio to the length.
_LENGTH_POWERS = {"kc": -1, "eps": 1}
# A kernel's length, its shapes, and the ranges to record.
_Drawn: TypeAlias = tuple[Real, dict[str, Real], dict[str, Real]]


@dataclass(frozen=True)
class Scales:
    """What the default priors know of the data."""

    spacing: float  # the median distance to the nearest other site
    diameter: float
    spread: float  # the sd of the response about its least-squares trend


class KernelPriors:
    """The parameters of one kernel: an amplitude, a range and its shapes.

    Args:
        part: (i, n) for term i of a sum of n. Its names end in _1, _2, ..., and the terms'
            default ranges run from short to long.
        suffix: Ends each name, to tell the field from the model's others.
    """

    def __init__(
        self,
        name: str,
        field: Field,
        dim: int,
        scales: Scales,
        priors: Priors,
        part: tuple[int, int] = (0, 1),
        suffix: str = "",
    ) -> None:
        self.name, self.field, self.dim = name, field, dim
        self._scales, self._priors, self._part = scales, priors, part
        self._suffix = (f"_{part[0] + 1}" if part[1] > 1 else "") + suffix
        if dim > self.field.max_dim:
            raise ValueError(
                f"field={name!r} is valid in up to {self.field.max_dim} dimensions; coords has "
                f"{dim} columns. Use fewer, or field='matern'."
            )
        self._settings = {key: self._setting(key) for key in self.field.settings}
        self._shapes = self.field.shapes_in(dim)
        self.has_cutoff = "kc" in self._shapes
        self.size_name = "sd" if field.range_name else "increment_sd"
        self._declare_amplitude_and_range()
        self._relative = {
            shape
            for shape in _LENGTH_POWERS
            if shape in self._shapes and self._range == "integral_range" and not self._given(shape)
        }
        for shape in self._shapes:
            self._declare_shape(shape)
        self._widest_band = self._check_eta1() if "eta1" in self._shapes else None
        self.arguments = list(self.field.arguments(1.0, dict.fromkeys(self._shapes, 1.0)))
        self.shown = [*self.arguments, self.size_name, "range", "integral_range"]

    def key(self, name: str) -> str:
        return name + self._suffix

    @property
    def default_range(self) -> str | None:
        """The key of the range, if it has the default prior."""
        key = self._range and self.key(self._range)
        return key if key and self._priors[key].is_default else None

    @property
    def likely_cutoff(self) -> float:
        """A value that kc seldom exceeds a priori; zero for an infinite band."""
        if "kc" not in self._shapes or "kc" in self._relative:
            return 0.0
        prior = self._priors[self.key("kc")]
        if prior.is_fixed:
            return float(prior.value)
        if type(law := prior.distribution) is dist.LogNormal:
            return math.exp(law.loc + 2.5 * law.scale)
        highest = support_of(prior.value)[1]
        return highest if math.isfinite(highest) else 0.0

    def kernel(self, values: Mapping[str, Real], anisotropy: Anisotropy | None = None) -> Kernel:
        """The kernel of a draw, or of what `sample` returned."""
        arguments = {name: values[self.key(name)] for name in self.arguments}
        return self._build(arguments, anisotropy)

    def sample(self, shortest_range: Real | None = None) -> dict[str, Array]:
        """Draw, and return every value to record, under its key."""
        size = self._draw(self._amplitude)
        length, shapes, values = self._sample_length_and_shapes(size, shortest_range)
        arguments = self.field.arguments(length, shapes)
        unit = self._build(arguments)
        if self.field.range_name is None:
            base = unit.variogram(self._scales.diameter / 4)
        else:
            base = unit.variance
            values = {"integral_range": unit.integral_range, **values}
        if self._amplitude == self.size_name:
            factor = size**2 / base
        else:
            factor = (size / arguments[self._amplitude]) ** self.field.amplitudes[self._amplitude]
        values = {
            **self.field.arguments(length, shapes, factor),
            self.size_name: jnp.sqrt(factor * base),
            **values,
            self._amplitude: size,
        }
        return {self.key(name): jnp.asarray(value) for name, value in values.items()}

    def _build(self, arguments: Mapping[str, Real], anisotropy: Anisotropy | None = None) -> Kernel:
        return self.field.kernel(**arguments, **self._settings, dim=self.dim, anisotropy=anisotropy)

    def _given(self, name: str) -> bool:
        return self.key(name) in self._priors.given

    def _draw(self, name: str, lower: Real | None = None, upper: Real | None = None) -> jax.Array:
        return self._priors.sample(self.key(name), lower, upper)

    def _choose(self, names: list[str], what: str) -> str:
        chosen = self._priors.choose([self.key(name) for name in names], what)
        return chosen.removesuffix(self._suffix)

    def _setting(self, name: str) -> float:
        value = self._priors.take(self.key(name), self.field.settings[name])
        if isinstance(value, dist.Distribution):
            raise ValueError(f"{self.key(name)} cannot be inferred. Fix it with a number.")
        number = as_number(self.key(name), value)
        self._priors.declare(self.key(name), number)
        return number

    def _declare_amplitude_and_range(self) -> None:
        field, scales, (index, count) = self.field, self._scales, self._part
        amplitudes, lengths = list(field.amplitudes), [field.length] if field.length else []
        # Two amplitudes fix a length between them: alpha0 = alpha1 / length^2.
        if len(amplitudes) == 2 and all(map(self._given, amplitudes)):
            lengths = [amplitudes.pop()]
        self._amplitude = self._choose([self.size_name, *amplitudes], "the size of the field")
        default = dist.HalfNormal(
            self._priors.defaults.term_spreads * scales.spread, validate_args=False
        )
        self._priors.declare(self.key(self._amplitude), default)
        self._range = None
        if field.range_name:
            names = [field.range_name, "integral_range", *lengths]
            self._range = self._choose(names, "the range of the field")
            widest = scales.diameter * (2 if self._range == "integral_range" else 1)
            edges = np.geomspace(min(scales.spacing, widest / 10) / 2, widest, count + 2)
            default = log_normal_between(edges[index], edges[index + 2])
            self._priors.declare(self.key(self._range), default)

    def _declare_shape(self, name: str) -> None:
        spacing = min(self._scales.spacing, self._scales.diameter / 10)
        key, declare, defaults = self.key(name), self._priors.declare, self._priors.defaults
        if name in self._relative:
            between = defaults.relative_cutoff if name == "kc" else defaults.relative_shift
            note = "in units of the kernel's length"
            declare(key, log_normal_between(*between), note=note).site = f"relative_{key}"
        elif name == "kc":
            declare(key, log_normal_between(4 / self._scales.diameter, 2 * math.pi / spacing))
        elif name == "eps":
            declare(key, log_normal_between(spacing / 30, self._scales.diameter / 3))
        elif name == "alpha":
            declare(key, dist.Uniform(0.0, 2.0, validate_args=False), 0.0, 2.0)
        else:
            note = "truncated at the permissible edge"
            declare(key, SinhNormal(*defaults.asinh_eta1), -math.inf, note=note)

    def _check_eta1(self) -> float | None:
        """The bound on kc * xi, where eta1 cannot rise above -2; otherwise None."""
        key = self.key("eta1")
        prior = self._priors[key]
        fixed = (
            prior.value if isinstance(prior.value, float) else math.inf
        )  # or another site's draw
        lowest, highest = (fixed, fixed) if prior.is_fixed else support_of(prior.value)
        self._eta1_is_cut = not prior.is_fixed and lowest < -2
        if self._eta1_is_cut:
            self._priors.check_truncatable(key, "at the permissible edge")
        else:
            prior.note = ""
        if not highest <= -2 or (highest == -2 and self.field.admits_eta1_edge):
            return None
        if "kc" not in self._shapes:
            raise ValueError(
                f"priors puts {key} at or below -2, which needs a finite band. "
                "Use field='spartan-band', or raise eta1."
            )
        widest = math.sqrt(2 / (abs(highest) + math.sqrt(highest**2 - 4)))
        assert self._range is not None
        cutoff, length = (self._priors[self.key(name)] for name in ("kc", self._range))
        if self._range == "integral_range" and "kc" not in self._relative:
            raise ValueError(
                f"With {key} at or below -2, priors cannot set both kc and integral_range. "
                "Set xi in place of integral_range."
            )
        if cutoff.is_fixed and length.is_fixed:
            self._build(self.field.arguments(length.value, {"eta1": highest, "kc": cutoff.value}))
            return None
        name = self._range if cutoff.is_fixed else "kc"
        self._priors.check_truncatable(self.key(name), "to keep the kernel permissible")
        self._priors[self.key(name)].note = f"truncated so that kc * xi < {widest:.3g}"
        return widest

    def _sample_eta1(self, band: Real | None) -> jax.Array:
        """`band` is kc * xi, or None where only eta1 > -2 is sure to be permissible."""
        if not self._eta1_is_cut:
            return self._draw("eta1")
        return self._draw("eta1", -2.0 if band is None else eta1_lower_bound(1.0, band))

    def _sample_length_and_shapes(self, size: Real, shortest: Real | None) -> _Drawn:
        shapes: dict[str, Real] = {
            name: self._draw(name) for name in self._shapes if name not in ("kc", "eta1")
        }
        if self._range is None:
            return 1.0, shapes, {}
        if self._range == "integral_range":
            return self._sample_by_integral_range(shapes, shortest)
        # A negative eta1 does not stretch, so where the edge matters the range is xi itself.
        widest = self._widest_band
        cutoff = self._priors[self.key("kc")] if "kc" in self._shapes else None
        longest = widest / cutoff.value if widest and cutoff and cutoff.is_fixed else None
        drawn = self._draw(self._range, shortest, longest)
        if cutoff is not None:
            shapes["kc"] = self._draw("kc", upper=widest and widest / drawn)
        if "eta1" in self._shapes:
            highest = shapes["kc"] if cutoff else self.field.grid_cutoff
            shapes["eta1"] = self._sample_eta1(None if highest is None else highest * drawn)
        stretch = self.field.stretch(shapes)
        if self._range == "range":
            length = drawn / stretch
        elif self._range in self.field.amplitudes:
            length = jnp.sqrt(size / drawn)
        else:
            length = drawn
        ranges: dict[str, Real] = (
            {"range": length * stretch} if self.field.range_name == "range" else {}
        )
        return length, self._ordered(shapes), ranges | {self._range: drawn}

    def _sample_by_integral_range(self, shapes: dict[str, Real], shortest: Real | None) -> _Drawn:
        target = self._draw("integral_range", shortest)
        if "kc" in self._shapes:
            shapes["kc"] = self._draw("kc", upper=self._widest_band)
        if "eta1" in self._shapes:
            shapes["eta1"] = self._sample_eta1(shapes["kc"] if "kc" in self._relative else None)

        def integral_range(length: Real) -> jax.Array:
            return self._build(self.field.arguments(length, shapes)).integral_range

        has_other_length = self.field.grid_cutoff or set(shapes) & set(_LENGTH_POWERS)
        if self._relative or not has_other_length:
            length = target / integral_range(1.0)
            for name in self._relative:
                shapes[name] = shapes[name] * length ** _LENGTH_POWERS[name]
        else:
            sign = -1 if self.field.range_falls_with_length else 1
            length = target * jnp.exp(
                solve(lambda t: sign * (integral_range(target * jnp.exp(t)) / target - 1), -12, 12)
            )
        ranges: dict[str, Real] = {"range": length * self.field.stretch(shapes)}
        ranges = ranges if self.field.range_name == "range" else {}
        return length, self._ordered(shapes), ranges | {"integral_range": target}

    def _ordered(self, shapes: dict[str, Real]) -> dict[str, Real]:
        return {name: shapes[name] for name in self._shapes}
