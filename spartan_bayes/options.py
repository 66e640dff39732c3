"""The options that define a model. `sb.fit`, saved fits and the command line all read this table.

It imports nothing heavy, so that the command line's help stays quick.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Annotated, NamedTuple, TypeAlias, get_type_hints

Column: TypeAlias = Hashable | None
SdDrivers: TypeAlias = bool | tuple[str, ...] | None  # the place alone, or also these covariates
_FAMILIES = (
    "gaussian, student-t, gamma, beta, tweedie, poisson, negative-binomial, binomial or bernoulli."
)


@dataclass(frozen=True)
class Spec:
    """In plain values that JSON can hold. Those with a help text are keywords and flags."""

    formula: str
    fields: tuple[str, ...]
    family: Annotated[str, _FAMILIES] = "gaussian"
    id: Annotated[Column, "The column that names each row's area."] = None
    exposure: Annotated[Column, "The column of expected counts."] = None
    trials: Annotated[Column, "The column of binomial trials."] = None
    error: Annotated[Column, "The column of each value's known measurement sd."] = None
    censored: Annotated[Column, "The column that says left, right or none for each value."] = None
    time: Annotated[Column, "The column of dates or numbers, for a field that changes."] = None
    dynamics: Annotated[str, "How it changes: ar1, rw, iid or relaxation."] = "ar1"
    lasting: Annotated[bool, "With a time, add a field that does not change."] = True
    time_start: Annotated[str, "For ar1: stationary, or innovation."] = "stationary"
    lonlat: Annotated[bool, "The coordinates are degrees."] = False
    flexible: Annotated[bool, "Let the field, the skew and the spread adapt to the data."] = False
    anisotropy: Annotated[bool, "Infer a direction of longer correlation."] = False
    warp: Annotated[bool | None, "Infer a monotone transform of the response."] = None
    varying_sd: Annotated[SdDrivers, "Let the sd change smoothly over the region."] = None
    solver: Annotated[str, "auto, exact or vecchia."] = "auto"
    neighbors: Annotated[int, "For the Vecchia approximation."] = 20
    resolution: int | None = None  # of the kernel tables; None lets the priors decide
    map_draws: int = 100  # in a prediction from a sampled field at points
    nested: bool | None = False  # whether the effects get the Laplace approximation; None by size
    more_formulas: tuple[str, ...] = ()  # of further responses

    @property
    def formulas(self) -> tuple[str, ...]:
        return self.formula, *self.more_formulas

    @property
    def description(self) -> str:
        return "; ".join(self.formulas)


class Option(NamedTuple):
    type: object
    default: Hashable
    help: str


OPTIONS = {
    name: Option(hint.__origin__, getattr(Spec, name), *hint.__metadata__)
    for name, hint in get_type_hints(Spec, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}
