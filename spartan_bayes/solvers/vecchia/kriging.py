"""Prediction under the Vecchia approximation.

A target among the data is conditioned on its nearest ones. A target in a wide gap is served as
`gap_layout` describes. Neither depends on what else is predicted. In a joint draw each target is
also conditioned on earlier ones, and in a gap the draws vary about the kriged mean.

Points are numbered in one sequence: the data, the anchors if they are needed, the targets.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._numerics import in_float64
from spartan_bayes._parallel import one_blas_thread, thread_map
from spartan_bayes._types import Array
from spartan_bayes.kernels.base import Kernel, radial_terms
from spartan_bayes.solvers import host_kernels
from spartan_bayes.solvers.covariance import Covariance, CovarianceLike, Points
from spartan_bayes.solvers.native.triangular import solve_lower
from spartan_bayes.solvers.points import Kriged, Sampler
from spartan_bayes.solvers.vecchia.gap_kriging import GapKriging
from spartan_bayes.solvers.vecchia.gap_layout import GapLayout, Placed, Sizes
from spartan_bayes.solvers.vecchia.gap_traced import InGaps, Known, krige_in_gaps
from spartan_bayes.solvers.vecchia.metric import search_stretch
from spartan_bayes.solvers.vecchia.rows import ConcreteRows, TracedRows, jitter
from spartan_bayes.solvers.vecchia.set_matrices import SetMatrices
from spartan_bayes.space.neighbors import OrderedSearch, OrderedSites, max_min_order

TARGET_SCALES = (0.0, 0.5)
_NUMBERS_A_CHUNK = 2**22
_CHUNKS_IN_GAPS = 4  # their results are held at once, since each pass finds the anchors anew
_MOST_ANCHORS, _MOST_TRACED_ANCHORS = 2**14, 2**12
_PREDICTORS_KEPT = 3
_MANY_SCALES = 3  # terms


class _Chain(NamedTuple):
    """The order in which targets are drawn, and their regressions."""

    in_gaps: np.ndarray  # the rows of those targets
    layout: GapLayout | None  # one for all of them
    first: int  # the number of the first that is drawn
    targets: np.ndarray  # which are drawn, in order
    sets: np.ndarray
    latent: int  # how many of a set's last neighbours are anchors or targets
    places: np.ndarray  # of every target among those drawn

    def links(self, weights: Array) -> tuple[np.ndarray, Array]:
        """Each one's earlier targets, and their weights. Any other place has weight 0."""
        earlier = self.sets[:, -1 - self.latent : -1] - self.first
        return np.maximum(earlier, 0), weights[:, -self.latent :] * (earlier >= 0)


class Predictors:
    """A `Predictor` in the metric that suits some covariances. The last few are kept."""

    def __init__(self, ordered: OrderedSites) -> None:
        self._ordered = ordered
        self._kept: list[tuple[object, Predictor]] = []

    def suiting(
        self, covariances: Sequence[Covariance], neighbors: int, in_jax: bool = False
    ) -> "Predictor":
        ordered, stretch = self._ordered, None
        if len(ordered.sites) > _nearest_count(neighbors):
            stretch = search_stretch(covariances, ordered)
        terms = sum(len(radial_terms(kernel)) for kernel in covariances[0].kernels)
        most_anchors = _MOST_TRACED_ANCHORS if in_jax else _MOST_ANCHORS
        sizes = Sizes(neighbors, most_anchors, terms >= _MANY_SCALES)
        key = sizes, None if stretch is None else stretch.tolist()
        for own_key, predictor in self._kept:
            if own_key == key:
                return predictor
        ordered = ordered if stretch is None else OrderedSites(ordered.sites, stretch)
        predictor = Predictor(ordered, sizes)
        self._kept = [(key, predictor), *self._kept][:_PREDICTORS_KEPT]
        return predictor

    def sampler(self, targets: np.ndarray, neighbors: int) -> Sampler:
        """The first covariance that it draws from sets the metric for all."""
        chosen: list[Sampler] = []

        def draw(
            kernel: CovarianceLike,
            noise_var: np.ndarray,
            residual: np.ndarray,
            rng: np.random.Generator,
        ) -> np.ndarray:
            if not chosen:
                chosen.append(self.suiting([Covariance.of(kernel)], neighbors).sampler(targets))
            return chosen[0](kernel, noise_var, residual, rng)

        return draw


