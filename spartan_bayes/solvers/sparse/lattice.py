"""The Laplacian of a grid: closed-form eigenvalues and fast transforms."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dct, idct
from scipy import sparse

from spartan_bayes.solvers.sparse.elimination import nested_dissection
from spartan_bayes.solvers.sparse.laplacian import Coefficients, Spectral

BOUNDARIES = ("neumann", "dirichlet", "periodic")
_Pair: TypeAlias = tuple[jax.Array, jax.Array]


class LatticeLaplacian(Spectral):
    """The sum over the axes of second differences, each divided by its step squared."""

    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...], boundary: str) -> None:
        super().__init__()
        self.shape, self.spacing, self.boundary = shape, spacing, boundary
        self.size, self.cell_volume = math.prod(shape), math.prod(spacing)
        self.has_constant_mode = boundary != "dirichlet"

    @property
    def matrix(self) -> sparse.csr_array:
        total = sparse.csr_array((self.size, self.size))
        for axis, (count, step) in enumerate(zip(self.shape, self.spacing, strict=True)):
            before, after = math.prod(self.shape[:axis]), math.prod(self.shape[axis + 1 :])
            line = sparse.kron(_second_difference(count, self.boundary), sparse.eye_array(after))
            total = total + sparse.kron(sparse.eye_array(before), line, format="csr") / step**2
        return sparse.csr_array(total)

    def axis_eigenvalues(self) -> list[np.ndarray]:
        return [
            (2 * np.sin(_frequencies(count, self.boundary) / 2) / step) ** 2
            for count, step in zip(self.shape, self.spacing, strict=True)
        ]

    def eigenvalues(self) -> jax.Array:
        # The barrier stops the compiler from storing the sum as a constant of the grid's size.
        axes = jax.lax.optimization_barrier([jnp.asarray(a) for a in self.axis_eigenvalues()])
        return functools.reduce(lambda total, axis: (total[:, None] + axis).ravel(), axes)

    def apply(self, x: jax.Array) -> jax.Array:
        """L x."""
        grid = x.reshape(*x.shape[:-1], *self.shape)
        total = jnp.zeros_like(grid)
        for axis, step in enumerate(self.spacing, start=x.ndim - 1):
            below, above = (_shifted(grid, axis, by, self.boundary) for by in (1, -1))
            total += ((grid - below) + (grid - above)) / step**2
        return total.reshape(x.shape)

    def quadratic(self, coefficients: Coefficients, x: jax.Array) -> jax.Array:
        return _quadratic(self, jnp.asarray(coefficients), x)

    def to_modes(self, x: jax.Array) -> jax.Array:
        return self._along_axes(_TRANSFORMS[self.boundary][0], x)

    def from_modes(self, amplitudes: jax.Array) -> jax.Array:
        return self._along_axes(_TRANSFORMS[self.boundary][1], amplitudes)

    def node_variances(self, mode_variances: jax.Array) -> jax.Array:
        return self._along_axes(_TRANSFORMS[self.boundary][2], mode_variances)

    def _along_axes(self, transform: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
        grid = x.reshape(*x.shape[:-1], *self.shape)
        for _ in self.shape:
            grid = jnp.moveaxis(transform(grid), -1, x.ndim - 1)
        return grid.reshape(x.shape)

    def _order(self, degree: int) -> np.ndarray | None:
        is_wide = sorted((1, *self.shape))[-2] > 8
        if self.boundary == "periodic" or not is_wide or (degree == 1 and self.size < 20_000):
            return None
        return nested_dissection(self.shape, degree)


@functools.lru_cache(maxsize=16)
def lattice_laplacian(
    shape: tuple[int, ...], spacing: tuple[float, ...], boundary: str
) -> LatticeLaplacian:
    """One object for equal lattices, so that what is compiled for it is reused."""
    return LatticeLaplacian(shape, spacing, boundary)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quadratic(lattice: LatticeLaplacian, coefficients: jax.Array, x: jax.Array) -> jax.Array:
    once = lattice.apply(x)
    products = [x * x, x * once, once * once][: len(coefficients)]
    return sum(c * product for c, product in zip(coefficients, products, strict=True)).sum(-1)  # type: ignore[union-attr]


@_quadratic.defjvp
def _quadratic_tangent(lattice: LatticeLaplacian, primals: _Pair, tangents: _Pair) -> _Pair:
    """The gradient is 2 Q x, which is cheaper than the transpose of the stencil's slices."""
    (coefficients, x), (d_coefficients, dx) = primals, tangents
    powers = [x]
    for _ in range(len(coefficients) - 1):
        powers.append(lattice.apply(powers[-1]))
    forms = jnp.stack([(x * power).sum(-1) for power in powers], axis=-1)
    pushed = sum(c * power for c, power in zip(coefficients, powers, strict=True))
    return forms @ coefficients, forms @ d_coefficients + (2 * pushed * dx).sum(-1)


