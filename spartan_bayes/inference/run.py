"""What a sampler is asked for, and what it returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from spartan_bayes._types import Draws
from spartan_bayes.model.engines.supports import Supports

if TYPE_CHECKING:
    from distributed import Client

NUMPYRO = "numpyro"  # the method of a fit whose draws the user made


@dataclass(frozen=True)
class Run:
    """How much to sample."""

    chains: int
    warmup: int
    draws: int
    seed: int
    progress: bool
    target_accept: float | None  # None leaves it to the sampler
    client: "Client | None" = None


class Sampled(NamedTuple):
    """What a sampler returns. Draws are on the first axis, one chain after another."""

    draws: Draws
    stats: Draws  # ArviZ's sample_stats, such as "diverging"
    facts: dict[str, float]  # such as "k_hat"
    warnings: list[str]
    method: str | None = None  # of the sampler that took over, if the one asked for gave up
    supports: Supports | None = None  # of a nested fit
