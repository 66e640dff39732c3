"""Names for the types that many layers share."""

from collections.abc import Mapping
from typing import SupportsIndex, TypeAlias

import jax
import numpy as np

Array: TypeAlias = np.ndarray | jax.Array
Real: TypeAlias = float | Array  # one number, known now or only at run time
Values: TypeAlias = Mapping[str, Array]  # the parameters of one draw, by name
Draws: TypeAlias = dict[str, np.ndarray]  # each value has the draws on its first axis

RealLike: TypeAlias = Real | np.number  # one number, as a user may give it
Seed: TypeAlias = SupportsIndex | np.random.Generator | None  # None gives other draws each time