class Predictor:
    """Kriging from ordered sites. Targets are in the same coordinates as `ordered.sites`."""

    def __init__(self, ordered: OrderedSites, sizes: Sizes) -> None:
        self._ordered, self._neighbors, self._count = ordered, sizes.neighbors, len(ordered.sites)
        # A margin brings every edge into the anchors' system, so only targets out there pay for it.
        self._inner, self._outer = (GapLayout(ordered, sizes, each) for each in (False, True))
        self._last_used: dict[GapLayout, GapKriging] = {}

    def krige_chunks(
        self,
        covariances: Sequence[Covariance],
        noise_vars: np.ndarray,
        columns: np.ndarray,
        targets: np.ndarray,
    ) -> Iterator[Kriged]:
        noise_vars = np.broadcast_to(noise_vars, (len(covariances), self._count))
        in_gaps, sites = self._in_gaps(targets), self._ordered.sites
        layouts = [layout for layout, _ in self._by_layout(targets[in_gaps])]
        everywhere = self._points(covariances[0], targets, slice(None), None)
        anchors = [layout.at_anchors(covariances[0]) for layout in layouts]
        routes = ConcreteRows.for_each(covariances, sites, Points.joined(everywhere, *anchors))
        numbers = len(covariances) * (columns.shape[1] + 1)
        size = max(256, _NUMBERS_A_CHUNK // max(numbers, 4 * self._neighbors))
        for run in _runs(in_gaps, size, max(1, _CHUNKS_IN_GAPS * _NUMBERS_A_CHUNK // numbers)):
            rows = run.start + np.flatnonzero(in_gaps[run])
            far = self._krige_in_gaps(routes, noise_vars, columns, targets, rows)
            for start in range(run.start, run.stop, size):
                chunk = slice(start, min(start + size, run.stop))
                result = Kriged.empty(chunk, len(routes), columns.shape[1])
                own = slice(*np.searchsorted(rows, [chunk.start, chunk.stop]))
                result.mean[:, in_gaps[chunk]] = far.mean[:, own]
                result.variance[:, in_gaps[chunk]] = far.variance[:, own]
                self._krige_near(routes, noise_vars, columns, targets, ~in_gaps[chunk], result)
                yield result

    def sampler(self, targets: np.ndarray) -> Sampler:
        n = self._count
        chain_for = functools.cache(functools.partial(self._chain, targets))
        place = functools.cache(lambda layout: self._place(layout, targets[self._in_gaps(targets)]))

        @in_float64
        def draw(
            kernel: CovarianceLike,
            noise_var: np.ndarray,
            residual: np.ndarray,
            rng: np.random.Generator,
        ) -> np.ndarray:
            covariance = Covariance.of(kernel).in_numpy()
            chain, noise = chain_for(_is_by_place(covariance)), np.broadcast_to(noise_var, n)
            points = self._points(covariance, targets, chain.targets, chain.layout)
            (route,) = ConcreteRows.for_each([covariance], self._ordered.sites, points)
            # One column for the mean, and one for the departure from it.
            values = np.zeros((len(points.coords), 2))
            values[:n, 0], kriged = residual, np.empty((len(chain.in_gaps), 1))
            if chain.layout is not None:
                gap_kriging, placed = place(chain.layout)
                matrices = SetMatrices(
                    route, self._points(covariance, targets, chain.in_gaps, chain.layout)
                )
                with one_blas_thread():
                    anchored = gap_kriging.anchor(matrices, noise, residual[:, None])
                    gap_kriging.krige(matrices, anchored, placed.rows, kriged)
                values[: chain.first, :1], noise = anchored.values, anchored.noise_var
                values[n : chain.first, 1] = gap_kriging.fluctuation(anchored, rng)
            rows = route(chain.sets, points, np.pad(noise, (0, len(chain.targets))), values)
            steps = -rows.residuals
            steps[:, 1] += np.sqrt(rows.variances) * rng.standard_normal(len(steps))
            mean, departure = accumulate(*chain.links(rows.weights), steps).T
            mean[chain.places[chain.in_gaps]] = kriged[:, 0]
            return (mean + departure)[chain.places]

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
        in_gaps = self._in_gaps(targets)
        mean, variance = jnp.zeros((len(targets), columns.shape[1])), jnp.zeros(len(targets))
        for layout, own in self._by_layout(targets[in_gaps]):
            rows = np.flatnonzero(in_gaps)[own]
            points = self._points(covariance, targets, rows, layout)
            far = _trace_in_gaps(
                layout, route, covariance, points, noise_var, columns, targets[rows]
            )[0]
            mean, variance = mean.at[rows].set(far.mean), variance.at[rows].set(far.variance)
        if len(rows := np.flatnonzero(~in_gaps)):
            points = self._points(covariance, targets, rows, None)
            noise_var = jnp.maximum(jnp.pad(noise_var, (0, len(rows))), jitter(covariance, points))
            values = jnp.pad(columns, ((0, len(rows)), (0, 0)))
            near = route(self._near_sets(targets[rows]), covariance, points, noise_var, values)
            mean = mean.at[rows].set(-near.residuals)
            variance = variance.at[rows].set(near.variances)
        return mean, variance

    def joint(
        self,
        route: TracedRows,
        covariance: Covariance,
        noise_var: Array,
        residual: Array,
        targets: np.ndarray,
    ) -> tuple[jax.Array, jax.Array]:
        """The mean and covariance of `sampler`'s draws, in JAX."""
        chain, values, far = self._chain(targets, _is_by_place(covariance)), residual[:, None], None
        if chain.layout is not None:
            points = self._points(covariance, targets, chain.in_gaps, chain.layout)
            far, noise_var = _trace_in_gaps(
                chain.layout, route, covariance, points, noise_var, values, targets[chain.in_gaps]
            )
            values = far.values
        points, drawn = (
            self._points(covariance, targets, chain.targets, chain.layout),
            len(chain.sets),
        )
        noise_var = jnp.maximum(jnp.pad(noise_var, (0, drawn)), jitter(covariance, points))
        rows = route(
            chain.sets, covariance, points, noise_var, jnp.pad(values, ((0, drawn), (0, 0)))
        )
        own, identity = np.arange(drawn)[:, None], jnp.eye(drawn)
        links, weights = chain.links(rows.weights)
        inverse = solve_lower(identity.at[own, links].add(-weights), identity)[chain.places]
        sd = jnp.sqrt(jnp.maximum(rows.variances, jnp.finfo(inverse.dtype).tiny))
        mean, root = inverse @ -rows.residuals[:, 0], inverse * sd
        if far is None:
            return mean, root @ root.T
        earlier = chain.sets[:, :-1] - self._count
        on_anchors = jnp.zeros((drawn, len(far.root)))
        on_anchors = on_anchors.at[own, np.where(earlier < 0, len(far.root), earlier)].add(
            rows.weights, mode="drop"
        )
        root = jnp.hstack([root, inverse @ on_anchors @ far.root])
        return mean.at[chain.in_gaps].set(far.mean[:, 0]), root @ root.T

    def _in_gaps(self, targets: np.ndarray) -> np.ndarray:
        if self._count <= _nearest_count(self._neighbors):
            return np.zeros(len(targets), bool)
        return self._inner.serves(targets)

    def _by_layout(self, targets: np.ndarray) -> list[tuple[GapLayout, np.ndarray]]:
        """For targets in gaps, each layout that they need and its rows. The outer one is last."""
        are_outside = self._inner.gaps.are_outside(targets)
        both = (self._inner, ~are_outside), (self._outer, are_outside)
        return [(layout, np.flatnonzero(is_own)) for layout, is_own in both if is_own.any()]

    def _place(self, layout: GapLayout, targets: np.ndarray) -> tuple[GapKriging, Placed]:
        """Some callers come with the same targets for each draw."""
        placed, found = layout.place(targets), self._last_used.get(layout)
        if found is None or not np.array_equal(found.patches, placed.patches):
            found = self._last_used[layout] = GapKriging(layout, placed.patches)
        return found, placed

    def _krige_in_gaps(
        self,
        routes: Sequence[ConcreteRows],
        noise_vars: np.ndarray,
        columns: np.ndarray,
        targets: np.ndarray,
        rows: np.ndarray,
    ) -> Kriged:
        result = Kriged.empty(slice(0, len(rows)), len(routes), columns.shape[1])

        def krige(
            layout: GapLayout, gap_kriging: GapKriging, own: list[np.ndarray], at: int
        ) -> None:
            points = self._points(routes[at].covariance, targets, rows, layout)
            matrices = SetMatrices(routes[at], points)
            anchored = gap_kriging.anchor(matrices, noise_vars[at], columns)
            gap_kriging.krige(matrices, anchored, own, result.mean[at], result.variance[at])

        for layout, own in self._by_layout(targets[rows]):
            gap_kriging, placed = self._place(layout, targets[rows[own]])
            one = functools.partial(krige, layout, gap_kriging, [own[each] for each in placed.rows])
            with one_blas_thread():
                thread_map(one, range(len(routes)))
        return result

    def _krige_near(
        self,
        routes: Sequence[ConcreteRows],
        noise_vars: np.ndarray,
        columns: np.ndarray,
        targets: np.ndarray,
        is_near: np.ndarray,
        result: Kriged,
    ) -> None:
        if not len(rows := result.rows[is_near]):
            return
        used, sets = _compact(self._near_sets(targets[rows]), self._count + len(rows))
        of_data, values = used[used < self._count], _padded(columns, used)
        for at, route in enumerate(routes):
            sites = route.covariance.at_sites(self._ordered.sites).take(of_data)
            points = Points.joined(sites, route.covariance.at_targets(targets).take(rows))
            near = route(sets, points, np.pad(noise_vars[at, of_data], (0, len(rows))), values)
            result.mean[at, is_near], result.variance[at, is_near] = -near.residuals, near.variances

    def _points(
        self,
        covariance: Covariance,
        targets: np.ndarray,
        rows: np.ndarray | slice,
        layout: GapLayout | None,
    ) -> Points:
        """The data, the anchors of any layout, and some of the targets."""
        chosen = covariance.at_targets(targets).take(rows)
        anchors = [] if layout is None else [layout.at_anchors(covariance)]
        return Points.joined(covariance.at_sites(self._ordered.sites), *anchors, chosen)

    def _near_sets(self, targets: np.ndarray) -> np.ndarray:
        near = self._nearest_data(self._ordered.frame(targets), _nearest_count(self._neighbors))
        return np.column_stack([near, self._count + np.arange(len(targets), dtype=np.int32)])

    def _nearest_data(self, framed: np.ndarray, count: int) -> np.ndarray:
        return self._ordered.nearest(framed, min(count, self._count), TARGET_SCALES)

    def _chain(self, targets: np.ndarray, is_by_place: bool) -> _Chain:
        """The targets in max-min order. With `is_by_place`, those that coincide are drawn once."""
        frame, in_gaps = self._ordered.frame, np.flatnonzero(self._in_gaps(targets))
        layout = self._by_layout(targets[in_gaps])[-1][0] if len(in_gaps) else None
        anchors = targets[:0] if layout is None else layout.anchors
        distinct = copies = np.arange(len(targets))
        if is_by_place:
            _, distinct, copies = np.unique(targets, axis=0, return_index=True, return_inverse=True)
        framed = frame(targets[distinct])
        order = max_min_order(framed, self._ordered.gaps(framed))[0]
        framed, own = framed[order], len(anchors) + np.arange(len(order), dtype=np.int32)
        search = OrderedSearch(np.vstack([frame(anchors), framed]))
        latent = min(self._neighbors, search.count)
        earlier = search.nearest(framed, latent, before=own)
        of_latent = np.where(earlier >= 0, earlier + self._count, -1)
        of_data = self._nearest_data(framed, self._neighbors // 2)
        sets = np.column_stack([of_data, of_latent, own + self._count])
        first, places = self._count + len(anchors), np.argsort(order)[copies.ravel()]
        return _Chain(in_gaps, layout, first, distinct[order], sets, latent, places)


def _trace_in_gaps(
    layout: GapLayout,
    route: TracedRows,
    covariance: Covariance,
    points: Points,
    noise_var: Array,
    columns: Array,
    targets: np.ndarray,
) -> tuple[InGaps, Array]:
    """With the noise variances of the data and the anchors."""
    noise_var = layout.noise(noise_var, jitter(covariance, points))
    known = Known(covariance, points, covariance.drift(route.sites)(points), noise_var)
    of_kernel = Kernel.matrix if route.layout is None else host_kernels.matrix
    return krige_in_gaps(layout, known, columns, layout.place(targets), of_kernel), noise_var


def _nearest_count(neighbors: int) -> int:
    """How many data a target outside the gaps is kriged from."""
    return neighbors + -(-neighbors // 2)


def _is_by_place(covariance: Covariance) -> bool:
    """Whether targets that coincide have one value."""
    return covariance.target_weights is None and covariance.target_times is None


def _runs(in_gaps: np.ndarray, size: int, most: int) -> Iterator[slice]:
    """Runs of whole chunks of `size` targets, with about `most` of a run's in gaps."""
    start = total = 0
    for stop in range(size, len(in_gaps) + size, size):
        total += int(np.count_nonzero(in_gaps[stop - size : stop]))
        if total >= most or stop >= len(in_gaps):
            yield slice(start, min(stop, len(in_gaps)))
            start, total = stop, 0


def _compact(sets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points that the sets use, and the sets renumbered among those."""
    is_used = np.zeros(count + 1, bool)
    is_used[sets] = True
    numbers = np.cumsum(is_used, dtype=np.int32) - 1
    numbers[-1] = -1
    return np.flatnonzero(is_used[:-1]), numbers[sets]


def _padded(columns: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The rows `used` of the columns, which are zero beyond the data."""
    values, of_data = np.zeros((len(used), columns.shape[1])), used[used < len(columns)]
    values[: len(of_data)] = columns[of_data]
    return values


@compiled()
def accumulate(links: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add to each row, in order, its weighted earlier rows."""
    for row in range(len(links)):
        for place in range(links.shape[1]):
            for column in range(values.shape[1]):
                values[row, column] += weights[row, place] * values[links[row, place], column]
    return values
