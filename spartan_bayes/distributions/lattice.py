"""Gaussian fields on regular grids: the Riemann sums of the continuum energies."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from spartan_bayes._checks import check_choice
from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array, Real
from spartan_bayes.distributions.attached import Attached
from spartan_bayes.distributions.markov import (
    MarkovField,
    Polynomial,
    aligned,
    parameter,
    parameter_shape,
)
from spartan_bayes.solvers.sparse.lattice import BOUNDARIES, LatticeLaplacian, lattice_laplacian
from spartan_bayes.space.grid import Grid, Shape


class _Lattice(MarkovField):
    _laplacian: LatticeLaplacian

    def __init__(self) -> None:
        super().__init__(parameter_shape(self), self._laplacian.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))


class BoltzmannGibbsLattice(_Lattice):
    """The field of mean zero with precision V (alpha0 I + alpha1 L).

    V is the volume of a cell and L is minus the discrete Laplacian, so the covariance tends to
    that of `BoltzmannGibbs(alpha0, alpha1)` as the spacing shrinks (Allard et al. 2021, section 4).

    Args:
        grid_shape: The event shape, of one to three axes.
        alpha0: Weighs the squared field; positive.
        alpha1: Weighs the squared gradient; not negative.
        spacing: The step, for all axes or for each.
        boundary: "neumann" (free edges), "dirichlet" (zero outside) or "periodic".
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "alpha0": constraints.positive,
        "alpha1": constraints.nonnegative,
    }
    reparametrized_params: ClassVar[list[str]] = ["alpha0", "alpha1"]

    def __init__(
        self,
        grid_shape: Shape,
        alpha0: ArrayLike,
        alpha1: ArrayLike,
        spacing: ArrayLike = 1.0,
        boundary: str = "neumann",
        *,
        validate_args: bool | None = None,
    ) -> None:
        owner = type(self).__name__
        self._laplacian = _prepare(grid_shape, spacing, boundary)
        # With Dirichlet edges, the gradient alone holds the field in place.
        self.alpha0 = parameter(owner, "alpha0", alpha0, is_positive=boundary != "dirichlet")
        self.alpha1 = parameter(owner, "alpha1", alpha1, is_positive=False)
        if not is_traced(alpha0, alpha1) and not np.all(self._is_permissible()):
            raise ValueError(
                f"{owner} needs alpha0 and alpha1 that are not negative and not both zero; "
                f"got {self.alpha0} and {self.alpha1}."
            )
        self.alpha0, self.alpha1 = aligned(self.alpha0, self.alpha1)
        super().__init__()

    @classmethod
    def from_leroux(
        cls,
        grid_shape: Shape,
        tau: ArrayLike,
        rho: ArrayLike,
        spacing: ArrayLike = 1.0,
        boundary: str = "neumann",
    ) -> Self:
        """The lattice whose precision is the Leroux one, with unit weights between neighbours."""
        lattice = _prepare(grid_shape, spacing, boundary)
        scale = parameter("from_leroux", "tau", tau) / lattice.cell_volume
        rho = parameter("from_leroux", "rho", rho, is_positive=False)
        if not is_traced(rho) and np.any((rho < 0) | (rho > 1)):
            raise ValueError(f"from_leroux needs rho between 0 and 1; got rho = {rho}.")
        alphas = scale * (1 - rho), scale * rho * _common_step(lattice) ** 2
        return cls(grid_shape, *alphas, spacing, boundary)

    def to_leroux(self) -> tuple[Real, Real]:
        """The (tau, rho) of the Leroux model with the same precision."""
        own, between = self._polynomial()
        between = between / _common_step(self._laplacian) ** 2
        return own + between, between / (own + between)

    def _polynomial(self) -> Polynomial:
        return boltzmann_gibbs_polynomial(self._laplacian, self.alpha0, self.alpha1)

    def _is_permissible(self) -> bool | Array:
        is_held = (self.alpha0 == 0) & (self.alpha1 > 0) & (not self._laplacian.has_constant_mode)
        return ((self.alpha0 > 0) & (self.alpha1 >= 0)) | is_held


