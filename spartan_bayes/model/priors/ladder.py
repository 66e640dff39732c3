"""The priors of `field="multiscale"`: each rung's sd and anisotropy are tied to its neighbours'.

All are Gaussian in the logarithm. Many data fix the short rungs and leave the long ones loose, and
a total sd with shares would bend that ridge.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from spartan_bayes._types import Array, Values
from spartan_bayes.distributions.non_centered import base_of
from spartan_bayes.kernels.ladder import Ladder
from spartan_bayes.model.priors.anisotropy import (
    ANGLE,
    BASE,
    RATIO,
    SCALES,
    AnisotropyPriors,
    as_anisotropy,
    from_logarithms,
)
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.priors.kernel_priors import Scales
from spartan_bayes.model.sites import substituted
from spartan_bayes.space.anisotropy import Anisotropy

SCALE_SD, LENGTH = "scale_sd", "length"
_SHORTEST, _LONGEST = 1.4, 0.6  # in spacings, and in extents
_LEAST_SPAN = 16  # Few sites are far apart, and the field may be rougher than their spacing.
_STEP, _RUNGS = 3.0, (4, 8)
# The log sds are a level, a slope in the log length, and a curve with this reach in the log length.
_LEVEL, _SLOPE, _CURVE, _REACH = 0.7, 0.3, 0.9, 1.0
_TYPICAL_SD, _MEAN_SLOPE = 0.7, 0.45  # in spreads; an exponential field has a slope of 0.5
_COMMON_SHARE = 0.5  # of one kernel's prior scale, since a smooth field pays more for a wrong ratio
_DRIFT = 0.18  # of the log anisotropy, over a factor of e in length


class LadderPriors:
    """`lengths` are the rungs' Matérn scales."""

    def __init__(
        self,
        dim: int,
        scales: Scales,
        priors: Priors,
        is_anisotropic: bool,
        suffix: str = "",
        owns_anisotropy: bool = True,
    ) -> None:
        self._dim, self._suffix = dim, suffix
        self.lengths = rung_lengths(scales, priors, LENGTH + suffix)
        self._spectrum = SpectrumPriors(self.lengths, scales.spread, priors, suffix)
        own = priors if owns_anisotropy else priors.apart()
        self.anisotropy = RungAnisotropies(self.lengths, dim, own) if is_anisotropic else None
        self._sampled = self.anisotropy if owns_anisotropy else None

    def sample(self) -> dict[str, Array]:
        return self._spectrum.sample() | (self._sampled.sample() if self._sampled else {})

    def kernel(self, values: Values) -> Ladder:
        each = self.anisotropy.anisotropies(values) if self.anisotropy else [None]
        return Ladder(values[SCALE_SD + self._suffix], self.lengths, self._dim, each)


def rung_lengths(scales: Scales, priors: Priors, name: str) -> np.ndarray:
    if (given := _fixed_numbers(priors, name)) is not None:
        if len(given) < 2 or (np.diff(given) <= 0).any():
            raise ValueError(f"priors[{name!r}] must be two or more lengths, from short to long.")
        return given
    longest = _LONGEST * scales.diameter
    shortest = min(_SHORTEST * scales.spacing, longest / _LEAST_SPAN)
    count = 1 + round(math.log(longest / shortest, _STEP))
    return priors.settle(name, np.geomspace(shortest, longest, np.clip(count, *_RUNGS)))


