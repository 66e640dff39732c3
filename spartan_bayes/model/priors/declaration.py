"""The priors of one model: defaults, the user's replacements, and sampling from them."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions.transforms import biject_to

from spartan_bayes._checks import suggestion
from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Real
from spartan_bayes.distributions.non_centered import base_of
from spartan_bayes.model.priors import parameter_sites as sites
from spartan_bayes.model.priors import standardise
from spartan_bayes.model.priors.defaults import DEFAULTS, Defaults
from spartan_bayes.model.sites import is_pinned

GivenPrior: TypeAlias = dist.Distribution | ArrayLike  # numbers fix the parameter
Settled: TypeAlias = dist.Distribution | np.ndarray | float | None
S = TypeVar("S", bound=Settled)


@dataclass
class Prior:
    """One parameter's prior."""

    site: str  # its name, unless the prior is on a multiple of it
    value: dist.Distribution | Real  # a number fixes the parameter
    is_default: bool
    lower: float | None = None  # where the parameter's domain cuts the distribution
    upper: float | None = None
    note: str = ""
    centre: float = 0.0  # of the unconstrained value, for priors with no normal form
    spread: float = 1.0
    reaches_zero: bool = False  # whether the posterior of a half normal may press against zero
    is_safeguard: bool = False  # whether it is as well if the data leave it at its prior

    @property
    def is_fixed(self) -> bool:
        return not isinstance(self.value, dist.Distribution)

    @property
    def distribution(self) -> dist.Distribution:
        assert isinstance(self.value, dist.Distribution)
        return self.value

    def describe(self) -> str:
        if self.is_fixed:
            return f"fixed at {self.value:.4g}"
        cuts = [f"{edge:g}" for edge in (self.lower, self.upper) if edge is not None]
        notes = [f"truncated at {' and '.join(cuts)}" if cuts else "", self.note]
        return ", ".join(filter(None, [describe(self.value), *notes]))


@dataclass(frozen=True)
class PriorSource:
    """Where the parts of a model get their priors from.

    Attributes:
        given: The user's, by name.
        settled: What `Priors.settle` returned when a saved fit was made.
    """

    given: Mapping[str, GivenPrior] = field(default_factory=dict)
    settled: Mapping[str, Settled] = field(default_factory=dict)
    defaults: Defaults = DEFAULTS


