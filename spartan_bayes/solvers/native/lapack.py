"""In-place LAPACK on the lower triangles of C-ordered matrices.

SciPy's Python wrappers hold the interpreter lock, which would make parallel chains take turns.
These call the same routines through ctypes, which releases it.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_ONE = ctypes.byref(ctypes.c_double(1.0))


@functools.cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    modules = cython_lapack, cython_blas
    capsule = next(m.__pyx_capi__[name] for m in modules if name in m.__pyx_capi__)
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)
    return signature(_pointer_of(capsule, _name_of(capsule)))


@functools.lru_cache(maxsize=256)
def _count(value: int) -> ctypes.Array[ctypes.c_int64]:
    # Eight bytes read correctly as either width of LAPACK integer on little-endian machines.
    return (ctypes.c_int64 * 1)(value)


def _address(matrix: np.ndarray) -> int:
    assert matrix.dtype == np.float64 and matrix.flags.c_contiguous
    return matrix.ctypes.data


def _in_place(name: str, matrix: np.ndarray, *flags: bytes) -> bool:
    status, order = ctypes.c_int64(0), _count(len(matrix))
    # Fortran sees the transpose, so its upper triangle is our lower one.
    _routine(name, 5 + len(flags))(
        b"U", *flags, order, _address(matrix), order, ctypes.byref(status)
    )
    return status.value == 0


def factorise(matrix: np.ndarray) -> bool:
    """Replace K by its Cholesky factor L, and say whether K was positive definite."""
    return _in_place("dpotrf", matrix) and bool(np.isfinite(matrix[-1, -1]))


def invert_from_factor(factor: np.ndarray) -> None:
    """Replace L by K^-1."""
    _in_place("dpotri", factor)


def invert_triangle(factor: np.ndarray) -> None:
    """Replace L by L^-1."""
    _in_place("dtrtri", factor, b"N")


def _on_rows(name: str, triangle: np.ndarray, rows: np.ndarray, transpose: bool) -> None:
    order, flag = _count(len(triangle)), b"N" if transpose else b"T"
    _routine(name, 11)(
        *(b"L", b"U", flag, b"N", order, _count(len(rows)), _ONE),
        *(_address(triangle), order, _address(rows), order),
    )


def solve_rows(factor: np.ndarray, rows: np.ndarray, transpose: bool = False) -> None:
    """Replace each row v by L^-1 v, or by L^-T v."""
    _on_rows("dtrsm", factor, rows, transpose)


def multiply_rows(triangle: np.ndarray, rows: np.ndarray) -> None:
    """Replace each row v by L v."""
    _on_rows("dtrmm", triangle, rows, transpose=False)


def multiply_transposed(triangle: np.ndarray, matrix: np.ndarray) -> None:
    """Replace a square matrix B by L' B."""
    order = _count(len(triangle))
    _routine("dtrmm", 11)(
        *(b"R", b"U", b"T", b"N", order, order, _ONE),
        *(_address(triangle), order, _address(matrix), order),
    )


def lower_product(matrix: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Write the symmetric part of first second' into the lower triangle."""
    order, width = _count(len(matrix)), _count(first.shape[1])
    half, zero = (ctypes.byref(ctypes.c_double(value)) for value in (0.5, 0.0))
    _routine("dsyr2k", 12)(
        *(b"U", b"T", order, width, half, _address(first), width),
        *(_address(second), width, zero, _address(matrix), order),
    )
