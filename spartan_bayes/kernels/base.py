"""What every kernel offers."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.space.sites import lengths


class Kernel(eqx.Module):
    """A radial covariance model: an immutable pytree whose leaves are its real parameters.

    With an anisotropy, the radial methods describe the kernel before it is stretched.
    """

    dim: eqx.AbstractVar[int]
    anisotropy: eqx.AbstractVar[Anisotropy | None]

    @abc.abstractmethod
    def covariance(self, r: Any) -> jax.Array:
        """The covariance at distances `r`; the generalised covariance of an intrinsic kernel."""

    @abc.abstractmethod
    def scaled(self, factor: Any) -> Self:
        """The same kernel with its covariance multiplied by `factor`."""

    @property
    @abc.abstractmethod
    def is_permissible(self) -> jax.Array:
        """Whether the parameters give a valid covariance. Only traced ones can fail to."""

    @property
    def variance(self) -> jax.Array:
        return self.covariance(0.0)

    def correlation(self, r: Any) -> jax.Array:
        return self.covariance(r) / self.variance

    def variogram(self, r: Any) -> jax.Array:
        """The semivariogram at distances `r`."""
        return self.variance - self.covariance(r)

    def isotropic_coords(self, coords: Any) -> jax.Array:
        """Coordinates or lags, mapped to the frame in which the kernel is isotropic."""
        coords = jnp.asarray(coords)
        return coords if self.anisotropy is None else coords @ self.anisotropy.matrix

    def matrix(self, coords: Any, other_coords: Any = None) -> jax.Array:
        """Covariances between two sets of sites, of shapes (n, d) and (m, d)."""
        other_coords = coords if other_coords is None else other_coords
        lags = coords[:, None, :] - other_coords[None, :, :]
        return self.covariance(lengths(self.isotropic_coords(lags)))

    def check_sites(self, site_dim: int) -> None:
        """Refuse sites that this kernel cannot serve."""
        name = type(self).__name__
        if site_dim > self.dim:
            raise ValueError(
                f"{name}(dim={self.dim}) is not valid on sites of dimension {site_dim}. "
                f"Build the kernel with dim={site_dim}."
            )
        if self.anisotropy is not None and self.anisotropy.dim != site_dim:
            raise ValueError(
                f"The anisotropy has {self.anisotropy.dim} scales but the sites have "
                f"{site_dim} coordinates. Give one scale for each coordinate."
            )

    def check_stationary(self, purpose: str) -> None:
        """Refuse a kernel without a finite variance, naming `purpose` ("A likelihood")."""
