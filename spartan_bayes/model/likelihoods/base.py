"""What every likelihood offers. `eta` is the linear predictor."""

import abc
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes._types import Array, Draws, Real, Values
from spartan_bayes.io.columns import as_numbers, find_column, matching_names
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.formula.response import Transform
from spartan_bayes.model.likelihoods.tilted import Tilted, about_the_peak
from spartan_bayes.model.priors.declaration import PriorSource

STATISTICS = ("mean", "sd", "median", "lower", "upper")


@dataclass(frozen=True)
class Request:
    """The options of `Fit.predict`."""

    noise: bool = True
    prob: float = 0.95
    original_scale: bool = False
    exceed: np.ndarray | None = None  # thresholds, (t,)


class StandIns(NamedTuple):
    """The response, and for each row a Gaussian observation of eta that stands in for it."""

    y: Array
    value: Array
    variance: Array  # less the likelihood's `extra_variance`


@dataclass(frozen=True)
class Response:
    """What a likelihood reads from the table.

    Attributes:
        size_column: The value of its `size_option`.
        sizes: Of the fitted rows.
        working: The response on the scale of eta, less any offset, for centring default priors.
        scale: The size of its variation, for the default prior of the coefficients.
    """

    design: Design
    size_column: Hashable | None
    sizes: np.ndarray
    working: np.ndarray
    scale: float
    notices: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Likelihood(abc.ABC):
    """How a response scatters about eta, given each row's size: its exposure, trials or error.

    Arrays of eta have the rows on their last axis, and `values` broadcast against them.

    Attributes:
        size_option: The option of `sb.fit` that names the column of sizes.
        is_gaussian: Whether the stand-ins are the likelihood itself.
        is_discrete: Whether it gives probabilities, and not densities.
        has_dispersion: Whether a parameter lets each row scatter by itself.
        spread: The size of variation in eta that default priors expect.
    """

    size_option: ClassVar[str]
    is_gaussian: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False

    response: Response
    declared: Declared
    spread: float

    @classmethod
    @abc.abstractmethod
    def read(
        cls,
        formula: str,
        table: pd.DataFrame,
        size_column: Hashable | None,
        calls: Mapping[str, bool],
    ) -> Response:
        """Choose the rows to fit, and refuse values that cannot be. `calls` is for `Design`."""

    @classmethod
    @abc.abstractmethod
    def build(cls, response: Response, source: PriorSource, residual_sd: float) -> Self:
        """`residual_sd` is that of the working response about its least-squares trend."""

    def sample(self) -> dict[str, Array]:
        """Draw the parameters inside a NumPyro model."""
        return {name: self.declared.priors.sample(name) for name in self.declared.shown}

    @abc.abstractmethod
    def log_kernel(self, y: Array, eta: Array, values: Values) -> Array:
        """The log density at the fitted rows, less `log_constant`. It is traceable."""

    @abc.abstractmethod
    def distribution(self, eta: Array, values: Values) -> dist.Distribution:
        """The law of the fitted rows, for NumPyro."""

    @abc.abstractmethod
    def log_constant(self, y: np.ndarray) -> Real: ...

    @abc.abstractmethod
    def slopes(self, y: np.ndarray, eta: np.ndarray, values: Values) -> tuple[Array, Array]:
        """The log density's derivative in eta, and minus its second derivative."""

    @abc.abstractmethod
    def first_stand_ins(self, y: np.ndarray) -> StandIns:
        """From each row alone."""

    @property
    def trials(self) -> float:
        """How many outcomes of yes or no the data amount to, if they are no more than that."""
        return np.inf

    def extra_variance(self, values: Values) -> Real:
        """What the parameters add to the variance of every stand-in."""
        return 0.0

    def tilted(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, draw: Values) -> Tilted:
        """What each fitted row's response makes of a Gaussian eta."""
        found = about_the_peak(
            lambda eta: self.log_kernel(y, eta, draw),
            lambda eta: self.slopes(y, eta, draw),
            mean,
            variance,
        )
        return found._replace(log_mass=found.log_mass + self.log_constant(y))

    def log_marginal(self, mean: np.ndarray, variance: np.ndarray, draw: Values) -> np.ndarray:
        """log p(y) at the fitted rows, for a Gaussian eta."""
        return self.tilted(self.response.design.response, mean, variance, draw).log_mass

    @abc.abstractmethod
    def sizes_at(self, table: pd.DataFrame) -> np.ndarray:
        """For targets, which may lack the column."""

    def target_notices(self, table: pd.DataFrame) -> Iterator[str]:
        """What the targets lack for a new observation."""
        yield from ()

    @abc.abstractmethod
    def request_notices(self, request: Request) -> Iterator[str]:
        """Where the scale of a result or a threshold may not be the one that was meant."""

    @property
    def statistics(self) -> tuple[str, ...]:
        """The names that `summarise` gives, but for "exceedance"."""
        return STATISTICS

    @abc.abstractmethod
    def summarise(
        self,
        mean: np.ndarray,
        variance: np.ndarray,
        sizes: np.ndarray,
        draws: Draws,
        request: Request,
    ) -> dict[str, np.ndarray]:
        """From one Gaussian eta for each draw and target. "exceedance" has a column a threshold."""

    @abc.abstractmethod
    def observe(
        self, eta: np.ndarray, sizes: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw new responses."""

    def expected(
        self, mean: np.ndarray, variance: np.ndarray, sizes: np.ndarray, values: Values
    ) -> np.ndarray:
        """The mean response, for a Gaussian eta."""
        return mean

    def surface(self, eta: np.ndarray, values: Values) -> np.ndarray:
        """What a map without noise shows."""
        return eta

    def means_without_and_with_noise(
        self, eta: np.ndarray, sizes: np.ndarray, values: Values, request: Request
    ) -> tuple[float, float]:
        """Totals over a map. Noise averages out, but through a curve it moves the mean."""
        return 0.0, 0.0

    def findings(self, draws: Draws) -> dict[str, str]:
        """As for a term."""
        return {}

    @property
    def surface_label(self) -> str:
        return self.response.design.label

    @property
    def eta_label(self) -> str:
        """The scale on which the terms add up."""
        return self.response.design.label

    def transform_to_undo(self, request: Request) -> Transform | None:
        return None

    def scale_of_predictor(self, request: Request) -> tuple[Transform | None, str]:
        """For a map of eta alone: what `original_scale` undoes, and the result's label."""
        transform = self.transform_to_undo(request)
        return transform, self.response.design.label if transform is None else transform.original

    def by_row(self, draws: Draws) -> Draws:
        """The likelihood's own parameters, shaped to broadcast against (draws, rows)."""
        return {name: draws[name][:, None] for name in self.declared.shown}

    def column_in(self, table: pd.DataFrame) -> Hashable | None:
        """The column of sizes, if the fit has one and so has this table."""
        column = self.response.size_column
        return column if column is not None and matching_names(table.columns, column) else None


def read_sizes(table: pd.DataFrame, column: Hashable, option: str) -> np.ndarray:
    """NaN where one is missing."""
    if np.ndim(np.asarray(column, object)):
        raise ValueError(f"{option} must be the name of a column. Add the values to the data.")
    return as_numbers(table[find_column(table, column, option)], option)


def refuse_rows(
    is_bad: np.ndarray, fault: str, values: np.ndarray, remedy: str = "Correct those rows."
) -> None:
    if (rows := np.flatnonzero(is_bad)).size:
        raise ValueError(f"{fault} in row {listing(rows)} (first {values[rows[0]]:g}). {remedy}")


def size_columns(response: Response) -> list[Hashable]:
    return [] if response.size_column is None else [response.size_column]
