"""The sites of a model, as the handlers of a user's NumPyro program see them."""

from collections.abc import Mapping
from typing import Any, Self

import numpyro
from numpyro import handlers, primitives
from numpyro.primitives import Messenger

from spartan_bayes._checks import listing, warn
from spartan_bayes._types import Array

RESPONSE = "y"


def is_conditioned(name: str) -> bool:
    """Whether a `condition` handler around this call has a value for the site."""
    probe: dict[str, Any] = {"name": name, "type": "sample", "cond_indep_stack": []}
    for handler in reversed(primitives._PYRO_STACK):
        if isinstance(handler, handlers.scope):
            handler.process_message(probe)
        elif isinstance(handler, handlers.condition) and probe["name"] in (handler.data or {}):
            return True
    return False


class SiteLog(Messenger):
    """Notes the sites that are sampled within it, so that all other values can be recorded."""

    def __init__(self) -> None:
        super().__init__()
        self.sampled: list[str] = []

    def __enter__(self) -> Self:
        super().__enter__()
        return self

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample":
            self.sampled.append(message["name"])

    def record(self, values: Mapping[str, Array]) -> None:
        """Make deterministic sites of the public values that are no sample sites."""
        derived = [name for name in values if name not in self.sampled and name[0] != "_"]
        for name in derived:
            numpyro.deterministic(name, values[name])
        # A whole draw holds derived values too, and they then agree with the rest.
        free = [name for name in self.sampled if name != RESPONSE and not is_conditioned(name)]
        if free and (ignored := list(filter(is_conditioned, derived))):
            warn(
                f"Conditioning on {listing(ignored)} has no effect, since NumPyro ignores it for "
                "a deterministic site. Fix the value with priors=, or condition on one of "
                f"{listing(free, 12)}."
            )
