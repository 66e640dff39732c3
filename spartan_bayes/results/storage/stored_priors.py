"""Priors as JSON: the names of listed classes, and numbers, which come back to the bit."""

import inspect
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import transforms, truncated

from spartan_bayes.io.packing import Restored
from spartan_bayes.model.priors.declaration import GivenPrior
from spartan_bayes.model.priors.standardise import SinhNormal

# Numbers or None; or {"class", "arguments"}, {"shape"} for a tuple, or {"each"} for a list.
Encoded: TypeAlias = float | list["Encoded"] | dict[str, Restored] | None
Storable: TypeAlias = (
    dist.Distribution | transforms.Transform | ArrayLike | tuple[int, ...] | list["Storable"] | None
)

CLASSES: dict[str, type[dist.Distribution | transforms.Transform]] = {
    name: kind
    for module in (dist, truncated, transforms)
    for name, kind in vars(module).items()
    if inspect.isclass(kind) and issubclass(kind, dist.Distribution | transforms.Transform)
} | {"SinhNormal": SinhNormal}
_ATTRIBUTES = {"base_distribution": "base_dist"}
_LEFT_OUT = {"validate_args", "domain", "covariance_matrix", "precision_matrix"}


def encode(value: Storable) -> Encoded:
    if isinstance(value, dist.Distribution | transforms.Transform):
        name = type(value).__name__
        if CLASSES.get(name) is not type(value):
            raise TypeError(f"A saved fit cannot hold a {name}.")
        names = list(inspect.signature(type(value).__init__).parameters)[1:]
        names = [each for each in names if each not in {*_LEFT_OUT, "args", "kwargs"}]
        arguments = {each: encode(getattr(value, _ATTRIBUTES.get(each, each))) for each in names}
        return {"class": name, "arguments": arguments}
    if isinstance(value, tuple):
        return {"shape": [int(size) for size in value]}
    if isinstance(value, list):
        return {"each": [encode(each) for each in value]}
    return value if value is None or type(value) is int else np.asarray(value, float).tolist()


def encode_given(prior: GivenPrior) -> Encoded:
    """None for a distribution that cannot be rebuilt from its arguments, such as a user's own."""
    if not isinstance(prior, dist.Distribution):
        return encode(np.asarray(prior, float))
    try:
        encoded = encode(prior)
        probe = prior.sample(jax.random.key(0), (3,))
        is_same = np.allclose(decode(encoded).log_prob(probe), prior.log_prob(probe), rtol=1e-5)
    except (AttributeError, KeyError, TypeError, ValueError, NotImplementedError):
        return None
    return encoded if is_same else None


def decode(encoded: Encoded) -> Restored:
    if isinstance(encoded, dict) and "class" in encoded:
        arguments = {name: decode(value) for name, value in encoded["arguments"].items()}
        return CLASSES[encoded["class"]](**arguments)
    if isinstance(encoded, dict):
        return tuple(encoded["shape"]) if "shape" in encoded else list(map(decode, encoded["each"]))
    return np.array(encoded, float) if isinstance(encoded, list) else encoded


def classes_in(values: Iterable[Encoded]) -> Iterator[str]:
    for value in values:
        if isinstance(value, dict) and "class" in value:
            yield value["class"]
            yield from classes_in(value["arguments"].values())
        elif isinstance(value, dict):
            yield from classes_in(value.get("each", ()))


def stand_in(draws: np.ndarray) -> dist.Distribution:
    """For a prior that was not stored. It builds the same model, whose draws are in hand."""
    low, high = draws.min(axis=0), draws.max(axis=0)
    return dist.Uniform(low, np.nextafter(high, np.inf))