def _shifted(grid: jax.Array, axis: int, by: int, boundary: str) -> jax.Array:
    """Each cell's neighbour. Beyond an edge lies the cell itself, zero, or the far edge."""
    count = grid.shape[axis]
    kept = jax.lax.slice_in_dim(grid, max(0, -by), count - max(0, by), axis=axis)
    end = 0 if (by > 0) == (boundary == "neumann") else count - 1
    edge = jax.lax.slice_in_dim(grid, end, end + 1, axis=axis) * (boundary != "dirichlet")
    return jnp.concatenate([edge, kept][::by], axis=axis)


def _second_difference(count: int, boundary: str) -> sparse.sparray:
    if boundary == "periodic":
        steps = sparse.eye_array(count, k=1) + sparse.eye_array(count, k=1 - count)
        steps = steps - sparse.eye_array(count)
    else:
        steps = sparse.csr_array(sparse.eye_array(count + 1, count))
        steps = steps - sparse.eye_array(count + 1, count, k=-1)
        steps = steps[1:-1] if boundary == "neumann" else steps
    return steps.T @ steps


def _frequencies(count: int, boundary: str) -> np.ndarray:
    index = np.arange(count)
    if boundary == "dirichlet":
        return np.pi * (index + 1) / (count + 1)
    return np.pi * index / count * (2 if boundary == "periodic" else 1)


def _after_zero(x: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.zeros_like(x[..., :1]), x], axis=-1)


def _sine(x: jax.Array) -> jax.Array:
    """The orthonormal DST-I, which is its own inverse."""
    period = x.shape[-1] + 1
    return -jnp.fft.rfft(_after_zero(x), 2 * period).imag[..., 1:-1] * math.sqrt(2 / period)


def _hartley(x: jax.Array) -> jax.Array:
    """The real Fourier transform that is its own inverse."""
    waves = jnp.fft.fft(x, norm="ortho")
    return waves.real - waves.imag


# A squared mode is a constant plus a wave of twice the frequency, so one FFT sums them all.


def _squared_cosines(v: jax.Array) -> jax.Array:
    count = v.shape[-1]
    waves = jnp.fft.fft(v * np.exp(-1j * np.pi * np.arange(count) / count)).real
    return (v[..., 1:].sum(-1, keepdims=True) + waves) / count


def _squared_sines(v: jax.Array) -> jax.Array:
    waves = jnp.fft.fft(_after_zero(v)).real
    return (waves[..., :1] - waves[..., 1:]) / waves.shape[-1]


def _squared_waves(v: jax.Array) -> jax.Array:
    """Right where opposite frequencies have equal variances, as their eigenvalues are equal."""
    return jnp.broadcast_to(v.mean(-1, keepdims=True), v.shape)


_TRANSFORMS: dict[str, tuple[Callable[[jax.Array], jax.Array], ...]] = {
    "neumann": (
        functools.partial(dct, norm="ortho"),
        functools.partial(idct, norm="ortho"),
        _squared_cosines,
    ),
    "dirichlet": (_sine, _sine, _squared_sines),
    "periodic": (_hartley, _hartley, _squared_waves),
}
