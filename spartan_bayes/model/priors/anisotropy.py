"""Priors for a geometric anisotropy that keeps areas and volumes, so ranges keep their meaning."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import helmert

from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.space.anisotropy import Anisotropy

RATIO, ANGLE, SCALES = "anisotropy_ratio", "anisotropy_angle", "anisotropy_scales"
_LOG_RATIO_SCALE = 0.7
_LOG_SCALE_SD = 2.0


class AnisotropyPriors:
    """A ratio and an angle in two dimensions; a scale for each axis in more."""

    def __init__(self, dim: int, priors: Priors) -> None:
        if dim < 2:
            raise ValueError("anisotropy=True needs two or more coordinates. Drop it for a line.")
        self._dim, self._priors = dim, priors
        self._is_polar = False
        if dim > 2:
            priors.described[SCALES] = f"LogNormal(0, {_LOG_SCALE_SD:g}) each, with product 1"
        elif priors.take(RATIO) is None and priors.take(ANGLE) is None:
            priors.described[RATIO] = "its log is Rayleigh(0.7), 95% below 5.5"
            priors.described[ANGLE] = "Uniform(0, 180)"
        else:
            self._is_polar = True
            priors.declare(RATIO, dist.LogNormal(0.0, 1.0))
            priors.declare(ANGLE, dist.Uniform(0.0, 180.0), -np.inf)

    def sample(self) -> dict[str, Any]:
        if self._dim > 2:
            z = numpyro.sample("_anisotropy", dist.Normal().expand((self._dim - 1,)))
            return {SCALES: jnp.exp(_LOG_SCALE_SD * z @ helmert(self._dim))}
        if self._is_polar:
            return {name: self._priors.sample(name) for name in (RATIO, ANGLE)}
        # A point in the plane has no seam at 180 degrees and no edge at a ratio of 1.
        z = numpyro.sample("_anisotropy", dist.Normal().expand((2,))) + 1e-6
        return {
            RATIO: jnp.exp(_LOG_RATIO_SCALE * jnp.hypot(z[0], z[1])),
            ANGLE: jnp.rad2deg(jnp.arctan2(z[1], z[0])) / 2,
        }

    def anisotropy(self, values: Mapping[str, Any]) -> Anisotropy:
        if self._dim > 2:
            return Anisotropy(values[SCALES])
        return Anisotropy(values[RATIO] ** np.array([0.5, -0.5]), values[ANGLE])


def about_axial_mean(degrees: np.ndarray) -> np.ndarray:
    """The same axes, within 90 degrees of their mean, so that ordinary summaries are right."""
    mean = np.round(np.rad2deg(np.angle(np.exp(2j * np.deg2rad(degrees)).mean())) / 2, 9) % 180
    return degrees - 180 * np.round((degrees - mean) / 180)
