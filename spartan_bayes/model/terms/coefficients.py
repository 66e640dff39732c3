"""The coefficients of the formula's right side, and their prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.priors.declaration import Priors, describe
from spartan_bayes.solvers.trend import Trend


class Coefficients:
    """beta = estimate + to_beta @ gamma, where gamma multiplies orthogonal columns of unit size.

    Working in gamma keeps the algebra well conditioned whatever the covariates' units and origin,
    and the default prior, which is isotropic in gamma, does not depend on them either.

    Attributes:
        basis: The design matrix times `to_beta`.
        estimate: Least squares of `working_response`, or the fixed value of beta.
        trend: The prior of gamma where it is Gaussian; None where beta must be sampled.
        is_fixed: Whether the user fixed beta; gamma is then empty.

    Args:
        working_response: The response on the scale of the linear predictor.
        spread: The default prior's sd for the effect of each standardised direction.
    """

    def __init__(
        self, design: Design, priors: Priors, working_response: np.ndarray, spread: float
    ) -> None:
        count, width = design.matrix.shape
        self.terms, self._matrix = design.terms, design.matrix
        orthonormal, triangle = np.linalg.qr(design.matrix)
        signs = np.sign(triangle.diagonal())
        self.basis = orthonormal * signs * np.sqrt(count)
        self._from_beta = triangle * signs[:, None] / np.sqrt(count)
        self.to_beta = np.linalg.inv(self._from_beta)
        least_squares = self.basis.T @ working_response / count
        self.estimate = self.to_beta @ least_squares
        self.is_fixed = False
        self.trend: Trend | None = None
        self._prior = prior = priors.take("beta")
        if prior is None:
            level = working_response.mean()
            centre = self.basis.T @ np.full(count, level) / count
            self.trend = Trend.of(centre - least_squares, np.eye(width) / spread**2)
            text = (
                f"Normal, sd {spread:.3g}: the level about {level:.4g}, "
                "and each standardised effect about 0"
            )
        elif isinstance(prior, dist.Distribution):
            self._check_shape(prior.shape())
            self.trend, text = self._gaussian_trend(prior), describe(prior)
        else:
            self._fix(prior)
            text = f"fixed at {self.estimate.tolist()}"
        if width:
            priors.described["beta"] = text

    def beta(self, gamma: Any) -> Any:
        return self.estimate + gamma @ self.to_beta.T

    def gamma(self, beta: Any) -> Any:
        return (beta - self.estimate) @ self._from_beta.T

    def columns(self, response: Any, xp: Any) -> Any:
        """The response less the trend at `estimate`, and then `basis`."""
        return xp.column_stack([response - self._matrix @ self.estimate, self.basis])

    def leave_one_out(
        self, columns: np.ndarray, solved: np.ndarray, diagonal: np.ndarray, draw: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Trend.leave_one_out`. Coefficients that are not integrated out are the draw's."""
        if self.trend is not None:
            return self.trend.leave_one_out(columns, solved, diagonal)
        return solved @ np.append(1.0, -self.gamma(draw["beta"])) / diagonal, 1 / diagonal

    def prior_draw(self, key: jax.Array) -> jax.Array:
        """beta. In a direction in which the prior is flat, it is the estimate."""
        if self.trend is None:
            return self._prior.sample(key, () if self._prior.shape() else (len(self.terms),))
        precisions, axes = np.linalg.eigh(self.trend.precision)
        is_proper = precisions > 1e-12 * precisions.max(initial=0.0)
        root = axes[:, is_proper] / np.sqrt(precisions[is_proper])
        return self.beta(self.trend.mean + root @ jax.random.normal(key, root.shape[1:]))

    def log_prior_left_out(self, beta: jax.Array) -> Any:
        """The log prior of beta, where `trend` does not hold it."""
        if self.trend is not None:
            return 0.0
        return jnp.where(self._prior.support(beta), self._prior.log_prob(beta), -jnp.inf).sum()

    def sample(self, scale: Any = 1.0) -> jax.Array:
        """Draw gamma inside a NumPyro model, and record beta.

        `scale` is a guess at gamma's posterior sd; the sampler moves gamma / scale.
        """
        width = self.to_beta.shape[1]
        if width == 0:
            gamma = jnp.zeros(0)
        elif self.trend is not None:
            factor = np.linalg.cholesky(np.linalg.inv(self.trend.precision))
            standard = dist.MultivariateNormal(self.trend.mean / scale, scale_tril=factor / scale)
            gamma = scale * numpyro.sample("_gamma", standard)
        else:
            prior = self._prior if self._prior.event_dim else self._prior.expand((width,))
            beta = numpyro.sample("_beta", prior, infer={"near": self._guess(scale)})
            gamma = self.gamma(beta)
        if self.terms:
            numpyro.deterministic("beta", self.beta(gamma))
        return gamma

    def _guess(self, scale: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.estimate, self.to_beta * scale

    def _fix(self, values: Any) -> None:
        try:
            values = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise ValueError(
                "priors['beta'] must be a NumPyro distribution, or finite numbers that fix the "
                f"coefficients of {', '.join(self.terms)}."
            )
        self._check_shape(values.shape)
        self.is_fixed, self.trend = True, Trend.flat(0)
        self.estimate = np.broadcast_to(values, len(self.terms))
        self.basis, self.to_beta = self.basis[:, :0], self.to_beta[:, :0]
        self._from_beta = self._from_beta[:0]

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape not in ((), (len(self.terms),)):
            raise ValueError(
                f"priors['beta'] has shape {shape}. Give one for all terms, or one entry for each "
                f"of the {len(self.terms)}: {', '.join(self.terms)}."
            )

    def _gaussian_trend(self, prior: Any) -> Trend | None:
        width = len(self.terms)
        while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
            prior = prior.base_dist
        if type(prior) is dist.Normal:
            precision = np.diag(np.broadcast_to(np.asarray(prior.scale, float) ** -2, width))
        elif type(prior) is dist.MultivariateNormal:
            precision = np.asarray(prior.precision_matrix, float)
        else:
            return None
        mean = np.broadcast_to(np.asarray(prior.loc, float), width)
        return Trend.of(self.gamma(mean), self.to_beta.T @ precision @ self.to_beta)
