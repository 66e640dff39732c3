"""Sums of kernels: independent fields, added."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from spartan_bayes._types import Real
from spartan_bayes.kernels.base import Kernel, StateSpace
from spartan_bayes.kernels.search import peak_between
from spartan_bayes.space.anisotropy import Anisotropy, same_anisotropy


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
