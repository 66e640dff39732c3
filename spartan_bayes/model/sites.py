"""The sites of a model, as the handlers of a user's NumPyro program see them.

Many values that users know, such as `beta`, follow from a base site of standard numbers. NumPyro
ignores in silence what a handler says of such a value, so the model asks the handlers itself.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpyro
from numpyro import handlers, primitives
from numpyro.primitives import Messenger

from spartan_bayes._checks import listing, warn
from spartan_bayes._types import Array
from spartan_bayes.distributions.non_centered import base_of

RESPONSE = "y"


def is_predicting() -> bool:
    """Whether NumPyro's `Predictive` runs the model, which it masks as a whole."""
    return numpyro.get_mask() is False


def is_pinned(name: str, base: str) -> bool:
    """Whether a handler has a value for `name` and none for its base, so that it needs a site."""
    of_base = [handler for handler, _ in _offers(base)]
    return any(handler not in of_base for handler, _ in _offers(name))


def substituted(values: Mapping[str, Array]) -> dict[str, Array]:
    """The values that `substitute`, or the draws of a `Predictive`, put in place of these."""
    for handler in primitives._PYRO_STACK:
        if isinstance(handler, SiteLog):
            handler.replaceable.update(values)
    return {
        name: jnp.where(True, jnp.asarray(given), values[name])  # `render_model` keeps its edges
        for name in values
        for handler, given in _offers(name)
        if isinstance(handler, handlers.substitute)
    }


def _offers(name: str) -> Iterator[tuple[Messenger, Array]]:
    """The handlers about this call that have a value for a site, from the inside out."""
    probe: dict[str, Any] = {"name": name, "type": "sample", "value": None, "is_observed": True}
    for handler in list(reversed(primitives._PYRO_STACK)):
        if isinstance(handler, handlers.block) and handler.hide_fn(probe):
            return
        if isinstance(handler, handlers.scope):
            handler.process_message(probe)
        if not isinstance(handler, handlers.condition | handlers.substitute | handlers.do):
            continue
        # Other functions than that of Predictive start or constrain a site, and need a real one.
        function = getattr(handler, "substitute_fn", None)
        if function is not None and is_predicting():
            given = function(probe)
        else:
            given = (handler.data or {}).get(probe["name"])
        if given is not None:
            yield handler, given


class SiteLog(Messenger):
    """Notes the sites that are sampled within it, so that all other values can be recorded."""

    def __init__(self) -> None:
        super().__init__()
        self._sampled: list[str] = []
        self.replaceable: set[str] = set()  # the names that have been through `substituted`

    def __enter__(self) -> Self:
        super().__enter__()
        return self

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample":
            self._sampled.append(message["name"])

    def record(self, values: Mapping[str, Array]) -> None:
        """Make deterministic sites of the public values that are no sample sites."""
        derived = [name for name in values if name not in self._sampled and name[0] != "_"]
        for name in derived:
            numpyro.deterministic(name, values[name])
        ignored = [
            name
            for name in derived
            for handler, _ in _offers(name)
            if not (name in self.replaceable and isinstance(handler, handlers.substitute))
        ]
        # A whole draw holds derived values too, and they then agree with the rest.
        named = [name for name in self._sampled if not name.endswith(base_of(""))]
        free = [
            name for name in (named if is_predicting() else self._sampled) if not any(_offers(name))
        ]
        if free and ignored:
            warn(
                f"The value given for {listing(ignored)} has no effect, since that site is "
                f"deterministic. Fix it with priors=, or give one of {listing(free, 12)}."
            )
