import numpy as np
import pytest


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array itself."""
    return pytest.approx(np.asarray(expected), **{k: float(v) for k, v in tolerances.items()})
