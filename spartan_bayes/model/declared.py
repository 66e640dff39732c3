"""What a part of a model declares. The model collects these, and no part writes into it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from spartan_bayes.model.priors.declaration import Priors, PriorSource

T = TypeVar("T")


@dataclass(frozen=True)
class Declared:
    """Of a term, a likelihood or a space.

    Attributes:
        columns: The columns of the table that it reads, as the user spelt them.
        amounts: Those among them that it takes for numbers, in which -999 would do harm.
        shown: Its parameters, in the order in which users read them.
        unlisted: Its parameters that mean nothing one by one, which summaries omit.
        dims: The dimensions of each variable that is not a scalar, and `coords` their labels.
        facts: Lines for the fit's header.
        notices: What to warn the user of when fitting.
        has_many_parameters: Whether it has too many for a sampler without gradients.
    """

    priors: Priors
    columns: Sequence[Hashable] = ()
    amounts: Sequence[Hashable] = ()
    shown: Sequence[str] = ()
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, np.ndarray | Sequence[Hashable]] = field(default_factory=dict)
    facts: Mapping[str, str] = field(default_factory=dict)
    notices: Sequence[str] = ()
    unlisted: Sequence[str] = ()
    has_many_parameters: bool = False

    @classmethod
    def joined(cls, source: PriorSource, parts: Sequence["Declared"]) -> "Declared":
        return cls(
            Priors.joined(source, [part.priors for part in parts]),
            _distinct(part.columns for part in parts),
            _distinct(part.amounts for part in parts),
            _distinct(part.shown for part in parts),
            {name: dims for part in parts for name, dims in part.dims.items()},
            {dim: labels for part in parts for dim, labels in part.coords.items()},
            {name: fact for part in parts for name, fact in part.facts.items()},
            _distinct(part.notices for part in parts),
            _distinct(part.unlisted for part in parts),
            any(part.has_many_parameters for part in parts),
        )


def _distinct(lists: Iterable[Sequence[T]]) -> list[T]:
    return list(dict.fromkeys(item for each in lists for item in each))
