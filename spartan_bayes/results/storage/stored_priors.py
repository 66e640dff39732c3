"""A user's priors as JSON: the names of NumPyro's own classes, and numbers."""

import inspect
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms, truncated

_CLASSES: dict[str, Any] = {
    name: kind
    for module in (dist, truncated, transforms)
    for name, kind in vars(module).items()
    if inspect.isclass(kind) and issubclass(kind, dist.Distribution | transforms.Transform)
}
_ATTRIBUTES = {"base_distribution": "base_dist"}
_LEFT_OUT = {"validate_args", "domain", "covariance_matrix", "precision_matrix"}


def encode(prior: Any) -> Any:
    """None for a distribution that cannot be rebuilt from its arguments, such as a user's own."""
    if not isinstance(prior, dist.Distribution):
        return np.asarray(prior, float).tolist()
    try:
        encoded = _encode(prior)
        probe = prior.sample(jax.random.key(0), (3,))
        is_same = np.allclose(decode(encoded).log_prob(probe), prior.log_prob(probe), rtol=1e-5)
    except (AttributeError, KeyError, TypeError, ValueError, NotImplementedError):
        return None
    return encoded if is_same else None


def decode(encoded: Any) -> Any:
    if isinstance(encoded, dict) and "class" in encoded:
        arguments = {name: decode(value) for name, value in encoded["arguments"].items()}
        return _CLASSES[encoded["class"]](**arguments)
    if isinstance(encoded, dict):
        return tuple(encoded["shape"]) if "shape" in encoded else list(map(decode, encoded["each"]))
    return np.array(encoded, float) if isinstance(encoded, list) else encoded


def stand_in(draws: np.ndarray) -> dist.Distribution:
    """For a prior that was not stored. It builds the same model, whose draws are in hand."""
    low, high = draws.min(axis=0), draws.max(axis=0)
    return dist.Uniform(low, np.nextafter(high, np.inf))


def _encode(value: Any) -> Any:
    if isinstance(value, dist.Distribution | transforms.Transform):
        name = type(value).__name__
        if _CLASSES[name] is not type(value):
            raise TypeError(name)
        names = list(inspect.signature(type(value).__init__).parameters)[1:]
        names = [each for each in names if each not in {*_LEFT_OUT, "args", "kwargs"}]
        arguments = {each: _encode(_argument(value, each)) for each in names}
        return {"class": name, "arguments": arguments}
    if isinstance(value, tuple):
        return {"shape": [int(size) for size in value]}
    if isinstance(value, list):
        return {"each": [_encode(each) for each in value]}
    return value if value is None or type(value) is int else np.asarray(value, float).tolist()


def _argument(owner: Any, name: str) -> Any:
    return getattr(owner, _ATTRIBUTES.get(name, name))