class Priors:
    """Those of one part of a model. Declare them while building it, then `sample` inside it.

    Attributes:
        described: Words for the parameters that the part samples itself, such as beta.
        known: The names that a user may give.
        settled: The defaults, and the other choices made from the data, which a saved fit keeps.
        standardises_given: Whether the user's priors too are sampled on a standard scale.
    """

    standardises_given = True

    def __init__(self, source: PriorSource) -> None:
        self._source, self.given, self.defaults = source, source.given, source.defaults
        self.declared: dict[str, Prior] = {}
        self.described: dict[str, str] = {}
        self.known: list[str] = []
        self.settled: dict[str, Settled] = {}

    def settle(self, name: str, choice: S) -> S:
        """Today's choice, or that of the saved fit being opened, so that its maps never change.

        It must be a distribution, a float array, a number or None.
        """
        self.settled[name] = self._source.settled.get(name, choice)
        return cast(S, self.settled[name])

    def apart(self) -> "Priors":
        """For reading parameters that another part declares."""
        return Priors(self._source)

    def __getitem__(self, name: str) -> Prior:
        return self.declared[name]

    def choose(self, names: Sequence[str], what: str) -> str:
        """Of names that all set `what`, the one that the user gave, or else the first."""
        names = list(dict.fromkeys(names))
        self.known += names
        given = [name for name in names if name in self.given]
        if len(given) > 1:
            raise ValueError(
                f"priors has both {given[0]!r} and {given[1]!r}, and each sets {what}. Keep one."
            )
        return (given or names)[0]

    def take(self, name: str, default: float | None = None) -> GivenPrior | None:
        """The user's entry, for a parameter that the caller handles itself."""
        self.known.append(name)
        return self.given.get(name, default)

    def declare(
        self,
        name: str,
        default: dist.Distribution | float,
        lower: float = 0.0,
        upper: float = math.inf,
        *,
        closed: bool = False,
        note: str = "",
        reaches_zero: bool = False,
    ) -> Prior:
        """Register a parameter in (lower, upper). If `closed`, it may be fixed at either end."""
        value = self.take(name) if name in self.given else self.settle(name, default)
        self.known.append(name)
        prior = self.declared[name] = Prior(
            name, value, name not in self.given, note=note, reaches_zero=reaches_zero
        )
        domain = f"({lower:g}, {upper:g})"
        if not isinstance(value, dist.Distribution):
            prior.value = value = as_number(name, value)
            if not (lower < value < upper or (closed and value in (lower, upper))):
                raise ValueError(f"priors fixes {name} at {value:g}, but it must lie in {domain}.")
            return prior
        if not prior.is_default:
            check_one_number(name, value)
            low, high = standardise.support_of(value)
            if high <= lower or low >= upper:
                raise ValueError(f"The prior on {name} has no mass in {domain}, where {name} lies.")
            prior.lower = lower if low < lower else None
            prior.upper = upper if high > upper else None
        if prior.lower is not None or prior.upper is not None:
            self.check_truncatable(name, f"to {domain}")
        elif self._is_standardised(prior) and standardise.normal_form(value) is None:
            prior.centre, prior.spread = _unconstrained_moments(name, value)
        return prior

    def check_truncatable(self, name: str, where: str) -> None:
        check_truncatable(name, self[name].distribution, where)

    def sample(self, name: str, lower: Real | None = None, upper: Real | None = None) -> jax.Array:
        """Draw inside a NumPyro model, truncated to edges that may depend on earlier draws."""
        prior = self[name]
        if prior.is_fixed:
            return jnp.asarray(prior.value, float)
        law, edges = (
            prior.distribution,
            (
                sites.tighter(lower, prior.lower, max),
                sites.tighter(upper, prior.upper, min),
            ),
        )
        if any(edge is not None for edge in edges):
            law = sites.Truncated(law, *edges)
        # A guide takes each site's support from its first trace, so no support may move.
        if any(isinstance(edge, jax.Array) for edge in edges):
            if not is_pinned(prior.site, base_of(prior.site)):
                return law.quantile(numpyro.sample(base_of(prior.site), dist.Normal()))
        elif self._is_standardised(prior):
            law = _standardised(law, prior)
        return jnp.asarray(numpyro.sample(prior.site, law), float)

    def _is_standardised(self, prior: Prior) -> bool:
        return prior.is_default or self.standardises_given

    @property
    def free(self) -> list[str]:
        return [name for name, prior in self.declared.items() if not prior.is_fixed]

    def descriptions(self) -> dict[str, str]:
        return {name: prior.describe() for name, prior in self.declared.items()} | self.described

    @classmethod
    def joined(cls, source: PriorSource, parts: Sequence["Priors"]) -> "Priors":
        whole = cls(source)
        for part in parts:
            if shared := [name for name in part.declared if name in whole.declared]:
                raise ValueError(
                    f"Two terms of the formula would both have the parameter {shared[0]}. "
                    "Drop one, or rename a column."
                )
            whole.declared |= part.declared
            whole.described |= part.described
            whole.settled |= part.settled
            whole.known += part.known
        return whole

    def refuse_unknown(self) -> None:
        """For those of a whole model: names that the user gave, and no part has."""
        known = list(dict.fromkeys(self.known))
        if unknown := [name for name in self.given if name not in known]:
            raise ValueError(
                f"priors names {unknown[0]!r}, which this model lacks."
                f"{suggestion(unknown[0], known)} It has {', '.join(known)}."
            )


