"""The tuned dense likelihood: kernel tables, LAPACK on the host, and analytic gradients."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.typing import ArrayLike

from spartan_bayes._parallel import one_blas_thread
from spartan_bayes.execution.program import is_for_program
from spartan_bayes.solvers.covariance_tables import Form, Tabulated
from spartan_bayes.solvers.dense import batches, pairs, root_adjoint
from spartan_bayes.solvers.dense.kriging import JITTERS
from spartan_bayes.solvers.dense.matrix import Assembly
from spartan_bayes.solvers.native import lapack
from spartan_bayes.solvers.native.host import host_call, read_only

# Up to this size more threads gain nothing, and on a busy machine they lose tenfold.
_MOST_FOR_ONE_THREAD = 600
_MOST_COLUMNS_FUSED = 32  # the Gram matrix of more is work for BLAS

Results = tuple[jax.Array, ...]
_GramSaved = tuple[Tabulated, jax.Array, Results]
_PrecisionSaved = tuple[Tabulated, jax.Array]
_ColourSaved = tuple[Tabulated, jax.Array, jax.Array]


@dataclass(frozen=True, eq=False)
class HostAlgebra:
    """`DenseSolver`'s methods for K = tabulated + diag(noise_var), in reverse mode only.

    All but `colour` also return the least conditional variance, against which to judge the
    tables' error. That is zero where K cannot be factorised.

    Attributes:
        isotropic: As in `Assembly`.
        spare: Matrices to use again. Fresh memory costs a page fault every 4 kB, as much as
            filling it.
    """

    form: Form
    isotropic: np.ndarray | None
    spare: list[np.ndarray]

    def gram(self, tabulated: Tabulated, noise_var: jax.Array, columns: jax.Array) -> Results:
        shapes = [(), (columns.shape[1],) * 2, ()]

        @jax.custom_vjp
        def gram(tabulated: Tabulated, noise_var: jax.Array, columns: jax.Array) -> Results:
            tables, coords, weights, drift = tabulated
            if (
                len(tables) > 1
                or weights.size
                or drift.size
                or columns.shape[1] > _MOST_COLUMNS_FUSED
            ):
                return tabulated.host_call(self._gram, shapes, noise_var, columns)
            arrays = tables[0], noise_var, columns, *coords[: self.form.is_stretched[0]]
            # Nested `vmap`s would order their axes in one way here and in another in `forward`.
            return host_call(self._grams, shapes, *arrays, takes_batches=is_for_program())

        def forward(
            tabulated: Tabulated, noise_var: jax.Array, columns: jax.Array
        ) -> tuple[Results, _GramSaved]:
            more = [*shapes, columns.shape, *_gradient_shapes(tabulated)]
            found = tabulated.host_call(self._gram_and_gradient, more, noise_var, columns)
            log_det, products, least, solved, *of_log_det = found
            return (log_det, products, least), (tabulated, solved, tuple(of_log_det))

        def backward(
            saved: _GramSaved, cotangents: Results
        ) -> tuple[Tabulated, jax.Array, jax.Array]:
            (tabulated, solved, of_log_det), (for_log_det, for_gram, _) = saved, cotangents
            mixed = solved @ (for_gram + for_gram.T) / 2
            shapes = _gradient_shapes(tabulated)
            of_gram = tabulated.host_call(self._pull_back_product, shapes, mixed, solved)
            both = zip(of_log_det, of_gram, strict=True)
            *to_tabulated, to_noise = (for_log_det * a - b for a, b in both)
            return Tabulated(*to_tabulated), to_noise, 2 * mixed

        gram.defvjp(forward, backward)
        return gram(tabulated, noise_var, columns)

    def precision(self, tabulated: Tabulated, noise_var: jax.Array) -> Results:
        def value(tabulated: Tabulated, noise_var: jax.Array) -> Results:
            return tabulated.host_call(self._precision, [(), noise_var.shape * 2, ()], noise_var)

        def forward(tabulated: Tabulated, noise_var: jax.Array) -> tuple[Results, _PrecisionSaved]:
            log_det, inverse, least = value(tabulated, noise_var)
            return (log_det, inverse, least), (tabulated, inverse)

        def backward(saved: _PrecisionSaved, cotangents: Results) -> tuple[Tabulated, jax.Array]:
            (tabulated, inverse), (for_log_det, for_inverse, _) = saved, cotangents
            shapes = _gradient_shapes(tabulated)
            *to_tabulated, to_noise = tabulated.host_call(
                self._pull_back_precision, shapes, inverse, for_log_det, for_inverse
            )
            return Tabulated(*to_tabulated), to_noise

        precision = jax.custom_vjp(value)
        precision.defvjp(forward, backward)
        return precision(tabulated, noise_var)

    def precision_terms(
        self, tabulated: Tabulated, noise_var: jax.Array, columns: jax.Array
    ) -> Results:
        """Not differentiable."""
        shapes = [columns.shape, noise_var.shape, ()]
        return tabulated.host_call(self._precision_terms, shapes, noise_var, columns)

    def colour(self, tabulated: Tabulated, noise_var: jax.Array, white: jax.Array) -> jax.Array:
        """L white alone, for the Cholesky factor L. K gets more jitter if it needs that."""

        def forward(
            tabulated: Tabulated, noise_var: jax.Array, white: jax.Array
        ) -> tuple[jax.Array, _ColourSaved]:
            shapes = [white.shape, noise_var.shape * 2]
            draws, inverse = tabulated.host_call(self._colour_and_invert, shapes, noise_var, white)
            return draws, (tabulated, inverse, white)

        def backward(
            saved: _ColourSaved, for_draws: jax.Array
        ) -> tuple[Tabulated, jax.Array, jax.Array]:
            tabulated, inverse, white = saved
            shapes = [*_gradient_shapes(tabulated), white.shape]
            *to_tabulated, to_noise, to_white = tabulated.host_call(
                self._pull_back_colour, shapes, inverse, white, for_draws
            )
            return Tabulated(*to_tabulated), to_noise, to_white

        @jax.custom_vjp
        def colour(tabulated: Tabulated, noise_var: jax.Array, white: jax.Array) -> jax.Array:
            return tabulated.host_call(self._colour, [white.shape], noise_var, white)[0]

        colour.defvjp(forward, backward)
        return colour(tabulated, noise_var, white)

    # The rest runs on the host.

    @contextlib.contextmanager
    def _workspace(self, tabulated: Tabulated) -> Iterator[tuple[Assembly, np.ndarray]]:
        with self._matrix(len(tabulated.drift)) as matrix:
            yield Assembly(self.form, tabulated, isotropic=self.isotropic), matrix

    @contextlib.contextmanager
    def _matrix(self, n: int) -> Iterator[np.ndarray]:
        try:
            matrix = self.spare.pop()
        except IndexError:
            matrix = np.zeros((n, n))
        with one_blas_thread() if n <= _MOST_FOR_ONE_THREAD else contextlib.nullcontext():
            yield matrix
        self.spare.append(matrix)

    def _grams(
        self,
        table: np.ndarray,
        noise_var: np.ndarray,
        columns: np.ndarray,
        coords: np.ndarray | None = None,
    ) -> Sequence[ArrayLike]:
        leading = table.shape[:-1]

        def flat(array: np.ndarray) -> np.ndarray:
            return read_only(array.reshape(math.prod(leading), *array.shape[len(leading) :]))

        positions = np.empty(0) if self.isotropic is None else self.isotropic
        places = np.empty((0, 0, 0)) if coords is None else flat(coords).copy()
        with self._matrix(noise_var.shape[-1]) as matrix:
            found = batches.grams(
                matrix,
                flat(table),
                positions,
                places,
                self.form.position_map,
                flat(noise_var),
                flat(columns),
            )
        return [each.reshape((*leading, *each.shape[1:])) for each in found]

    def _gram(
        self, tabulated: Tabulated, noise_var: np.ndarray, columns: np.ndarray
    ) -> Sequence[ArrayLike]:
        with self._workspace(tabulated) as (assembly, matrix):
            if (factor := assembly.factorise(matrix, noise_var)) is None:
                return np.inf, 0.0, 0.0
            white = factor.whiten(columns)
            return factor.log_det, white @ white.T, factor.least_variance

    def _gram_and_gradient(
        self, tabulated: Tabulated, noise_var: np.ndarray, columns: np.ndarray
    ) -> Sequence[ArrayLike]:
        """Also K^-1 columns, and the gradient of log det K."""
        with self._workspace(tabulated) as (assembly, matrix):
            if (factor := assembly.factorise(matrix, noise_var)) is None:
                return np.inf, 0.0, 0.0, 0.0, *(0.0 for _ in _gradient_shapes(tabulated))
            white = factor.whiten(columns)
            results = factor.log_det, white @ white.T, factor.least_variance
            return *results, factor.solve_and_invert(white), *_gradient(assembly, matrix)

    def _pull_back_product(
        self, tabulated: Tabulated, first: np.ndarray, second: np.ndarray
    ) -> Sequence[ArrayLike]:
        with self._workspace(tabulated) as (assembly, matrix):
            lapack.lower_product(matrix, first, second)
            return _gradient(assembly, matrix)

    def _precision_terms(
        self, tabulated: Tabulated, noise_var: np.ndarray, columns: np.ndarray
    ) -> Sequence[ArrayLike]:
        with self._workspace(tabulated) as (assembly, matrix):
            if (factor := assembly.factorise(matrix, noise_var)) is None:
                return np.nan, np.nan, 0.0
            solved = factor.solve_and_invert(factor.whiten(columns))
            return solved, matrix.diagonal().copy(), factor.least_variance

    def _precision(self, tabulated: Tabulated, noise_var: np.ndarray) -> Sequence[ArrayLike]:
        with self._workspace(tabulated) as (assembly, matrix):
            if (factor := assembly.factorise(matrix, noise_var)) is None:
                return np.inf, 0.0, 0.0
            lapack.invert_from_factor(matrix)
            return factor.log_det, pairs.symmetric(matrix), factor.least_variance

    def _pull_back_precision(
        self,
        tabulated: Tabulated,
        inverse: np.ndarray,
        for_log_det: np.ndarray,
        for_inverse: np.ndarray,
    ) -> Sequence[ArrayLike]:
        """K's cotangent is K^-1 (for_log_det I - for_inverse K^-1), made symmetric."""
        with self._workspace(tabulated) as (assembly, matrix):
            # A triangle with the same symmetric part halves the cost of the first product.
            np.add(for_inverse, for_inverse.T, out=matrix)
            np.einsum("ii->i", matrix)[:] /= 2
            product = -inverse
            lapack.multiply_rows(matrix, product)
            np.einsum("ii->i", product)[:] += for_log_det
            lapack.lower_product(matrix, inverse, product)
            return _gradient(assembly, matrix)

    def _colour(
        self, tabulated: Tabulated, noise_var: np.ndarray, white: np.ndarray
    ) -> Sequence[ArrayLike]:
        with self._workspace(tabulated) as (assembly, matrix):
            return [_coloured(assembly, matrix, noise_var, white)]

    def _colour_and_invert(
        self, tabulated: Tabulated, noise_var: np.ndarray, white: np.ndarray
    ) -> Sequence[ArrayLike]:
        """Also L^-1, in a lower triangle."""
        with self._workspace(tabulated) as (assembly, matrix):
            draws = _coloured(assembly, matrix, noise_var, white)
            lapack.invert_triangle(matrix)
            return draws, matrix.copy()

    def _pull_back_colour(
        self, tabulated: Tabulated, inverse: np.ndarray, white: np.ndarray, for_draws: np.ndarray
    ) -> Sequence[ArrayLike]:
        with self._workspace(tabulated) as (assembly, matrix):
            to_white = root_adjoint.pull_back(matrix, inverse, white, for_draws)
            return *_gradient(assembly, matrix), to_white


def _coloured(
    assembly: Assembly, matrix: np.ndarray, noise_var: np.ndarray, white: np.ndarray
) -> np.ndarray:
    """It leaves the factor in `matrix`."""
    size = 0.0
    for jitter in JITTERS:
        if assembly.factorise(matrix, noise_var + jitter * size) is not None:
            rows = np.array(white.T, order="C")
            lapack.multiply_rows(matrix, rows)
            return rows.T
        size = size or assembly.fill(matrix).diagonal().mean()
    return np.full(white.shape, np.nan)


def _gradient(assembly: Assembly, cotangent: np.ndarray) -> Sequence[ArrayLike]:
    """From the cotangent of K, those of `Tabulated`'s parts and then of the noise."""
    return *assembly.pull_back(cotangent), cotangent.diagonal().copy()


def _gradient_shapes(tabulated: Tabulated) -> list[tuple[int, ...]]:
    return [*(part.shape for part in tabulated), (len(tabulated.drift),)]
