"""What every kernel offers, and the sum that adding two of them gives."""

import abc
import copy
import functools
import inspect
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_count
from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array, Real, RealLike
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.batches import align, batch_shape, common_batch, map_batch, refuse_batch
from spartan_bayes.kernels.blocks import MOST_IN_BLOCKS, in_blocks, is_tracing
from spartan_bayes.kernels.search import peak_between
from spartan_bayes.space.anisotropy import Anisotropy, same_anisotropy
from spartan_bayes.space.sites import as_traceable_sites, lags_between, lengths
from spartan_bayes.special.autodiff import as_real
from spartan_bayes.special.loops import Loop


def radial_constant(dim: int) -> float:
    """The area of the unit sphere over (2 pi)^dim."""
    return 2 / ((4 * math.pi) ** (dim / 2) * math.gamma(dim / 2))


@jax.jit(static_argnums=1)
def _compiled(kernel: "Kernel", method: str, *arguments: jax.Array) -> "jax.Array | StateSpace":
    """One compilation a method, where plain JAX would make one for each of its operations.

    A batch of kernels broadcasts against the arguments, which are then taken number by number.
    """

    def call(kernel: Kernel, *arguments: jax.Array) -> jax.Array | StateSpace:
        return getattr(jax.tree.map(as_real, kernel), method)(*map(as_real, arguments))

    if batch_shape(kernel):
        return map_batch(call, kernel, arguments, [0] * len(arguments))
    return call(kernel, *arguments)


def _radial(kernel: "Kernel", method: str, x: Array) -> jax.Array:
    function = functools.partial(_compiled, kernel, method)
    return function(x) if is_traced(kernel) or batch_shape(kernel) else in_blocks(function, x)


def _small_matrix(kernel: "Kernel", first: Array, second: Array) -> jax.Array:
    """For known sites and parameters. With distances from NumPy, no shape compiles anew."""

    def of_term(term: Kernel) -> np.ndarray:
        lags = first[:, None] - second
        if term.anisotropy is not None:
            lags = lags @ np.asarray(term.anisotropy.matrix)
        return np.asarray(_radial(term, "_even_covariance", np.linalg.norm(lags, axis=-1)))

    terms = kernel.terms if isinstance(kernel, Sum) else (kernel,)
    return jax.device_put(functools.reduce(np.add, map(of_term, terms)))


class StateSpace(NamedTuple):
    """A field on a line as `loading @ state`, where the state's covariance is the identity."""

    transitions: jax.Array  # (gaps, m, m): the state's regression on its value a gap earlier
    loading: jax.Array  # (m,)

    @classmethod
    def of_exponential(cls, variance: Real, scaled_gaps: jax.Array) -> Self:
        return cls(jnp.exp(-scaled_gaps)[:, None, None], jnp.sqrt(variance)[None])


class LoopForm(NamedTuple):
    """A covariance as `amplitude` times a compiled loop's function of r / length and `scalars`."""

    loop: Loop
    amplitude: Real
    length: Real
    scalars: tuple[Real, ...]


