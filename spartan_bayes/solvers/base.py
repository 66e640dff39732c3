"""What a model needs of the algebra, on points, graphs and lattices alike.

A solver is built from some components and the loadings of the fitted rows. K is the covariance of
their sum at those rows, plus diag(noise_var). `priors` and `targets` have one entry a component,
in that order. Targets load only on levels and nodes that the component has; their weights may be
zero, which leaves that component out of a prediction.
"""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._types import Array
from spartan_bayes.solvers.components import Loading, Prior
from spartan_bayes.solvers.points import Kriged

Priors: TypeAlias = Sequence[Prior]


class Problem(NamedTuple):
    """The concrete parameters of one draw."""

    priors: Priors
    noise_var: np.ndarray  # (rows,)


# From a problem, the data less their trend, and a generator, to one joint draw at the targets.
JointSampler: TypeAlias = Callable[[Problem, np.ndarray, np.random.Generator], np.ndarray]


class Abridged(NamedTuple):
    """The density of some of the rows, given others.

    Attributes:
        gram: As `Solver.gram`, with the noise and the columns at `rows` alone.
        rows: Those that it reads.
        is_counted: Which of those it is the density of.
        takes_batches: Whether under `vmap` it shares a batch among the cores.
        caveat: For the fit's header, where it is not the solver's own likelihood.
        review: In place of `Solver.review`, where that would judge another likelihood.
    """

    gram: Callable[[Priors, Array, Array], tuple[jax.Array, jax.Array]]
    rows: np.ndarray
    is_counted: np.ndarray
    takes_batches: bool
    caveat: str | None
    review: Callable[[Sequence[Problem], Sequence[np.ndarray]], "Review"] | None = None


SITE_STEPS = 250, 4000, 20_000  # of `Effort.at`, for sites


@dataclass(frozen=True)
class Effort:
    """How much work suits a solver's cost. The more data, the fewer draws a map needs.

    Attributes:
        is_cheap: Whether many thousands of evaluations take only seconds.
        importance_ess: The effective sample size at which importance sampling stops.
        mixture_size: How many draws a prediction uses.
        most_loo_draws: How many leave-one-out uses at most.
        fills_all_cores: Whether one evaluation does, so that two at once only take more memory.
    """

    is_cheap: bool = True
    importance_ess: int = 1000
    mixture_size: int = 100
    most_loo_draws: int = 1_000_000
    fills_all_cores: bool = False

    @classmethod
    def at(cls, size: float, steps: tuple[float, float, float], least_mixture: int) -> "Effort":
        """It falls smoothly, so that no problem costs much more than a larger one.

        `steps` are the sizes at which a problem stops being small, and starts and ends becoming
        large.
        """
        small, middle, large = steps
        ess = _between(size, [small, large], [1500, 530])
        mixture = _between(size, [small, 1.6 * small, middle, large], [100, 40, 40, least_mixture])
        return cls(size <= small, 1000 if size <= small else ess, mixture)


def _between(size: float, sizes: Sequence[float], values: Sequence[float]) -> int:
    """Powers of the size that join the values."""
    return round(np.exp(np.interp(np.log(max(size, 1)), np.log(sizes), np.log(values))))


@dataclass(frozen=True)
class Review:
    """How good a solver's approximations are at some draws.

    Attributes:
        table_shift: How far the error of the kernel tables may move the log likelihood.
        facts: Lines for the fit's header.
    """

    table_shift: float = 0.0
    facts: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()


class Solver(abc.ABC):
    """Conditions components on Gaussian observations that have a variance each.

    It is safe to call from several threads, and needs float64.

    Attributes:
        name: For the fit's header.
        neighbors: How many the approximation takes; None if the solver is exact.
    """

    name: str
    effort: Effort
    neighbors: int | None = None

    def sketch(self) -> "Solver | None":
        """One whose `gram` estimates this one's for far less work, if there is one."""
        return None

    def abridged(self) -> Abridged | None:
        """A likelihood of which a sampler can afford thousands of gradients, if `gram` is not."""
        return None

    @abc.abstractmethod
    def gram(self, priors: Priors, noise_var: Array, columns: Array) -> tuple[jax.Array, jax.Array]:
        """log det K and columns' K^-1 columns, traceable and differentiable in all arguments.

        Where K cannot be factorised, or a kernel is impermissible, the first is +inf.
        """

    @abc.abstractmethod
    def precision_terms(
        self, priors: Priors, noise_var: Array, columns: Array
    ) -> tuple[jax.Array, jax.Array]:
        """K^-1 columns and the diagonal of K^-1, traceable: all that leave-one-out needs."""

    @abc.abstractmethod
    def prior_draw(self, priors: Priors, key: jax.Array) -> jax.Array:
        """A new sum of the components at the fitted rows, without noise. It is traceable."""

    @abc.abstractmethod
    def krige(
        self, problems: Sequence[Problem], columns: np.ndarray, targets: Sequence[Loading]
    ) -> tuple[np.ndarray, Iterator[Kriged]]:
        """For each problem, columns' K^-1 columns, and their simple kriging without the noise."""

    @abc.abstractmethod
    def sampler(self, targets: Sequence[Loading]) -> JointSampler:
        """Prepare joint draws of the sum of the components at the targets, given the data."""

    def draw_levels(
        self, problem: Problem, residuals: np.ndarray, rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        """For each column of `residuals`, one posterior draw of every `Levels` component.

        The result maps a component's position to an array of shape (columns, count, width).
        """
        return {}

    def review(self, problems: Sequence[Problem], residuals: Sequence[np.ndarray]) -> Review:
        """`residuals` holds the data less their trend, for each problem."""
        return Review()


def unless_failed(log_det: jax.Array, result: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log determinant and the result, or +inf and zeros where a factorisation failed."""
    is_valid = jnp.isfinite(log_det)
    return jnp.where(is_valid, log_det, jnp.inf), jnp.where(is_valid, result, 0.0)
