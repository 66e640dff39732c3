"""Spectral turning bands (Emery and Lantuéjoul 2008)."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from spartan_bayes._checks import check_choice, check_count
from spartan_bayes._numerics import in_float64, is_traced
from spartan_bayes._types import Seed
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.batches import refuse_batch
from spartan_bayes.kernels.intrinsic import WINDOWS, DeWijs, Power
from spartan_bayes.simulation import berry_esseen
from spartan_bayes.simulation.lines import Law, draw_directions, law_of
from spartan_bayes.simulation.waves import Waves
from spartan_bayes.space.grid import Grid, Places
from spartan_bayes.space.sites import as_sites
from spartan_bayes.special.bessel_j import omega_numpy

DEFAULT_LINES = 10_000


class _Term(NamedTuple):
    """What a draw needs of one term of the kernel, worked out once for all draws."""

    law: Law
    dim: int
    order: int
    windows: list[tuple[str, float]]
    stretch: np.ndarray | None


class TurningBands:
    """One realisation, as a function: call it at any points, now or later.

    It is a sum of `lines` plane waves. Its covariance is exact for any number of them, and it
    becomes Gaussian as they grow. An intrinsic field is pinned to zero at the origin, together
    with its derivatives up to its order, so keep the origin near the points.

    Args:
        kernel: Any kernel with values at points, or a sum of them.
        scale: The lag of interest. Increments at a twentieth of it up to all of it are closest to
            Gaussian.
        lines: For each term of the kernel.
        seed: An integer or a NumPy generator. None gives another field each time.
        directions: "even" spreads the lines over the sphere; "random" draws them independently.
        radius: Average the field over a window of this radius about each point.
        window: "ball", or "gaussian", whose standard deviation is `radius`.
    """

    @in_float64
    def __init__(
        self,
        kernel: Kernel,
        scale: float,
        lines: int = DEFAULT_LINES,
        seed: Seed = None,
        *,
        directions: str = "even",
        radius: float | None = None,
        window: str = "ball",
    ) -> None:
        check_kernel(kernel)
        refuse_batch(kernel)
        check_choice("directions", directions, ["even", "random"])
        check_choice("window", window, WINDOWS)
        if radius is None:
            kernel.check_pointwise("Simulation")
        self.kernel, self.lines = kernel, check_count("lines", lines)
        self.scale = float(parameters.positive("TurningBands", "scale", scale))
        self._is_even, self._windows = directions == "even", []
        if radius is not None:
            self._windows = [(window, float(parameters.positive("TurningBands", "radius", radius)))]
        self._terms = [self._term(term) for term in getattr(kernel, "terms", [kernel])]
        self._checked_dims: set[int] = set()
        self._waves = self._draw(as_generator(seed))

    def __call__(self, where: Places, derivative: Sequence[int] | None = None) -> np.ndarray:
        """The field at points of shape (n, d), or on a `Grid`.

        Args:
            where: The points, or the grid.
            derivative: How many times to differentiate along each axis, such as (1, 0).
        """
        where = where if isinstance(where, Grid) else as_sites(where, "where")
        dim = where.dim if isinstance(where, Grid) else where.shape[1]
        if dim not in self._checked_dims:  # the check takes longer than a small draw
            self.kernel.check_sites(dim)
            self._checked_dims.add(dim)
        waves = self._waves
        if derivative is not None:
            orders = self._orders(derivative, dim)
            waves = [each.derivative(orders) for each in waves]
        if isinstance(where, Grid):
            return np.sum([each.on_grid(where) for each in waves], axis=0)
        return np.sum([each.at_points(where) for each in waves], axis=0)

    def berry_esseen_bound(self, lag: float | None = None) -> float:
        """The largest Kolmogorov distance between an increment's law and the Gaussian.

        It is for a `Power` kernel with alpha < 2, and is proved for independent directions. The
        lag is by default `scale`.
        """
        if not isinstance(self.kernel, Power) or self.kernel.alpha >= 2 or self._windows:
            raise ValueError("The Berry-Esseen bound is known only for Power with alpha below 2.")
        lag = self.scale if lag is None else float(parameters.positive("The bound", "lag", lag))
        moment = berry_esseen.third_moment_bound(
            float(self.kernel.alpha), lag / self.scale, self.kernel.dim
        )
        return berry_esseen.CONSTANT * moment / math.sqrt(self.lines)

    def lines_needed(self, tolerance: float, lag: float | None = None) -> int:
        """How many lines bring `berry_esseen_bound` down to `tolerance`."""
        tolerance = float(parameters.positive("lines_needed", "tolerance", tolerance))
        return math.ceil(self.lines * (self.berry_esseen_bound(lag) / tolerance) ** 2)

    @in_float64
    def redrawn(self, seed: Seed = None) -> Self:
        """Another realisation with the same settings."""
        other = copy.copy(self)
        other._waves = self._draw(as_generator(seed))
        return other

    def __repr__(self) -> str:
        return f"TurningBands({self.kernel!r}, scale={self.scale:g}, lines={self.lines})"

    def _draw(self, rng: np.random.Generator) -> list[Waves]:
        drawn = []
        for term in self._terms:
            k, amplitudes, phases = term.law(self.lines, rng)
            for window, radius in term.windows:
                is_ball, u = window == "ball", k * radius
                amplitudes *= omega_numpy(term.dim + 2, u) if is_ball else np.exp(-u * u / 2)
            vectors = k[:, None] * draw_directions(self.lines, term.dim, self._is_even, rng)
            if term.stretch is not None:
                vectors = vectors[:, : len(term.stretch)] @ term.stretch.T
            drawn.append(Waves(amplitudes / math.sqrt(self.lines), vectors, phases, term.order))
        return drawn

    def _term(self, term: Kernel) -> _Term:
        stretch = None if term.anisotropy is None else np.asarray(term.anisotropy.matrix)
        law = law_of(term, self.scale)
        return _Term(law, term.dim, term.drift_order, self._windows_of(term), stretch)

    def _windows_of(self, term: Kernel) -> list[tuple[str, float]]:
        is_averaged = isinstance(term, DeWijs) and term.radius is not None
        return [*self._windows, (term.window, term.radius)] if is_averaged else self._windows  # type: ignore[attr-defined]

    def _orders(self, derivative: Sequence[int], dim: int) -> np.ndarray:
        orders = np.array([check_count("Each of derivative", n, 0) for n in np.ravel(derivative)])
        if len(orders) != dim:
            raise ValueError(
                f"derivative needs one order for each of {dim} axes; got {derivative}."
            )
        most = self.kernel.differentiability
        for window, _ in self._windows:
            most += math.inf if window == "gaussian" else self.kernel.dim // 2
        if orders.sum() > most:
            raise ValueError(
                f"{self.kernel!r} has {most} derivatives, not {orders.sum()}. Smooth it with "
                "radius=... and window='gaussian'."
            )
        return orders


def check_kernel(kernel: Kernel) -> None:
    if not isinstance(kernel, Kernel):
        raise ValueError(f"kernel must be a kernel such as sb.Spartan(...); got {kernel!r}.")
    if is_traced(kernel):
        raise ValueError("Simulation needs known parameters. Under jit, use sb.GaussianProcess.")


def as_generator(seed: Seed) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(check_count("seed", seed, 0))
