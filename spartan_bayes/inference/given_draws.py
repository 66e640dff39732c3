"""Draws that NumPyro made: reading them, and running a model at each."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.infer import MCMC, init_to_feasible
from numpyro.primitives import Messenger

from spartan_bayes._checks import listing
from spartan_bayes._numerics import quick_jit
from spartan_bayes._types import Array, Draws
from spartan_bayes.model.handler_lock import HANDLER_LOCK
from spartan_bayes.model.priors.declaration import standard_of
from spartan_bayes.model.priors.parameter_sites import Standardised
from spartan_bayes.space.sites import as_floats

NumPyroDraws: TypeAlias = MCMC | Mapping[str, ArrayLike]
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]
# A NumPyro program that returns the values to keep.
Recording: TypeAlias = Callable[[], dict[str, Array]]

LOG_DENSITY = "_lp"
# NumPyro's names, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
}


class Given(NamedTuple):
    """What a user handed over.

    Attributes:
        sites: With whatever leading axes they came.
        conditioned: The values that `condition` handlers about the sampled model fix.
        program: The model that was sampled, within those handlers, if it is known.
    """

    sites: dict[str, np.ndarray]
    stats: Draws = {}  # noqa: RUF012
    warmup: int = 0
    conditioned: Mapping[str, np.ndarray] = {}
    program: object = None

    @classmethod
    def of(cls, draws: NumPyroDraws) -> "Given":
        if isinstance(draws, Mapping):
            return cls(_in_numpy(draws))
        if not isinstance(draws, MCMC):
            raise ValueError(
                "draws must be a NumPyro MCMC that has run, or a dict from sites to their draws, "
                "such as guide.sample_posterior(key, params, sample_shape=(1000,)); got a "
                f"{type(draws).__name__}."
            )
        if draws.last_state is None:
            raise ValueError("This MCMC has no draws yet. Call mcmc.run(key) first.")
        fields, program = draws.get_extra_fields(), getattr(draws.sampler, "model", None)
        stats = {
            ours: np.asarray(fields[own]) for own, ours in _STATISTICS.items() if own in fields
        }
        conditioned: dict[str, np.ndarray] = {}
        while isinstance(program, Messenger):
            if isinstance(program, handlers.condition):
                conditioned = _in_numpy(program.data or {}) | conditioned
            program = program.fn
        sites = _in_numpy(draws.get_samples(group_by_chain=True))
        return cls(sites, stats, draws.num_warmup, conditioned, program)


def _in_numpy(draws: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """A guide's own sites, such as `_auto_latent`, are left out."""
    return {
        name: as_floats(values, f"The site {name!r}")
        for name, values in draws.items()
        if not str(name).startswith("_")
    }


def site_shapes(program: Recording, fixed: Mapping[str, np.ndarray]) -> tuple[Shapes, Shapes]:
    """Of the latent sites, and of the deterministic ones."""
    found: dict[str, dict[str, tuple[int, ...]]] = {"sample": {}, "deterministic": {}}

    def note() -> None:
        at_zero = handlers.substitute(handlers.seed(program, 0), substitute_fn=init_to_feasible)
        for name, site in _trace(at_zero, fixed)[0].items():
            if site["type"] in found and not site.get("is_observed"):
                found[site["type"]][name] = np.shape(site["value"])

    jax.eval_shape(note)
    return found["sample"], found["deterministic"]


def leading_shape(sites: Mapping[str, np.ndarray], shapes: Shapes) -> tuple[int, int]:
    """Chains and draws. A site may also have one value for them all."""
    leading = {}
    for name, shape in shapes.items():
        split = sites[name].ndim - len(shape)
        if not 0 <= split <= 2 or sites[name].shape[split:] != shape:
            raise ValueError(
                f"The draws of the site {name!r} have shape {sites[name].shape}, but in this model "
                f"one draw has shape {shape}. They come from another model, or from other data."
            )
        leading[name] = sites[name].shape[:split]
    if len(kinds := set(leading.values()) - {()}) > 1:
        each = [f"{next(n for n in leading if leading[n] == kind)} has {kind}" for kind in kinds]
        raise ValueError(
            f"The sites have different numbers of draws: {listing(sorted(each))}. Give them all "
            "from one run."
        )
    chains, count = (1, 1, *next(iter(kinds), ()))[-2:]
    if chains * count == 0:
        raise ValueError("The dict holds no draws.")
    return chains, count


def flattened(sites: Mapping[str, np.ndarray], shapes: Shapes, leading: tuple[int, int]) -> Draws:
    flat = {
        name: np.broadcast_to(sites[name], leading + shape).reshape(math.prod(leading), *shape)
        for name, shape in shapes.items()
    }
    for name, values in flat.items():
        if (bad := np.unique(np.nonzero(~np.isfinite(values))[0])).size:
            raise ValueError(
                f"The site {name!r} is missing or infinite in draw {listing(bad)}, so the sampler "
                "or the optimiser failed. For SVI, lower the step size."
            )
    return flat


def replay(program: Recording, fixed: Mapping[str, np.ndarray], draws: Draws, count: int) -> Draws:
    """What the program returns at each draw, with the log density and each standard value."""

    def at(draw: Draws, _: jax.Array) -> dict[str, Array]:
        trace, values = _trace(handlers.substitute(program, draw), fixed)
        sites = [site for site in trace.values() if site["type"] == "sample"]
        total = sum((site["fn"].log_prob(site["value"]).sum() for site in sites), jnp.zeros(()))
        return values | dict(_standard_values(trace)) | {LOG_DENSITY: total}

    each = quick_jit(lambda *inputs: jax.lax.map(lambda own: at(*own), inputs))
    return jax.device_get(each(draws, np.arange(count)))


def _standard_values(trace: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
    for name, site in trace.items():
        if site["type"] == "sample" and not site["is_observed"] and not np.shape(site["value"]):
            prior, value = site["fn"], site["value"]
            is_standard = not isinstance(prior, Standardised)  # a base site
            yield standard_of(name), value if is_standard else prior.to_standard(value)


def _trace(
    program: Recording, fixed: Mapping[str, np.ndarray]
) -> tuple[Mapping[str, Any], dict[str, Array]]:
    with HANDLER_LOCK, handlers.block(), handlers.trace() as trace, handlers.condition(data=fixed):
        values = program()
    return trace, values
