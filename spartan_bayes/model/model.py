"""What the samplers and a `Fit` need of any model."""

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._types import Draws, Values
from spartan_bayes.model.draws import count_draws
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.priors.declaration import Priors, PriorSource
from spartan_bayes.model.terms.coefficients import Coefficients


class Targets(NamedTuple):
    """The places at which to predict, less those with a missing covariate."""

    table: pd.DataFrame
    terms: np.ndarray  # the formula's right side there
    rows: np.ndarray  # their positions among all the places asked for


@dataclass(frozen=True)
class Request:
    """The options of `Fit.predict`."""

    noise: bool = True
    prob: float = 0.95
    original_scale: bool = False
    exceed: np.ndarray | None = None  # thresholds, (t,)


class Predictive(NamedTuple):
    """The linear predictor at some targets: one Gaussian for each draw and target."""

    rows: np.ndarray
    mean: np.ndarray  # (draws, targets)
    variance: np.ndarray


class Model(abc.ABC):
    """Priors, a likelihood and predictions. Building one validates, and compiles nothing large.

    Attributes:
        field: A `PointField` or a `NodeField`.
        notices: What to warn the user of when fitting.
        facts: Lines for the fit's header, such as {"solver": "exact"}.
        dims: The dimensions of each variable that is not a scalar, and `coords` their labels.
        order: Variables to show first, in this order.
        latent: Variables with one entry a site or area, which summaries leave out.
        is_multimodal: Whether chains should start from the prior instead of near one mode.
        default_draws: For each chain.
        importance_ess: The effective sample size at which `laplace` stops, by default.
        mixture_size: How many draws a prediction uses by default, whatever its targets.
    """

    design: Design
    coefficients: Coefficients
    field: Any
    latent: tuple[str, ...] = ()
    is_multimodal = False
    default_warmup = 50
    default_draws = 400
    importance_ess = 1000
    mixture_size = 100

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.spec = inputs, inputs.spec
        self.priors = Priors(PriorSource(inputs.priors))
        self.notices: list[str] = []
        self.facts: dict[str, str] = {}
        self.dims: dict[str, tuple[str, ...]] = {"beta": ("term",)}
        self.coords: dict[str, Any] = {}
        self.order: list[str] = []

    @abc.abstractmethod
    def hyperparameters(self) -> dict[str, Any]:
        """A NumPyro model of the prior of all but the coefficients and the field's values."""

    @abc.abstractmethod
    def parameters(self) -> Any:
        """A NumPyro model of all that is sampled. Its result is passed to `log_likelihood`.

        Deterministic sites become the posterior, but for those whose names start with "_",
        which only `complete` sees. Sample sites should be of order one a posteriori.
        """

    @abc.abstractmethod
    def log_likelihood(self, parameters: Any, response: Any) -> jax.Array:
        """log p(response | parameters). It may record deterministic sites too.

        The response is an argument so that calibration can fit many with one compilation.
        """

    @abc.abstractmethod
    def choose_method(self, method: str) -> str:
        """Resolve "auto", and refuse a method that cannot serve this model."""

    @abc.abstractmethod
    def cavity(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of each fitted row's linear predictor, given the other rows."""

    @abc.abstractmethod
    def pointwise(self, draw: Values) -> np.ndarray:
        """log p(y_i | the other rows, draw) for each fitted row."""

    @abc.abstractmethod
    def predictive(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        """In chunks of bounded memory."""

    @abc.abstractmethod
    def summarise(
        self, targets: Targets, draws: Draws, request: Request
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Yield positions in `targets` and statistics there, in chunks of bounded memory.

        "exceedance" has one column for each threshold; the others are vectors.
        """

    @abc.abstractmethod
    def surface_sampler(self, targets: Targets) -> Callable[..., np.ndarray]:
        """A function from (draw, rng) to one joint draw of the linear predictor at the targets."""

    @abc.abstractmethod
    def prior_field(self, values: Values, key: jax.Array) -> jax.Array:
        """A new field at the fitted rows, which owes nothing to the data."""

    @abc.abstractmethod
    def observe(self, eta: np.ndarray, table: pd.DataFrame, draws: Draws, rng: Any) -> np.ndarray:
        """Draw responses for linear predictors of shape (draws, rows of the table)."""

    def expected(self, eta: np.ndarray, variance: Any, table: pd.DataFrame) -> np.ndarray:
        """The mean response, for Gaussian linear predictors."""
        return eta

    def check_run(self, chains: int, draws: int) -> None:  # noqa: B027
        """Refuse a run that would not fit in memory."""

    def check_targets(self, table: pd.DataFrame) -> None:  # noqa: B027
        """Warn of anything that the targets lack, covariates aside."""

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Add what was integrated out during sampling."""
        return draws

    def review(self, draws: Draws) -> "list[str] | Inputs":
        """Warnings about the model's approximations at these draws, or better inputs to refit."""
        return []

    @property
    def loo_size(self) -> int:
        """How many draws leave-one-out uses at most."""
        return max(50, 10_000_000 // len(self.design.rows))

    @property
    def fitted_table(self) -> pd.DataFrame:
        return self.inputs.source.table.iloc[self.design.rows]

    @staticmethod
    def trend_at(terms: np.ndarray, draw: Values) -> np.ndarray:
        return terms @ draw.get("beta", np.zeros(0))


def as_dataset(draws: Draws, chains: int, model: Model) -> xr.Dataset:
    variables = {
        name: (
            ("chain", "draw", *model.dims.get(name, ())),
            values.reshape(chains, len(values) // chains, *values.shape[1:]),
        )
        for name, values in draws.items()
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: labels for dim, labels in model.coords.items() if dim in used}
    counts = {"chain": np.arange(chains), "draw": np.arange(count_draws(draws) // chains)}
    return xr.Dataset(variables, counts | coords)
