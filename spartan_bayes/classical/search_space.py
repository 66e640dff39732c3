"""A family of kernels, and the noise, as a function of a vector within bounds.

The vector holds logarithms: of the variogram at a reference distance, of the kernel's length and
of its shapes. The noise variance comes last, as it is. With the variogram there in place of the
sill, a ridge towards an endless range runs along one axis.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spartan_bayes._checks import suggestion
from spartan_bayes._numerics import quick_jit
from spartan_bayes._types import Real
from spartan_bayes.classical.samples import check_number
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.kernels.permissibility import eta1_lower_bound
from spartan_bayes.kernels.quartic import first_zero

_BLOCK = 1024
_SIZE, _NOISE = "size", "noise_sd"


class _Kind(NamedTuple):
    """What a compiled function depends on."""

    field: str
    dim: int
    free: tuple[str, ...]
    settings: tuple[tuple[str, float], ...]


class SearchSpace:
    """`unit` is the sd of the values, and `reach` the longest distance that is fitted."""

    def __init__(
        self,
        name: str,
        dim: int,
        fixed: Mapping[str, float],
        unit: float,
        spacing: float,
        reach: float,
    ) -> None:
        field = FIELDS[name]
        if dim > field.max_dim:
            raise ValueError(
                f"field={name!r} is valid in up to {field.max_dim} dimensions; got {dim}."
            )
        self._length = field.length or field.range_name
        known = [*filter(None, [self._length]), *field.shapes_in(dim), _NOISE]
        for key in set(fixed) - {*known, *field.settings}:
            raise ValueError(
                f"fixed names {key!r}.{suggestion(key, known)} For field={name!r} it may hold "
                f"{', '.join([*known, *field.settings])}."
            )
        given = {key: check_number(f"fixed[{key!r}]", value) for key, value in fixed.items()}
        for key, value in given.items():
            if key != "eta1" and (value < 0 or (value == 0 and key != _NOISE)):
                raise ValueError(f"fixed[{key!r}] must be positive; got {value:g}.")
        if given.get("eta1", 0) <= -2 and not {"xi", "kc"} <= set(given):
            raise ValueError(
                f"With eta1 fixed at {given['eta1']:g}, the field needs a cutoff, and xi and kc "
                f"fixed too, with kc * xi below {first_zero(given['eta1']):.3g}."
            )
        settings = tuple((key, given.pop(key, value)) for key, value in field.settings.items())
        self.names = [_SIZE, *(key for key in known if key not in given)]
        self._kind = _Kind(name, dim, tuple(self.names), settings)
        self._given = given | {"unit": unit, "reference": reach / 2}

        spacing = min(spacing, reach / 5)
        ranges: dict[str | None, tuple[ArrayLike, ArrayLike]] = {
            self._length: ((spacing / 100, 300 * reach), (spacing, reach / 5, reach)),
            "eps": ((spacing / 1e4, 300 * reach), (spacing / 5, reach / 5)),
            "kc": ((0.1 / reach, 30 / spacing), np.geomspace(2 / reach, 3 / spacing, 10)),
            "eta1": ((1e-3, 1e7), (0.3, 4.0, 100.0)),
            "alpha": ((0.01, 1.99), (0.5, 1.2)),
            _SIZE: ((1e-8, 1e4), (0.7,)),
        }
        each = [[np.log(part) for part in ranges[key]] for key in self.names if key != _NOISE]
        each += [[np.array([0.0, 10.0]), np.array([0.05, 0.4])]] * (_NOISE in self.names)
        self.bounds = np.array([bounds for bounds, _ in each])
        self.starts = np.array(list(itertools.product(*(starts for _, starts in each))))

    def model(self, vector: np.ndarray) -> tuple[Kernel, float, dict[str, float]]:
        """The kernel, the noise sd, and every parameter by name."""
        values = _compiled(self._kind)[1](vector, self._given)
        values = {key: float(value) for key, value in values.items()}
        name, dim, _, settings = self._kind
        field = FIELDS[name]
        names = list(field.arguments(1.0, dict.fromkeys(field.shapes_in(dim), 1.0)))
        kernel = field.kernel(**{key: values[key] for key in names}, **dict(settings), dim=dim)
        order = [*names, *(key for key in ("range", "sd", _NOISE) if key in values)]
        return kernel, values[_NOISE], {key: values[key] for key in order}

    def curves(self, vector: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """The field's variogram, its sill and the noise variance, on the last axis.

        The first row holds the values, and the others their derivatives along the vector.
        """
        blocks = np.pad(distances, (0, -len(distances) % _BLOCK), "edge").reshape(-1, _BLOCK)
        parts = [np.asarray(_compiled(self._kind)[0](vector, self._given, b)) for b in blocks]
        variogram = np.hstack([part[:, :-2] for part in parts])[:, : len(distances)]
        return np.hstack([variogram, parts[0][:, -2:]])


@functools.cache
def _compiled(kind: _Kind) -> tuple[jax.stages.Wrapped, jax.stages.Wrapped]:
    """Once for each kind of model, whatever the data."""
    name, dim, names, settings = kind
    field = FIELDS[name]

    def unpack(
        vector: jax.Array, given: Mapping[str, Real]
    ) -> tuple[Kernel, Real, Real, Real, dict[str, Real]]:
        values = {**given, **dict(zip(names, jnp.exp(vector), strict=True))}
        length = values.get(field.length or field.range_name or "", 1.0)
        if "eta1" in names:
            values["eta1"] += eta1_lower_bound(length, values.get("kc"))
        noise_var = vector[-1] * given["unit"] ** 2 if _NOISE in names else given[_NOISE] ** 2
        shapes = {key: values[key] for key in field.shapes_in(dim)}
        unit = field.kernel(**field.arguments(length, shapes), **dict(settings), dim=dim)
        return unit, values[_SIZE] * given["unit"] ** 2, noise_var, length, shapes

    def curve(vector: jax.Array, given: Mapping[str, Real], distances: jax.Array) -> jax.Array:
        unit, size, noise_var = unpack(vector, given)[:3]
        variogram = unit.variogram(jnp.append(distances, given["reference"]))
        sill = size * unit.variance / variogram[-1] if field.range_name else 0.0
        return jnp.hstack([size * variogram[:-1] / variogram[-1], sill, noise_var])

    def with_slopes(
        vector: jax.Array, given: Mapping[str, Real], distances: jax.Array
    ) -> jax.Array:
        slopes, value = jax.jacfwd(lambda v: (curve(v, given, distances),) * 2, has_aux=True)(
            vector
        )
        return jnp.vstack([value, slopes.T])

    def named(vector: jax.Array, given: Mapping[str, Real]) -> dict[str, Real]:
        unit, size, noise_var, length, shapes = unpack(vector, given)
        factor = size / unit.variogram(given["reference"])
        values = field.arguments(length, shapes, factor) | {_NOISE: jnp.sqrt(noise_var)}
        values |= {"range": length} if field.range_name and not field.length else {}
        return values | ({"sd": jnp.sqrt(factor * unit.variance)} if field.range_name else {})

    return quick_jit(with_slopes), quick_jit(named)