class SpectrumPriors:
    """The sd of each rung. A prior on `sd` sets their total, and leaves their shares."""

    def __init__(self, lengths: np.ndarray, spread: float, priors: Priors, suffix: str) -> None:
        self._priors, self._suffix = priors, suffix
        self._fixed = _fixed_numbers(priors, SCALE_SD + suffix)
        if self._fixed is not None:
            if len(self._fixed) != len(lengths):
                raise ValueError(
                    f"priors[{SCALE_SD + suffix!r}] must have one sd for each of the "
                    f"{len(lengths)} lengths; got {len(self._fixed)}."
                )
            return
        logs = np.log(lengths) - np.log(lengths).mean()
        curve = np.exp(-((logs[:, None] - logs) ** 2) / (2 * _REACH**2))
        covariance = _LEVEL**2 + _SLOPE**2 * np.outer(logs, logs) + _CURVE**2 * curve
        typical = np.exp(_MEAN_SLOPE * logs)
        typical *= _TYPICAL_SD * spread / np.linalg.norm(typical)
        self._typical = priors.settle(SCALE_SD + suffix, typical)
        self._root = priors.settle(f"{SCALE_SD}_root{suffix}", _root(covariance))
        priors.described[SCALE_SD + suffix] = (
            f"LogNormal about {self._typical[0]:.3g} at the shortest length and "
            f"{self._typical[-1]:.3g} at the longest, and smooth between lengths"
        )
        if priors.take("sd" + suffix) is not None:
            priors.declare("sd" + suffix, math.nan)

    def sample(self) -> dict[str, Array]:
        if self._fixed is None:
            prior = dist.Normal().expand(self._typical.shape)
            z = jnp.asarray(numpyro.sample(base_of(SCALE_SD + self._suffix), prior))
            sds, key = self._typical * jnp.exp(jnp.dot(self._root, z)), SCALE_SD + self._suffix
            sds = substituted({key: sds}).get(key, sds)
        else:
            sds = jnp.asarray(self._fixed)
        name, total = "sd" + self._suffix, jnp.sqrt(jnp.sum(sds**2))
        if name in self._priors.declared:
            given = self._priors.sample(name)
            sds, total = sds * given / total, given
        return {SCALE_SD + self._suffix: sds, name: total}


class RungAnisotropies:
    """The anisotropy drifts from rung to rung as a random walk, unless it has the user's priors."""

    def __init__(self, lengths: np.ndarray, dim: int, priors: Priors) -> None:
        self._common, self._dim = AnisotropyPriors(dim, priors), dim
        self.is_shared = self._common.is_given
        if self.is_shared:
            return
        logs = np.log(lengths)
        walk, centring = -np.abs(logs[:, None] - logs) / 2, np.eye(len(logs)) - 1 / len(logs)
        covariance = (
            self._common.scale * _COMMON_SHARE
        ) ** 2 + _DRIFT**2 * centring @ walk @ centring
        self._root = priors.settle("anisotropy_root", _root(covariance))
        priors.described[RATIO if dim == 2 else SCALES] += ", and it drifts between lengths"

    def sample(self) -> dict[str, Array]:
        if self.is_shared:
            return self._common.sample()
        shape = len(self._root), max(2, self._dim - 1)
        z = jnp.asarray(numpyro.sample(BASE, dist.Normal().expand(shape)))
        values = from_logarithms(self._root @ z, self._dim)
        return values | substituted(values)

    def anisotropies(self, values: Values) -> list[Anisotropy]:
        if self.is_shared:
            return [as_anisotropy(values, self._dim)]
        own = {name: values[name] for name in self.names}
        return [
            as_anisotropy(jax.tree.map(lambda each, rung=rung: each[rung], own), self._dim)
            for rung in range(len(self._root))
        ]

    @property
    def names(self) -> list[str]:
        return [ANGLE, RATIO] if self._dim == 2 else [SCALES]


def _fixed_numbers(priors: Priors, name: str) -> np.ndarray | None:
    if (given := priors.take(name)) is None:
        return None
    try:
        numbers = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not (np.isfinite(numbers) & (numbers > 0)).all():
        raise ValueError(f"priors[{name!r}] must be a list of positive numbers, which fix it.")
    priors.described[name] = f"fixed at {', '.join(f'{each:.4g}' for each in numbers)}"
    return numbers


def _root(covariance: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0.0)) @ axes.T
