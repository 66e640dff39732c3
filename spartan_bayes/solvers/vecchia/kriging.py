"""Prediction under the Vecchia approximation, joint across wide gaps.

A target in a gap learns little from its nearest data, which all lie on one shore. Conditioning it
on other targets mends that, but makes it depend on what else is predicted. So the gaps get
anchors: a bounded set of points, fixed by the data alone, whose joint distribution is found
first. Each target is then conditioned on data and on anchors, and on no other target. An anchor
has the weights and the time of its nearest site, so it is the kind of value that the data tell of.

Points are numbered in one sequence: the data, the anchors, the targets.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._types import Array
from spartan_bayes.solvers.covariance import Covariance, CovarianceLike, Points, array_module
from spartan_bayes.solvers.native.triangular import solve_lower
from spartan_bayes.solvers.points import Kriged, Sampler
from spartan_bayes.solvers.vecchia.rows import ConcreteRows, Rows, TracedRows, jitter
from spartan_bayes.space.neighbors import NEAREST, OrderedSearch, OrderedSites, max_min_order

_ANCHOR_SCALES = (0.0, 0.125, 0.25, 0.5, 1.0)
_TARGET_SCALES = (0.0, 0.5)
_MOST_FOR_AN_ANCHOR = 240
_NUMBERS_A_CHUNK = 2**22
# Anchors are hypothetical observations. A little noise keeps a smooth kernel from extrapolating
# their small errors.
_ANCHOR_NOISE = 0.01


class _Stage(NamedTuple):
    """Regressions of new points on data, and in the last `latent` places on earlier new points."""

    sets: np.ndarray
    latent: int

    def links(self, data_count: int) -> np.ndarray:
        """Those earlier points, numbered from the first anchor. An empty place has weight 0."""
        return np.maximum(self.sets[:, -1 - self.latent : -1] - data_count, 0)

    def link_weights(self, rows: Rows) -> Array:
        return rows.weights[:, rows.weights.shape[1] - self.latent :]


class _Chain(NamedTuple):
    """The order in which targets are drawn."""

    targets: np.ndarray  # which are drawn, in order
    stages: list[_Stage]
    places: np.ndarray  # of every target among the anchors and those drawn


class Predictor:
    """Kriging from ordered sites. Targets are in the same coordinates as `ordered.sites`."""

    def __init__(self, ordered: OrderedSites, neighbors: int) -> None:
        self._ordered, self._neighbors, self._count = ordered, neighbors, len(ordered.sites)
        self._anchors = ordered.gap_points
        self._anchor_sites = ordered.nearest(ordered.frame(self._anchors), 1, NEAREST)[:, 0]
        self._search = None
        if len(self._anchors):
            self._search = OrderedSearch(ordered.frame(self._anchors))
        for_anchor = max(min(6 * neighbors, _MOST_FOR_AN_ANCHOR), neighbors + 1)
        self._anchor_stage = self._stage(
            self._anchors, 0, for_anchor, _ANCHOR_SCALES, self._search, for_anchor // 4
        )

    def krige_chunks(
        self,
        covariances: Sequence[Covariance],
        noise_vars: np.ndarray,
        columns: np.ndarray,
        targets: np.ndarray,
    ) -> Iterator[Kriged]:
        n, stage, known = self._count, self._anchor_stage, self._count + len(self._anchors)
        noise_vars = np.broadcast_to(noise_vars, (len(covariances), n))
        everywhere = self._points(covariances[0], targets, slice(None))
        routes = ConcreteRows.for_each(covariances, self._ordered.sites, everywhere)
        used, sets = _compact(stage.sets, known)
        anchors = []
        for route, noise_var in zip(routes, noise_vars, strict=True):
            points = self._points(route.covariance, targets, slice(0), used[used < n])
            rows = route(sets, points, self._noise(noise_var, 0)[used], _padded(columns, used))
            chain = stage.links(n), np.ascontiguousarray(stage.link_weights(rows))
            anchors.append((_accumulate(*chain, -rows.residuals), chain, rows.variances))
        width = max(len(covariances) * (columns.shape[1] + 1), 4 * self._neighbors)
        size = max(256, _NUMBERS_A_CHUNK // width)
        for start in range(0, len(targets), size):
            chunk = slice(start, min(start + size, len(targets)))
            result = Kriged.empty(chunk, len(covariances), columns.shape[1])
            stage = self._target_stage(targets[chunk])
            used, sets = _compact(stage.sets, known + len(result.rows), always=slice(n, known))
            of_data, values = used[used < n], _padded(columns, used)
            for index, (mean, chain, variances) in enumerate(anchors):
                values[len(of_data) : len(of_data) + len(mean)] = mean
                points = self._points(covariances[index], targets, chunk, of_data)
                noise_var = self._noise(noise_vars[index], len(result.rows))[used]
                rows = routes[index](sets, points, noise_var, values)
                links = stage.links(n), np.ascontiguousarray(stage.link_weights(rows))
                spread = _quadratic_forms(*links, _covariance(*chain, variances))
                result.mean[index] = -rows.residuals
                result.variance[index] = np.maximum(rows.variances + spread, 0.0)
            yield result

    def sampler(self, targets: np.ndarray) -> Sampler:
        chain_for = functools.cache(functools.partial(self._chain, targets))

        def draw(
            kernel: CovarianceLike,
            noise_var: np.ndarray,
            residual: np.ndarray,
            rng: np.random.Generator,
        ) -> np.ndarray:
            covariance = Covariance.of(kernel).in_numpy()
            chain = chain_for(_is_by_place(covariance))
            points = self._points(covariance, targets, chain.targets)
            (route,) = ConcreteRows.for_each([covariance], self._ordered.sites, points)
            noise = self._noise(np.broadcast_to(noise_var, self._count), len(chain.targets))
            values = np.append(residual, np.zeros(len(noise) - self._count))[:, None]
            for stage in chain.stages:
                rows, own = route(stage.sets, points, noise, values), stage.sets[:, -1]
                shocks = np.sqrt(rows.variances) * rng.standard_normal(len(own))
                weights = np.ascontiguousarray(stage.link_weights(rows))
                # Earlier stages are in `values` already, and so in the residuals.
                links = stage.links(own[0])
                weights *= stage.sets[:, -1 - stage.latent : -1] >= own[0]
                values[own] = _accumulate(links, weights, shocks[:, None] - rows.residuals)
            return values[self._count + chain.places, 0]

        return draw

    def krige(
        self,
        route: TracedRows,
        covariance: Covariance,
        noise_var: Array,
        columns: Array,
        targets: np.ndarray,
    ) -> tuple[jax.Array, jax.Array]:
        """`krige_chunks` for one covariance, in JAX."""
        points = self._points(covariance, targets, slice(None))
        noise_var = jnp.maximum(self._noise(noise_var, len(targets)), jitter(covariance, points))
        values = jnp.pad(columns, ((0, len(noise_var) - self._count), (0, 0)))
        stage, spread = self._target_stage(targets), jnp.zeros(())
        if len(self._anchors):
            sets = self._anchor_stage.sets
            rows = route(sets, covariance, points, noise_var, values)
            mean, root = self._solve([self._anchor_stage], [rows])
            values = values.at[sets[:, -1]].set(mean)
        rows = route(stage.sets, covariance, points, noise_var, values)
        if len(self._anchors):
            links, weights = stage.links(self._count), stage.link_weights(rows)
            of_links = (root @ root.T)[links[:, :, None], links[:, None, :]]
            spread = jnp.einsum("ia,iab,ib->i", weights, of_links, weights)
        return jnp.negative(rows.residuals), jnp.maximum(rows.variances + spread, 0.0)

    def joint(
        self,
        route: TracedRows,
        covariance: Covariance,
        noise_var: Array,
        residual: Array,
        targets: np.ndarray,
    ) -> tuple[jax.Array, jax.Array]:
        """The mean and covariance of `sampler`'s draws, in JAX."""
        drawn, stages, places = self._chain(targets, _is_by_place(covariance))
        points = self._points(covariance, targets, drawn)
        noise_var = jnp.maximum(self._noise(noise_var, len(drawn)), jitter(covariance, points))
        values = jnp.pad(residual, (0, len(noise_var) - self._count))[:, None]
        parts = [route(stage.sets, covariance, points, noise_var, values) for stage in stages]
        mean, root = self._solve(stages, parts)
        return mean[places, 0], root[places] @ root[places].T

    def _solve(self, stages: list[_Stage], parts: list[Rows]) -> tuple[jax.Array, jax.Array]:
        """The mean of the stages' points, and a square root of their covariance."""
        chain = identity = jnp.eye(sum(len(stage.sets) for stage in stages))
        for stage, rows in zip(stages, parts, strict=True):
            own = stage.sets[:, -1:] - self._count
            chain = chain.at[own, stage.links(self._count)].add(-stage.link_weights(rows))
        inverse = solve_lower(chain, identity)
        variances = jnp.concatenate([rows.variances for rows in parts])
        sd = jnp.sqrt(jnp.maximum(variances, jnp.finfo(variances.dtype).tiny))
        return inverse @ -jnp.concatenate([rows.residuals for rows in parts]), inverse * sd

    def _points(
        self,
        covariance: Covariance,
        targets: np.ndarray,
        of_targets: np.ndarray | slice,
        of_data: np.ndarray | slice = slice(None),
    ) -> Points:
        """Some of the data, all the anchors, and some of the targets."""
        sites = covariance.at_sites(self._ordered.sites)
        anchors = sites.take(self._anchor_sites)._replace(coords=self._anchors)
        chosen = covariance.at_targets(targets).take(of_targets)
        return Points.joined(sites.take(of_data), anchors, chosen)

    def _noise(self, noise_var: Array, targets: int) -> Array:
        xp = array_module(noise_var)
        of_anchors = xp.full(len(self._anchors), _ANCHOR_NOISE * xp.min(noise_var))
        return xp.concatenate([noise_var, of_anchors, xp.zeros(targets)])

    def _target_stage(self, targets: np.ndarray) -> _Stage:
        first, half = len(self._anchors), -(-self._neighbors // 2)
        return self._stage(
            targets, first, self._neighbors + half, _TARGET_SCALES, self._search, half
        )

    def _chain(self, targets: np.ndarray, is_by_place: bool) -> _Chain:
        """The targets in max-min order. With `is_by_place`, those that coincide are drawn once."""
        frame, first = self._ordered.frame, len(self._anchors)
        distinct = copies = np.arange(len(targets))
        if is_by_place:
            _, distinct, copies = np.unique(targets, axis=0, return_index=True, return_inverse=True)
        framed = frame(targets[distinct])
        order = max_min_order(framed, self._ordered.gaps(framed))[0]
        drawn = np.vstack([self._anchors, targets[distinct[order]]])
        of_data = self._neighbors - (-self._neighbors // 2)
        search = OrderedSearch(frame(drawn))
        stage = self._stage(drawn[first:], first, of_data, _TARGET_SCALES, search, self._neighbors)
        stages = [self._anchor_stage, stage] if first else [stage]
        return _Chain(distinct[order], stages, first + np.argsort(order)[copies.ravel()])

    def _stage(
        self,
        points: np.ndarray,
        first: int,
        of_data: int,
        scales: tuple[float, ...],
        search: OrderedSearch | None,
        latent: int,
    ) -> _Stage:
        """Sets for `points`, which are numbered from `first` among the new points."""
        framed, own = self._ordered.frame(points), first + np.arange(len(points), dtype=np.int32)
        parts = [self._ordered.nearest(framed, min(of_data, self._count), scales)]
        latent = 0 if search is None else min(latent, search.count)
        if search is not None:
            earlier = search.nearest(framed, latent, before=own)
            parts.append(np.where(earlier >= 0, earlier + self._count, -1))
        return _Stage(np.column_stack([*parts, own + self._count]), latent)


def _is_by_place(covariance: Covariance) -> bool:
    """Whether targets that coincide have one value."""
    return covariance.target_weights is None and covariance.target_times is None


def _compact(
    sets: np.ndarray, count: int, always: slice = slice(0)
) -> tuple[np.ndarray, np.ndarray]:
    """The points that the sets use or are `always` kept, and the sets renumbered among those."""
    is_used = np.zeros(count + 1, bool)
    is_used[sets] = is_used[always] = True
    numbers = np.cumsum(is_used, dtype=np.int32) - 1
    numbers[-1] = -1
    return np.flatnonzero(is_used[:-1]), numbers[sets]


def _padded(columns: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The rows `used` of the columns, which are zero beyond the data."""
    values, of_data = np.zeros((len(used), columns.shape[1])), used[used < len(columns)]
    values[: len(of_data)] = columns[of_data]
    return values


@compiled()
def _accumulate(links: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add to each row, in order, its weighted earlier rows."""
    for row in range(len(links)):
        for place in range(links.shape[1]):
            for column in range(values.shape[1]):
                values[row, column] += weights[row, place] * values[links[row, place], column]
    return values


@compiled(fastmath={"contract"})
def _covariance(links: np.ndarray, weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The covariance of what `_accumulate` makes of independent values."""
    count = len(links)
    covariance = np.zeros((count, count + 8))  # a width of 2^k would thrash the cache
    for row in range(count):
        own = covariance[row]
        for place in range(links.shape[1]):
            weight, other = weights[row, place], covariance[links[row, place]]
            for column in range(row):
                own[column] += weight * other[column]
        for column in range(row):
            covariance[column, row] = own[column]
        total = variances[row]
        for place in range(links.shape[1]):
            total += weights[row, place] * own[links[row, place]]
        own[row] = total
    return covariance


@compiled()
def _quadratic_forms(links: np.ndarray, weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    forms = np.zeros(len(links))
    for row in range(len(links)):
        for a in range(links.shape[1]):
            total, across = 0.0, covariance[links[row, a]]
            for b in range(links.shape[1]):
                total += weights[row, b] * across[links[row, b]]
            forms[row] += weights[row, a] * total
    return forms
