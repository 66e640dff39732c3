"""Everything that a formula can call or name, other than its columns."""

from collections.abc import Callable

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.special import logit

_NUMPY = (
    *("log", "log10", "log2", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "power", "abs"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "arcsinh", "tanh"),
    *("hypot", "radians", "deg2rad", "minimum", "maximum", "clip", "where", "sign", "floor"),
)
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
