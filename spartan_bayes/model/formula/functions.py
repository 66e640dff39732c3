"""Everything that a formula can call or name, other than its columns."""

from collections.abc import Callable

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.special import logit

_UFUNCS = (
    *(np.log, np.log10, np.log2, np.log1p, np.exp, np.expm1, np.sqrt, np.cbrt, np.square, np.power),
    *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.arctan2, np.sinh, np.arcsinh),
    *(np.tanh, np.hypot, np.radians, np.deg2rad, np.minimum, np.maximum, np.sign, np.floor),
)
_NUMPY = (*(function.__name__ for function in _UFUNCS), "abs", "clip", "where")
_MODULES = ("np", "numpy")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")

SPLINES = frozenset({"bs", "cr", "cs", "cc"})
# These learn from the fitted rows, and keep what they learn in an argument `_state`.
STATEFUL = SPLINES | {"center", "scale", "standardize", "poly"}
CONTRASTS: dict[str, Callable[..., object]] = {
    **{name: TRANSFORMS[name] for name in _CONTRASTS},  # type: ignore[misc]
    **{f"contr.{name.lower()}": getattr(TRANSFORMS["contr"], name.lower()) for name in _CONTRASTS},
}
FUNCTIONS: dict[str, Callable[..., object]] = {
    **{name: getattr(np, name) for name in _NUMPY},
    **{f"{module}.{name}": getattr(np, name) for module in _MODULES for name in _NUMPY},
    **{name: TRANSFORMS[name] for name in ("I", "C", *STATEFUL)},  # type: ignore[misc]
    **CONTRASTS,
    "logit": logit,
}
CONSTANTS: dict[str, object] = {
    **{f"{module}.pi": np.pi for module in _MODULES},
    **{name: contrast for name, contrast in CONTRASTS.items() if "." in name},
}