def _standardised(law: dist.Distribution, prior: Prior) -> sites.Standardised:
    if isinstance(law, sites.Truncated):
        return sites.ByQuantile(law)
    if prior.is_default and prior.reaches_zero:
        return sites.ReachingZero(law)
    if standardise.normal_form(law) is not None:
        return sites.ByNormalForm(law)
    return sites.ByFrame(law, prior.centre, prior.spread)


def standard_of(site: str) -> str:
    """Where a sampler records a site's value on its standard scale."""
    return f"_z_{site}"


def checked_mapping(priors: Mapping[str, GivenPrior] | None) -> dict[str, GivenPrior]:
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict from parameter names; got {priors!r}.")
    return dict(priors or {})


def check_one_number(name: str, prior: object) -> None:
    if not isinstance(prior, dist.Distribution):
        raise ValueError(f"The prior on {name} must be a NumPyro distribution; got {prior!r}.")
    if prior.shape() != () or prior.support.is_discrete:
        raise ValueError(
            f"The prior on {name} must be a continuous distribution of one number; "
            f"got {describe(prior)} of shape {prior.shape()}."
        )


def check_truncatable(name: str, prior: dist.Distribution, where: str) -> None:
    try:
        jax.eval_shape(prior.cdf, np.ones(()))
    except (NotImplementedError, ImportError):
        raise ValueError(
            f"The prior on {name} must be truncated {where}, but {describe(prior)} has no cdf. "
            "Choose one that has, such as Normal, LogNormal or Uniform, or one whose support needs "
            "no truncation."
        ) from None


def log_normal_between(low: float, high: float) -> dist.Distribution:
    """The lognormal with 95% of its mass between two values."""
    centre, spread = math.log(low * high) / 2, math.log(high / low) / (2 * 1.96)
    return dist.LogNormal(centre, spread, validate_args=False)


def as_number(name: str, value: object) -> float:
    is_scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not is_scalar or isinstance(value, bool) or not math.isfinite(cast(float, value)):
        raise ValueError(
            f"priors[{name!r}] must be a NumPyro distribution, or a finite number that fixes it; "
            f"got {value!r}."
        )
    return float(cast(float, value))


def describe(prior: dist.Distribution) -> str:
    """A distribution as one would type it, with an interval where that says more."""
    if is_traced(prior):
        return type(prior).__name__
    if isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        return describe(prior.base_dist)
    values = [getattr(prior, name, None) for name in prior.arg_constraints]
    if hasattr(prior, "base_dist") and "Truncated" in type(prior).__name__:
        return f"{describe(prior.base_dist)} cut at {' and '.join(map(_numbers, values))}"
    text = f"{type(prior).__name__}({', '.join(_numbers(v) for v in values if v is not None)})"
    links: dict[type, np.ufunc] = {dist.LogNormal: np.exp, standardise.SinhNormal: np.sinh}
    if type(prior) in links and prior.shape() == ():
        centre, spread = (float(value) for value in values)  # type: ignore[arg-type]
        low, high = links[type(prior)](centre + np.array([-1.96, 1.96]) * spread)
        text += f", 95% in [{_numbers(low)}, {_numbers(high)}]"
    return text


def _numbers(values: ArrayLike | None) -> str:
    texts = [f"{float(f'{value:.3g}'):g}" for value in np.ravel(np.asarray(values))]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def _unconstrained_moments(name: str, prior: dist.Distribution) -> tuple[float, float]:
    def draw(key: jax.Array) -> jax.Array:
        return biject_to(prior.support).inv(prior.sample(key, (1000,)))

    try:
        draws = np.asarray(jax.jit(draw)(jax.random.key(0)))
    except NotImplementedError:
        raise ValueError(
            f"The prior on {name} is improper. Give a proper one: without it the posterior of a "
            "spatial model is often improper too."
        ) from None
    low, centre, high = np.quantile(np.clip(draws, -700, 700), [0.16, 0.5, 0.84])
    return float(centre), float((high - low) / 2)
