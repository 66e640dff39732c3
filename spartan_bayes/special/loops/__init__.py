"""The special functions again, as compiled loops with first derivatives derived by hand.

XLA takes seconds to compile the JAX versions, and these load from numba's cache. A `Loop` is called
as `loop(rows, x, *scalars)` on a vector x >= 0. The rows start as zeros. The first gets the values,
and if there are more, they get the derivatives in x and in each scalar.
"""

from collections.abc import Callable
from typing import TypeAlias

Loop: TypeAlias = Callable[..., None]
