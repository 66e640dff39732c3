"""Real bases of the Spartan energy's eigenstates (Hristopulos 2006, section II).

Lengths are in units of xi. A root is t = (k xi)^2 for the state exp(k y), so a negative root
oscillates. Only the span of a basis matters, and each is chosen to stay well conditioned: where
roots merge, one state gives way to its derivative in t; where states are steep, each is divided by
its largest value. The last axis of an input runs over the points of one neighbourhood.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np
from scipy import special

_MERGED = 1e-4  # the relative change of a state between two roots that count as one

States = Callable[[complex, np.ndarray, bool], list[np.ndarray]]


def characteristic_roots(eta1: float, energy: float, band: float = math.inf) -> list[complex]:
    """The roots of t^2 - eta1 t + 1 - energy (eq. 11) with |k xi| within the band (eq. 16)."""
    larger = (eta1 + math.copysign(1, eta1) * cmath.sqrt(eta1**2 - 4 * (1 - energy))) / 2
    if larger.imag:
        roots = [larger, larger.conjugate()]
    else:
        roots = [larger, (1 - energy) / larger if larger else 0j]
    return [root for root in roots if abs(root) <= band**2 * (1 + 1e-12)]


def plane_states(roots: list[complex], reach: float, along: np.ndarray) -> np.ndarray:
    """Two states a root, at signed distances `along` a direction; states on a new last axis."""

    def states(root: complex, y: np.ndarray, derivative: bool) -> list[np.ndarray]:
        k = cmath.sqrt(root)
        if k.real * reach > 1:
            rate = k if k.imag else k.real
            ends = y.max(axis=-1, keepdims=True), y.min(axis=-1, keepdims=True)
            waves = [np.exp(rate * (y - ends[0])), np.exp(-rate * (y - ends[1]))]
            return [y * wave for wave in waves] if derivative else waves
        if derivative:
            return [y**2 * _regular(1.5, root, y), y**3 * _regular(2.5, root, y)]
        return [_regular(0.5, root, y), y * _regular(1.5, root, y)]

    return _real_basis(states, roots, reach, along)


def isotropic_states(roots: list[complex], reach: float, radii: np.ndarray, dim: int) -> np.ndarray:
    """One state a root, the mean of its plane waves over all directions."""

    def states(root: complex, r: np.ndarray, derivative: bool) -> list[np.ndarray]:
        b, k = dim / 2 + derivative, cmath.sqrt(root)
        if k.real * reach > 100:
            z = (k if k.imag else k.real) * np.maximum(r, 1e-10 / abs(k))
            state = special.ive(b - 1, z) * z ** (1 - b)
            state *= np.exp(z.real - z.real.max(axis=-1, keepdims=True))
        else:
            state = _regular(b, root, r)
        return [r**2 * state if derivative else state]

    return _real_basis(states, roots, reach, radii)


def _real_basis(states: States, roots: list[complex], reach: float, x: np.ndarray) -> np.ndarray:
    first, last = roots[0], roots[-1]
    change = abs(first - last) * reach**2 / (1 + abs(first) ** 0.5 * reach)
    if len(roots) == 2 and change < _MERGED:
        middle = complex((first + last).real / 2)
        columns = states(middle, x, False) + states(middle, x, True)
    elif first.imag:
        columns = [part for state in states(first, x, False) for part in (state.real, state.imag)]
    else:
        columns = [state for root in roots for state in states(root, x, False)]
    return np.stack(columns, axis=-1)


def _regular(b: float, root: complex, x: np.ndarray) -> np.ndarray:
    """0F1(; b; root x^2 / 4), which is 1 at zero: cosh for b = 1/2, I_0 for b = 1, and so on."""
    if root == 0:
        return np.ones_like(x)
    if b not in (0.5, 1.5):
        return special.hyp0f1(b, (root if root.imag else root.real) * x**2 / 4)
    if root.imag == 0 and root.real < 0:
        z, even, odd = math.sqrt(-root.real) * x, np.cos, np.sin
    else:
        z, even, odd = (cmath.sqrt(root) if root.imag else root.real**0.5) * x, np.cosh, np.sinh  # type: ignore[assignment]
    return even(z) if b == 0.5 else np.divide(odd(z), z, out=np.ones_like(z), where=z != 0)
