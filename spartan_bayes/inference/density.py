"""A model's posterior as a function of one unconstrained vector."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import stop_if_cancelled
from spartan_bayes.inference.target import NO_GRADIENT, Point, Target
from spartan_bayes.model.handler_lock import HANDLER_LOCK
from spartan_bayes.model.model import Model

A = TypeVar("A")
B = TypeVar("B")

_SMALL = 40  # the most entries of a sample site that is recorded


class _Unpack(Messenger):
    """Feeds consecutive pieces of a vector to the sample sites, and adds up their log density."""

    def __init__(self, z: jax.Array | None) -> None:
        super().__init__()
        self.z, self.size = z, 0
        self.log_density: Any = 0.0
        self.values: dict[str, Any] = {}

    def process_message(self, message: dict[str, Any]) -> None:
        message["stop"] = True  # or a handler outside, such as SVI's, would count the prior again
        if message["type"] == "deterministic":
            self.values[message["name"]] = jnp.asarray(message["value"], float)
        if message["type"] != "sample":
            return
        prior, hints = message["fn"], message["infer"]
        # Validation would compare each value with its support, eagerly and to no purpose.
        prior = copy.copy(prior)
        prior._validate_args = False
        support = hints.get("support", prior.support)
        transform = biject_to(support)
        shape = transform.inverse_shape(prior.shape())
        start, self.size = self.size, self.size + math.prod(shape)
        piece = jnp.zeros(shape) if self.z is None else self.z[start : self.size].reshape(shape)
        if piece.size <= _SMALL:
            self.values[message["name"]] = piece
        if "near" in hints and support in (constraints.real, constraints.real_vector):
            piece = hints["near"][0] + hints["near"][1] @ piece
        message["value"] = transform(piece)
        self.log_density += transform.log_abs_det_jacobian(piece, message["value"]).sum()
        self.log_density += prior.log_prob(message["value"]).sum()


class Density(Target):
    """Compiled once, and safe to call from several threads. Needs float64 enabled.

    Attributes:
        cluster: Where `map` runs; None for threads.
    """

    cluster: Any = None

    def __init__(self, model: Model) -> None:
        self.model = model
        self.is_multimodal, self.default_draws = model.is_multimodal, model.default_draws
        self.importance_ess = model.importance_ess
        self.response: Any = model.design.response
        unpack = _Unpack(None)
        with HANDLER_LOCK, unpack:
            jax.eval_shape(lambda: (self.sample_prior(), None)[1])
        self.size = unpack.size
        self.compiled_value = quick_jit(self.potential)
        self._compiled_gradient = quick_jit(jax.value_and_grad(self.potential, has_aux=True))

    def sample_prior(self) -> Any:
        return self.model.parameters()

    def with_response(self, response: Any) -> Self:
        """The posterior for other data at the same places, with nothing to compile."""
        other = copy.copy(self)
        other.response = response
        return other

    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        stop_if_cancelled()
        if gradient:
            (potential, values), slope = self._compiled_gradient(z, self.response)
            slope = np.asarray(slope)
            potential = float(potential) if np.isfinite(slope).all() else np.inf
        else:
            (potential, values), slope = self.compiled_value(z, self.response), NO_GRADIENT
        return Point(z, float(potential), slope, values)

    def map(self, function: Callable[[Any, A], B], items: Sequence[A], bar: Any = None) -> list[B]:
        if self.cluster is None:
            return super().map(function, items, bar)
        remote = functools.partial(_on_worker, type(self), self.response, function)
        return self.cluster.map(remote, items, bar)

    def potential(self, z: jax.Array, response: Any) -> tuple[jax.Array, Any]:
        log_prior, values, likelihood = self.unpack(
            z, lambda: self.model.log_likelihood(self.sample_prior(), response)
        )
        potential = -(log_prior + likelihood)
        return jnp.where(jnp.isfinite(potential), potential, jnp.inf), values

    @staticmethod
    def unpack(z: jax.Array, program: Callable[[], B]) -> tuple[Any, dict[str, Any], B]:
        """Run a NumPyro program at z: its log prior, its recorded values and its result."""
        unpack = _Unpack(z)
        with HANDLER_LOCK, unpack:
            result = program()
        return unpack.log_density, unpack.values, result


def _on_worker(kind: Any, response: Any, function: Any, worker: Any, item: Any) -> Any:
    # NumPy arrays, since a JAX one would be read back in float32.
    return jax.device_get(function(worker.built(kind).with_response(response), item))