class Kernel(eqx.Module):
    """A radial covariance model: an immutable pytree whose leaves are its real parameters.

    With an anisotropy, the radial methods describe the kernel before it is stretched. A family
    supplies the methods whose names begin with an underscore; they get arrays that are valid.
    """

    dim: eqx.AbstractVar[int]
    anisotropy: eqx.AbstractVar[Anisotropy | None]

    @abc.abstractmethod
    def _covariance(self, r: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _variogram(self, r: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _spectral_density(self, k: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _is_permissible(self) -> jax.Array: ...

    @abc.abstractmethod
    def _scaled(self, factor: Real) -> Self: ...

    def _spectral_moment(self, order: jax.Array) -> jax.Array:
        """For one order. Only a stationary kernel needs this and the next two."""
        raise NotImplementedError

    def _peak_wavenumber(self, alpha: jax.Array) -> jax.Array:
        """Where k^(2 alpha) S(k) is largest; any finite value if its integral diverges."""
        raise NotImplementedError

    def _point_variance(self) -> jax.Array:
        raise NotImplementedError

    def _state_space(self, gaps: jax.Array) -> StateSpace:
        """Only a kernel that `is_markov` needs this."""
        raise NotImplementedError

    def _loop(self) -> Loop | None:
        """A covariance that XLA is slow to compile can offer the solvers a loop in its place."""
        return None

    def _loop_arguments(self) -> tuple[Real, Real, tuple[Real, ...]]:
        """The rest of `LoopForm`, by plain arithmetic, so that NumPy's numbers need no JAX."""
        raise NotImplementedError

    @property
    @abc.abstractmethod
    def differentiability(self) -> float:
        """How many mean-square derivatives the field has: a whole number, or infinity."""

    @property
    def drift_order(self) -> int:
        """-1 if stationary; else the degree of the polynomials that increments must cancel."""
        return -1

    @property
    def band_limit(self) -> Real | None:
        """The wavenumber beyond which the spectrum vanishes, or None if there is none."""
        return None

    @property
    def is_markov(self) -> bool:
        """Whether along a line the field has a finite state, and so an exact linear solver."""
        return False

    @property
    def is_permissible(self) -> jax.Array:
        """Whether the parameters give a valid covariance. Only traced ones can fail to."""
        return _compiled(self, "_is_valid")

    @property
    def variance(self) -> jax.Array:
        """The covariance at distance zero."""
        self._refuse_intrinsic("The variance")
        return _compiled(self, "_point_variance")

    @property
    def integral_range(self) -> jax.Array:
        """The dim-th root of the integral of the correlation over all of space."""
        self.check_stationary("The integral range")
        return _compiled(self, "_integral_range")

    def covariance(self, r: ArrayLike) -> jax.Array:
        """The covariance at distances `r`; the generalised covariance of an intrinsic kernel."""
        return _radial(self, "_even_covariance", parameters.finite_array("r", r))

    def correlation(self, r: ArrayLike) -> jax.Array:
        """The covariance at distances `r` over the variance."""
        self.check_stationary("A correlation")
        return self.covariance(r) / self.variance

    def variogram(self, r: ArrayLike) -> jax.Array:
        """The semivariogram at distances `r`, accurate also where it is far below the sill."""
        if self.drift_order > 0:
            raise ValueError(
                f"{self!r} is intrinsic of order {self.drift_order}, so it has no variogram. "
                "Use covariance(r), its generalised covariance."
            )
        return _radial(self, "_even_variogram", parameters.finite_array("r", r))

    def spectral_density(self, wavenumber: ArrayLike) -> jax.Array:
        """S(k), the Fourier transform of the covariance, at radians per unit length."""
        return _radial(self, "_even_density", parameters.finite_array("wavenumber", wavenumber))

    def spectral_moment(self, order: ArrayLike) -> jax.Array:
        """The integral of |k|^order S(k) / (2 pi)^dim, which may be infinite.

        Order 0 gives the variance, and order 2 the mean square of the field's gradient.
        """
        self._refuse_intrinsic("A spectral moment")
        return _compiled(self, "_moments", parameters.finite_array("order", order, low=0))

    def derivative_variance(self, orders: Sequence[int]) -> jax.Array:
        """The variance of the derivative taken `orders[i]` times along axis i."""
        counts = [check_count("Each of orders", count, least=0) for count in np.ravel(orders)]
        if len(counts) > self.dim:
            raise ValueError(f"orders needs at most one entry an axis, {self.dim}; got {orders}.")
        total, half_dim = sum(counts), self.dim / 2
        share = math.prod(math.gamma(count + 0.5) / math.gamma(0.5) for count in counts)
        share *= math.gamma(half_dim) / math.gamma(half_dim + total)
        return share * self.spectral_moment(2 * total)

    def correlation_spectrum(self, alpha: ArrayLike) -> jax.Array:
        """The length scales of Hristopulos 2015, eq. 19, for 0 <= alpha <= 1.

        They run from the long scales of the field, at 0, to those of its gradient, at 1. The
        value is 0 where the spectral moment of order 2 alpha diverges. If S peaks at k = 0, the
        value at 0 is `integral_range / (2 pi)`.
        """
        self._refuse_intrinsic("The correlation spectrum")
        return _compiled(self, "_lengths", parameters.finite_array("alpha", alpha, 0, 1))

    def state_space(self, gaps: ArrayLike) -> StateSpace:
        """The state's transitions across gaps on a line, if the kernel `is_markov`."""
        refuse_batch(self)
        return _compiled(self, "_state_space", gaps)

    def scaled(self, factor: RealLike) -> Self:
        """The same kernel with its covariance multiplied by `factor`."""
        factor = parameters.positives("scaled", "factor", factor)
        common_batch("scaled", {"the kernel": batch_shape(self), "factor": np.shape(factor)})
        return self._scaled(factor)

    def with_anisotropy(self, anisotropy: Anisotropy | None) -> Self:
        """The same kernel with another anisotropy, or with none."""
        parameters.geometry(type(self).__name__, self.dim, anisotropy)
        return self._with(anisotropy=anisotropy)

    def isotropic_coords(self, coords: ArrayLike) -> jax.Array:
        """Coordinates or lags, mapped to the frame in which the kernel is isotropic."""
        refuse_batch(self)
        coords = jnp.asarray(coords)
        return coords if self.anisotropy is None else coords @ self.anisotropy.matrix

    def matrix(self, coords: ArrayLike, other_coords: ArrayLike | None = None) -> jax.Array:
        """Covariances between two sets of sites, of shapes (n, d) and (m, d)."""
        first = as_traceable_sites(coords, "coords")
        second = first if other_coords is None else as_traceable_sites(other_coords, "other_coords")
        if first.shape[1] != second.shape[1]:
            raise ValueError(
                f"coords has {first.shape[1]} columns but other_coords has {second.shape[1]}. "
                "Give both the same coordinates."
            )
        self.check_sites(first.shape[1])
        if len(first) and not is_traced(first, second):
            first, second = first - first[0], second - first[0]  # float32 would lose a far origin
            is_small = len(first) * len(second) <= MOST_IN_BLOCKS
            if is_small and not is_traced(self) and not is_tracing():
                return _small_matrix(self, first, second)
        return _compiled(self, "_matrix", first, second)

    def check_sites(self, site_dim: int) -> None:
        """Refuse sites that this kernel cannot serve."""
        refuse_batch(self)
        name = type(self).__name__
        if site_dim > self.dim:
            raise ValueError(
                f"{name}(dim={self.dim}) is not valid on sites of dimension {site_dim}. "
                f"Build the kernel with dim={site_dim}."
            )
        if self.anisotropy is not None and self.anisotropy.dim != site_dim:
            raise ValueError(
                f"The anisotropy has {self.anisotropy.dim} scales but the sites have "
                f"{site_dim} coordinates. Give one scale for each coordinate."
            )

    def check_pointwise(self, purpose: str) -> None:
        """Refuse a field without values at points, naming `purpose`. An intrinsic one has them."""

    def check_stationary(self, purpose: str) -> None:
        """Refuse a kernel without a finite variance, naming `purpose` ("A likelihood")."""
        self._refuse_intrinsic(purpose)
        self.check_pointwise(purpose)

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        shown = []
        for name in list(inspect.signature(type(self).__init__).parameters)[1:]:
            value = getattr(self, f"_{name}" if name == "variance" else name)
            if value is not None:
                is_number = getattr(value, "shape", None) == () and not is_traced(value)
                shown.append(f"{name}={value:.6g}" if is_number else f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _with(self, **fields: "Real | Anisotropy | tuple[Kernel, ...] | None") -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        align(changed)
        return changed

    def _refuse_intrinsic(self, purpose: str) -> None:
        if self.drift_order >= 0:
            raise ValueError(
                f"{purpose} needs a stationary kernel, but {self!r} is intrinsic and has no "
                "variance. Work with its increments, through covariance(r), sb.krige or "
                "sb.simulate, or choose a stationary kernel."
            )

    def _is_valid(self) -> jax.Array:
        valid = self._is_permissible()
        return valid if self.anisotropy is None else valid & self.anisotropy.is_permissible

    def _even_covariance(self, r: jax.Array) -> jax.Array:
        return self._covariance(jnp.abs(r))

    def _even_variogram(self, r: jax.Array) -> jax.Array:
        return self._variogram(jnp.abs(r))

    def _even_density(self, k: jax.Array) -> jax.Array:
        return self._spectral_density(jnp.abs(k))

    def _matrix(self, first: jax.Array, second: jax.Array) -> jax.Array:
        return self._covariance(lengths(self.isotropic_coords(lags_between(first, second))))

    def _integral_range(self) -> jax.Array:
        return (self._spectral_density(as_real(0)) / self._point_variance()) ** (1 / self.dim)

    def _moments(self, orders: jax.Array) -> jax.Array:
        return jnp.vectorize(self._spectral_moment)(orders)

    def _length(self, alpha: jax.Array) -> jax.Array:
        moment, k = self._spectral_moment(2 * alpha), self._peak_wavenumber(alpha)
        weight = jnp.where(k > 0, jnp.where(k > 0, k, 1.0) ** (2 * alpha), alpha == 0)
        ratio = weight * self._spectral_density(k) / jnp.where(moment < jnp.inf, moment, 1.0)
        return jnp.where(moment < jnp.inf, ratio ** (1 / self.dim) / (2 * math.pi), 0.0)

    def _lengths(self, alphas: jax.Array) -> jax.Array:
        return jnp.vectorize(self._length)(alphas)


def has_loop(kernel: Kernel) -> bool:
    """Loops are not inherited, since a subclass may have changed the covariance."""
    return "_loop" in vars(type(kernel)) and kernel._loop() is not None


def loop_form(kernel: Kernel) -> LoopForm:
    """For a kernel that `has_loop`."""
    loop = kernel._loop()
    assert loop is not None
    return LoopForm(loop, *kernel._loop_arguments())


def radial_terms(kernel: Kernel) -> tuple[Kernel, ...]:
    """The kernel itself, or the terms of a sum, which must be functions of one distance."""
    if not isinstance(kernel, Sum):
        return (kernel,)
    kernel._check_radial()
    return kernel.terms


def _total(parts: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, parts)


class Sum(Kernel):
    """What `k1 + k2` gives. Its `terms` are never sums themselves.

    Terms with different anisotropies have no common distance. `matrix` still serves them, but
    `anisotropy` and the radial methods raise a ValueError.
    """

    terms: tuple[Kernel, ...]
    shares_anisotropy: bool = eqx.field(static=True)

    def __init__(self, *terms: Kernel | Sequence[Kernel]) -> None:
        if len(terms) == 1 and isinstance(terms[0], list | tuple):
            terms = tuple(terms[0])
        kernels = [term for term in terms if isinstance(term, Kernel)]
        if not kernels or len(kernels) < len(terms):
            raise ValueError(f"A sum needs one or more kernels; got {terms!r}.")
        groups = [term.terms if isinstance(term, Sum) else (term,) for term in kernels]
        self.terms = tuple(term for group in groups for term in group)
        # Decided now: under tracing, equal anisotropies can no longer be recognised.
        self.shares_anisotropy = all(getattr(term, "shares_anisotropy", True) for term in terms)
        self.shares_anisotropy &= all(
            same_anisotropy(group[0].anisotropy, groups[0][0].anisotropy) for group in groups
        )
        align(self)

    @property  # type: ignore[misc]
    def dim(self) -> int:  # type: ignore[override]
        return min(term.dim for term in self.terms)

    @property  # type: ignore[misc]
    def anisotropy(self) -> Anisotropy | None:  # type: ignore[override]
        self._check_radial()
        return self.terms[0].anisotropy

    @property
    def drift_order(self) -> int:
        return max(term.drift_order for term in self.terms)

    @property
    def band_limit(self) -> Real | None:
        limits = [term.band_limit for term in self.terms if term.band_limit is not None]
        if len(limits) < len(self.terms):
            return None
        return functools.reduce(jnp.maximum, limits)

    @property
    def differentiability(self) -> float:
        return min(term.differentiability for term in self.terms)

    @property
    def is_markov(self) -> bool:
        return all(term.is_markov for term in self.terms)

    def with_anisotropy(self, anisotropy: Anisotropy | None) -> Self:
        terms = tuple(term.with_anisotropy(anisotropy) for term in self.terms)
        return self._with(terms=terms, shares_anisotropy=True)

    def check_sites(self, site_dim: int) -> None:
        for term in self.terms:
            term.check_sites(site_dim)

    def check_pointwise(self, purpose: str) -> None:
        for term in self.terms:
            term.check_pointwise(purpose)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _check_radial(self) -> None:
        if not self.shares_anisotropy:
            raise ValueError(
                "The terms of this sum have different anisotropies, so it is not a function of "
                "one distance. Use matrix(coords), or give all terms one with with_anisotropy."
            )

    def _check_spectral(self) -> None:
        self._check_radial()
        if any(term.dim != self.dim for term in self.terms):
            raise ValueError(
                f"A spectrum needs terms of one dimension; got {self!r}. Give each the same dim."
            )

    def _covariance(self, r: jax.Array) -> jax.Array:
        self._check_radial()
        return _total(term._covariance(r) for term in self.terms)

    def _variogram(self, r: jax.Array) -> jax.Array:
        self._check_radial()
        return _total(term._variogram(r) for term in self.terms)

    def _matrix(self, first: jax.Array, second: jax.Array) -> jax.Array:
        return _total(term._matrix(first, second) for term in self.terms)

    def _point_variance(self) -> jax.Array:
        return _total(term._point_variance() for term in self.terms)

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        self._check_spectral()
        return _total(term._spectral_density(k) for term in self.terms)

    def _spectral_moment(self, order: jax.Array) -> jax.Array:
        self._check_spectral()
        return _total(term._spectral_moment(order) for term in self.terms)

    def _peak_wavenumber(self, alpha: jax.Array) -> jax.Array:
        # A grid may miss a narrow peak or a band's edge, so each is a candidate, with its vicinity.
        own = [term._peak_wavenumber(alpha) for term in self.terms]
        edges = [term.band_limit for term in self.terms if term.band_limit is not None]
        marks = jnp.stack([*own, *edges])
        scales = jnp.stack([1 / term._integral_range() for term in self.terms])
        centres = jnp.where(marks > 0, marks, scales.min())
        span = jnp.concatenate([centres, scales])
        lows = jnp.append(centres / 1.2, span.min() / 1e3)
        highs = jnp.append(centres * 1.2, span.max() * 1e3)
        found = jax.vmap(functools.partial(peak_between, self, alpha))(lows, highs)
        candidates = jnp.concatenate([marks, jnp.zeros(1), found])
        heights = candidates ** (2 * alpha) * self._spectral_density(candidates)
        # An edge wins a tie with the search beside it, since only it moves with the parameters.
        return candidates[jnp.argmax(heights.at[-len(found) :].multiply(1 - 1e-12))]

    def _state_space(self, gaps: jax.Array) -> StateSpace:
        transitions, loadings = zip(*(t._state_space(gaps) for t in self.terms), strict=True)
        return StateSpace(jax.vmap(block_diag)(*transitions), jnp.concatenate(loadings))

    def _is_permissible(self) -> jax.Array:
        return jnp.stack([term._is_valid() for term in self.terms]).all(axis=0)

    def _is_valid(self) -> jax.Array:
        return self._is_permissible()

    def _scaled(self, factor: Real) -> Self:
        return self._with(terms=tuple(term._scaled(factor) for term in self.terms))
