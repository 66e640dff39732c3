"""`warp=True`: a monotone map from the response to the scale on which it is Gaussian.

Data that are never negative first pass through log(exp(y / knee) - 1), which is a logarithm below
the knee and a straight line above it. Two hyperbolas then bend the lower and the upper part. Each
step has an inverse on the whole line that grows no faster than a line, so every moment is finite.
Last, the result gets the data's own mean and sd, so that the other priors keep their meaning.
Beyond the last limit of censored data nothing shows its shape, so there the bends go on straight.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import numpyro.distributions as dist

from spartan_bayes._types import Array, Draws, Values
from spartan_bayes.execution.program import fixed_size
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.draws import thin
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.likelihoods.filled_in import filled_in
from spartan_bayes.model.priors.declaration import Priors, PriorSource
from spartan_bayes.solvers.covariance import array_module

SKEW, TAILS, KNEE = "warp_skew", "warp_tails", "warp_knee"
_SKEW_SD, _TAILS_SD = 0.4, 0.3
_CAUTION = 2.5  # those are multiplied by the share of values that are measured, to this power
_KNEE, _KNEE_SD = 0.4, 1.0  # its median over the data's, and the sd of its log
_SHIFT = 0.1  # added to data with zeros, in medians of the others
_REFERENCES = 33
_KNOTS = -1.0, 1.0  # in sds from the mean
_FAR = 1e6
_WORTH_NAMING = 1.25


class Curve(NamedTuple):
    """The warp at some parameters, which broadcast against its arguments.

    Attributes:
        inner: The mean and sd that standardise values for the bends.
        bends: For each, the cosh and the sinh of half of what it adds to the log of the slope.
        outer: The intercept and the slope after them.
        ends: The standardised values between which the bends act, if not everywhere.
    """

    knee: Array | None
    inner: tuple[Array, Array]
    bends: tuple[tuple[Array, Array], ...]
    outer: tuple[Array, Array]
    ends: tuple[Array, Array] | None = None

    def forward(self, y: Array) -> tuple[Array, Array]:
        """The warped values, and the slope at each."""
        x, slope = _softened(y, self.knee)
        x, slope = (x - self.inner[0]) / self.inner[1], slope * (self.outer[1] / self.inner[1])
        within = x if self.ends is None else _clipped(x, self.ends)
        bent, of_bends = self._bent(within)
        bent = bent if self.ends is None else bent + of_bends * (x - within)
        return self.outer[0] + self.outer[1] * bent, slope * of_bends

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        x = bent = (warped - self.outer[0]) / self.outer[1]
        if self.ends is not None:
            (low, at_low), (high, at_high) = map(self._bent, self.ends)
            x = np.clip(bent, low, high)
            beyond = (bent - x) / np.where(bent < x, at_low, at_high)
        for knot, (cosh, sinh) in zip(_KNOTS[::-1], self.bends[::-1], strict=True):
            x = x - (knot - sinh)
            x = cosh * x - sinh * np.sqrt(1 + x * x) + knot
        x = self.inner[0] + self.inner[1] * (x if self.ends is None else x + beyond)
        if self.knee is None:
            return np.asarray(x)
        softened = np.maximum(x, 0.0) + self.knee * np.log1p(np.exp(-np.abs(x) / self.knee))
        return np.maximum(softened, 1e-250 * self.knee)

    def _bent(self, x: Array) -> tuple[Array, Array | float]:
        xp = array_module(self, x)
        slope: Array | float = 1.0
        for knot, (cosh, sinh) in zip(_KNOTS, self.bends, strict=True):
            x = x - knot
            root = xp.sqrt(1 + x * x)
            x, slope = cosh * x + sinh * root + (knot - sinh), slope * (cosh + sinh * x / root)
        return x, slope


@dataclass(frozen=True, eq=False)
class Warp:
    """A `Curve` acts on the response plus `shift`.

    Attributes:
        references: Quantiles of those sums, whose mean and sd the warp keeps.
        floor: The least value of a response: 0 or -inf.
        ends: For censored data, the sums between which it bends.
    """

    declared: Declared
    references: np.ndarray
    shift: float
    floor: float
    ends: np.ndarray | None = None

    @classmethod
    def build(cls, design: Design, source: PriorSource) -> Self:
        priors, y = Priors(source), design.response
        is_never_negative = y.min() >= 0 and y[design.sides < 0].all() and not _is_logged(design)
        shift = _SHIFT * _typical(y) * (is_never_negative and y.min() == 0)
        has_floor, shift = priors.settle("warp_floor", np.array([is_never_negative, shift]))
        ends = None
        if design.sides.any():
            ends = priors.settle("warp_ends", _ends(design, shift, has_floor))
            y = _without_limits(design, shift if has_floor else None)
        levels = (np.arange(_REFERENCES) + 0.5) / _REFERENCES
        references = np.quantile(y, levels)
        if np.ptp(references) == 0:
            raise ValueError(
                f"Nearly every value of {design.label} is {references[0]:g}, and no warp can make "
                "that Gaussian. Pass warp=False, or fit the other values with family='binomial'."
            )
        references = priors.settle("warp_references", references + shift)
        # A bend that suits the measured values also stretches the hidden ones, with no check.
        caution = float(np.mean(design.sides == 0)) ** _CAUTION
        priors.declare(SKEW, dist.Normal(0.0, caution * _SKEW_SD), -math.inf)
        priors.declare(TAILS, dist.Normal(0.0, caution * _TAILS_SD), -math.inf)
        if has_floor:
            priors.declare(KNEE, dist.LogNormal(math.log(_KNEE * (_typical(y) or 1.0)), _KNEE_SD))
        for prior in priors.declared.values():
            prior.is_safeguard = True
        declared = Declared(priors, shown=list(priors.declared))
        return cls(declared, references, float(shift), 0.0 if has_floor else -math.inf, ends)

    def curve(self, values: Values) -> Curve:
        return fixed_size(self._curve)({name: values[name] for name in self.declared.shown})

    def unwarped(self, curve: Curve, warped: np.ndarray) -> np.ndarray:
        """On the response's own scale. Where the data have zeros, zero gets all that lies below."""
        return np.maximum(curve.inverse(warped) - self.shift, self.floor)

    def findings(self, draws: Draws) -> dict[str, str]:
        curve = self.curve({name: each[:, None] for name, each in thin(draws, 400).items()})
        low, middle, high = np.asarray(
            curve.forward(self.references[[1, _REFERENCES // 2, -2]])[1]
        ).T
        skew, tails = (
            np.quantile(each, [0.025, 0.5, 0.975])
            for each in (low / high, middle / (low * high) ** 0.5)
        )
        found = []
        if skew[0] > 1 and skew[1] > _WORTH_NAMING:
            found.append(f"high values scatter {skew[1]:.1f} times as widely as low ones")
        if skew[2] < 1 and skew[1] < 1 / _WORTH_NAMING:
            found.append(f"low values scatter {1 / skew[1]:.1f} times as widely as high ones")
        if tails[0] > 1 and tails[1] > _WORTH_NAMING:
            found.append("the tails are heavier than a Gaussian's")
        if tails[2] < 1 and tails[1] < 1 / _WORTH_NAMING:
            found.append("the tails are lighter than a Gaussian's")
        found = found or ["no clear skew or heavy tail"]
        return {"warp": "; ".join(found + ["predictions are never negative"] * (self.floor == 0))}

    def _curve(self, values: Values) -> Curve:
        xp, (skew, tails) = array_module(values), (values[SKEW], values[TAILS])
        knee, halves = values.get(KNEE), ((tails - skew) / 2, (-tails - skew) / 2)
        bends = tuple((xp.cosh(each), xp.sinh(each)) for each in halves)
        references = self.references.reshape(-1, *[1] * xp.ndim(skew))
        softened = _softened(references, knee)[0]
        unit = xp.zeros(()), xp.ones(())
        curve = Curve(knee, (softened.mean(axis=0), softened.std(axis=0)), bends, unit)
        if self.ends is not None:
            low, high = (
                (_softened(x, knee)[0] - curve.inner[0]) / curve.inner[1] for x in self.ends
            )
            curve = curve._replace(ends=(low, high))
        bent = curve.forward(references)[0]
        slope = self.references.std() / bent.std(axis=0)
        level = self.references.mean() - self.shift
        return curve._replace(outer=(level - slope * bent.mean(axis=0), slope))


def _softened(y: Array, knee: Array | None) -> tuple[Array, Array | float]:
    """The first step and its slope."""
    if knee is None:
        return y, 1.0
    xp = array_module(y, knee)
    share = -xp.expm1(-y / knee)
    return y + knee * xp.log(share), 1 / share


def _clipped(x: Array, ends: tuple[Array, Array]) -> Array:
    """Unlike `clip`, it has the whole slope at an end, where the limits themselves lie."""
    xp = array_module(x, ends)
    return xp.where(x < ends[0], ends[0], xp.where(x > ends[1], ends[1], x))


def _ends(design: Design, shift: float, has_floor: bool) -> np.ndarray:
    """Those of the data on a side that is censored, and far away on the other."""
    y, far = design.response + shift, _FAR * np.ptp(design.response)
    low = y.min() if (design.sides < 0).any() else y.min() / _FAR if has_floor else y.min() - far
    return np.array([low, y.max() if (design.sides > 0).any() else y.max() + far])


def _typical(y: np.ndarray) -> float:
    return float(np.median(y[y > 0])) if y.max() > 0 else 0.0


def _without_limits(design: Design, shift: float | None) -> np.ndarray:
    """The response, filled in. With a shift that is done on the log scale, to keep the floor."""
    if shift is None:
        return filled_in(design.response, design.sides, design.matrix)
    return np.exp(filled_in(np.log(design.response + shift), design.sides, design.matrix)) - shift


def _is_logged(design: Design) -> bool:
    """Whether the left side may be negative, though these values happen not to be."""
    try:
        return bool(np.isinf(design.transform.forward(np.zeros(1))[0]))
    except ValueError:
        return False