class SpartanLattice(_Lattice):
    """The field of mean zero with precision V (I + eta1 xi^2 L + xi^4 L^2) / (eta0 xi^d).

    V is the volume of a cell and L is minus the discrete Laplacian, so the covariance tends to
    that of `Spartan(eta0, eta1, xi)` as the spacing shrinks. The parameters are permissible where
    the eigenvalues are positive: always if eta1 > -2, and for some xi below that.

    Args:
        grid_shape: The event shape, of one to three axes.
        eta0: The scale factor; positive.
        eta1: The rigidity.
        xi: The characteristic length; positive.
        spacing: The step, for all axes or for each.
        boundary: "neumann" (free edges), "dirichlet" (zero outside) or "periodic".
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "eta0": constraints.positive,
        "eta1": constraints.dependent(is_discrete=False, event_dim=0),
        "xi": constraints.positive,
    }
    reparametrized_params: ClassVar[list[str]] = ["eta0", "eta1", "xi"]

    def __init__(
        self,
        grid_shape: Shape,
        eta0: ArrayLike,
        eta1: ArrayLike,
        xi: ArrayLike,
        spacing: ArrayLike = 1.0,
        boundary: str = "neumann",
        *,
        validate_args: bool | None = None,
    ) -> None:
        owner = type(self).__name__
        self._laplacian = _prepare(grid_shape, spacing, boundary)
        self.eta0, self.xi = parameter(owner, "eta0", eta0), parameter(owner, "xi", xi)
        self.eta1 = parameter(owner, "eta1", eta1, is_positive=False)
        if not is_traced(eta1, xi) and np.any(self.eta1 <= -2):
            with jax.ensure_compile_time_eval():
                bound = np.asarray(lowest_eta1(self._laplacian, self.xi))
            if np.any(self.eta1 <= bound):
                raise ValueError(
                    f"{owner}(xi={self.xi}) needs eta1 > {bound.round(6)} on this lattice, or an "
                    f"eigenvalue is not positive; got eta1 = {self.eta1}. Raise eta1 or lower xi."
                )
        self.eta0, self.eta1, self.xi = aligned(self.eta0, self.eta1, self.xi)
        super().__init__()

    @staticmethod
    def permissible(
        grid_shape: Shape, spacing: ArrayLike = 1.0, boundary: str = "neumann"
    ) -> constraints.Constraint:
        """The permissible vectors (eta0, eta1, xi) on a lattice, as a NumPyro constraint.

        `biject_to` of it maps R^3 onto the whole set.
        """
        return _Permissible(_prepare(grid_shape, spacing, boundary))

    def _polynomial(self) -> Polynomial:
        return spartan_polynomial(self._laplacian, self.eta0, self.eta1, self.xi)

    def _is_permissible(self) -> bool | Array:
        return _is_inside(self._laplacian, self.eta0, self.eta1, self.xi)


def boltzmann_gibbs_polynomial(lattice: LatticeLaplacian, alpha0: Real, alpha1: Real) -> Polynomial:
    return lattice.cell_volume * alpha0, lattice.cell_volume * alpha1


def spartan_polynomial(lattice: LatticeLaplacian, eta0: Real, eta1: Real, xi: Real) -> Polynomial:
    scale = lattice.cell_volume / (eta0 * xi ** len(lattice.shape))
    return scale, scale * eta1 * xi**2, scale * xi**4


def lowest_eta1(lattice: LatticeLaplacian, xi: Real) -> jax.Array:
    """1 + eta1 u + u^2 is positive, at u = xi^2 times each eigenvalue, above this."""
    u = jnp.asarray(xi)[..., None] ** 2 * lattice.eigenvalues()[int(lattice.has_constant_mode) :]
    return -jnp.min(u + 1 / u, axis=-1, initial=1 / jnp.finfo(u.dtype).eps)


def _is_inside(lattice: LatticeLaplacian, eta0: Real, eta1: Real, xi: Real) -> jax.Array:
    return (
        jnp.greater(eta0, 0) & (xi > 0) & (eta1 > lowest_eta1(lattice, jax.lax.stop_gradient(xi)))
    )


class _Permissible(Attached[LatticeLaplacian], constraints.Constraint):
    event_dim = 1

    def __call__(self, x: ArrayLike) -> jax.Array:
        return _is_inside(self.structure, *_components(x))

    def feasible_like(self, prototype: Array) -> jax.Array:
        return jnp.ones_like(prototype)


class _PermissibleTransform(Attached[LatticeLaplacian], transforms.Transform):
    """From the logarithms of eta0, of eta1 less its bound, and of xi."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> _Permissible:
        return _Permissible(self.structure)

    def __call__(self, x: ArrayLike) -> jax.Array:
        eta0, excess, xi = jnp.exp(_components(x))
        bound = lowest_eta1(self.structure, xi)
        # Rounding must not put the result on the edge, which is outside the set.
        least = -64 * jnp.finfo(bound.dtype).eps * bound
        return jnp.stack([eta0, bound + jnp.maximum(excess, least), xi], axis=-1)

    def _inverse(self, y: ArrayLike) -> jax.Array:
        eta0, eta1, xi = _components(y)
        return jnp.log(jnp.stack([eta0, eta1 - lowest_eta1(self.structure, xi), xi], axis=-1))

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: None = None
    ) -> jax.Array:
        return jnp.sum(jnp.asarray(x), axis=-1)  # the Jacobian is triangular


@transforms.biject_to.register(_Permissible)
def _onto_permissible(constraint: _Permissible) -> _PermissibleTransform:
    return _PermissibleTransform(constraint.structure)


def _components(x: ArrayLike) -> jax.Array:
    x = jnp.asarray(x, float)
    if x.shape[-1:] != (3,):
        raise ValueError(f"A lattice's parameters are (eta0, eta1, xi); got shape {x.shape}.")
    return jnp.moveaxis(x, -1, 0)


def _prepare(grid_shape: Shape, spacing: ArrayLike, boundary: str) -> LatticeLaplacian:
    check_choice("boundary", boundary, BOUNDARIES)
    if is_traced(spacing):
        raise ValueError("spacing cannot be traced. Close over it, instead of passing it to jit.")
    if isinstance(grid_shape, Grid):
        raise ValueError("grid_shape is a shape. For a Grid, pass grid.shape and grid.spacing.")
    grid = Grid(grid_shape, spacing)
    if grid.dim > 3:
        raise ValueError(f"grid_shape must have one to three axes; got {grid.shape}.")
    return lattice_laplacian(grid.shape, grid.spacing, boundary)


def _common_step(lattice: LatticeLaplacian) -> float:
    if not np.allclose(lattice.spacing, lattice.spacing[0], rtol=1e-9, atol=0):
        raise ValueError(
            f"tau and rho need one spacing for all axes; got {lattice.spacing}. "
            "Use alpha0 and alpha1 on this lattice."
        )
    return lattice.spacing[0]
