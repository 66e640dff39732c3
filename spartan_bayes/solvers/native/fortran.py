"""SciPy's BLAS and LAPACK, for compiled loops. Every argument is a pointer."""

from collections.abc import Callable

import numba
from llvmlite.binding import add_symbol
from numba.extending import get_cython_function_address


def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    """Linking it by name lets numba cache its callers."""
    symbol = f"spartan_bayes_{name}"
    add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return numba.types.ExternalFunction(symbol, numba.void(*[numba.types.voidptr] * arguments))


potrf = _routine("lapack", "dpotrf", 5)
potri = _routine("lapack", "dpotri", 5)
trsm = _routine("blas", "dtrsm", 11)
trmm = _routine("blas", "dtrmm", 11)
syrk = _routine("blas", "dsyrk", 10)
symm = _routine("blas", "dsymm", 12)
gemm = _routine("blas", "dgemm", 13)
LETTERS = tuple(b"LRNT")
