"""A proper distribution on the permissible (eta0, eta1, xi, kc)."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from spartan_bayes._types import Real
from spartan_bayes.kernels.permissibility import components, permissible
from spartan_bayes.kernels.quartic import lowest_eta1
from spartan_bayes.model.priors.declaration import check_one_number, check_truncatable
from spartan_bayes.model.priors.defaults import DEFAULTS
from spartan_bayes.model.priors.parameter_sites import Truncated, log_density
from spartan_bayes.model.priors.standardise import SinhNormal, support_of


class _SameSet(type(permissible)):  # type: ignore[misc]
    """`permissible`, with a map onto it that suits a prior on eta1 itself."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(permissible))

    def __hash__(self) -> int:
        return hash(type(self))


class _BentAtTheEdge(transforms.ParameterFreeTransform):
    """asinh(eta1) is the second coordinate, but for a bend that keeps it above the edge.

    A narrow band puts the edge far away. The logarithm of the distance from it, which
    `biject_to(permissible)` takes, then has a funnel that NUTS does not enter.
    """

    domain = constraints.real_vector
    codomain = _SameSet()

    def __call__(self, x: ArrayLike) -> jax.Array:
        log_eta0, free, log_xi, log_kc = components(x)
        edge = jnp.arcsinh(lowest_eta1(jnp.exp(log_xi + log_kc)))
        # Rounding must not put the result on the edge, which is outside the set.
        gap = jnp.maximum(jax.nn.softplus(free - edge), -64 * jnp.finfo(edge.dtype).eps * edge)
        eta0, xi, kc = map(jnp.exp, (log_eta0, log_xi, log_kc))
        return jnp.stack([eta0, jnp.sinh(edge + gap), xi, kc], axis=-1)

    def _inverse(self, y: ArrayLike) -> jax.Array:
        eta0, eta1, xi, kc = components(y)
        gap = jnp.arcsinh(eta1) - jnp.arcsinh(lowest_eta1(xi * kc))
        free = jnp.arcsinh(eta1) + jnp.log(-jnp.expm1(-gap))
        return jnp.stack([jnp.log(eta0), free, jnp.log(xi), jnp.log(kc)], axis=-1)

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: None = None
    ) -> jax.Array:
        (log_eta0, free, log_xi, log_kc), eta1 = components(x), components(y)[1]
        edge = jnp.arcsinh(lowest_eta1(jnp.exp(log_xi + log_kc)))
        of_eta1 = jax.nn.log_sigmoid(free - edge) + jnp.log1p(eta1**2) / 2
        return log_eta0 + log_xi + log_kc + of_eta1  # the Jacobian is triangular


@transforms.biject_to.register(_SameSet)
def _onto_same_set(constraint: _SameSet) -> _BentAtTheEdge:
    return _BentAtTheEdge()


class SpartanPrior(dist.Distribution):
    """Vectors (eta0, eta1, xi, kc) in `sb.permissible`, for `sb.Spartan(*vector)`.

    eta0, xi and kc are independent. Given them, eta1 has its prior truncated at
    `sb.eta1_lower_bound(xi, kc)`, so the other three keep exactly the priors that you give.

    Args:
        eta0: A distribution of one positive number; by default LogNormal(0, 1).
        eta1: A distribution of one number that has a cdf and reaches above -2. The default is that
            of `sb.fit`.
        xi: As eta0. The default suits coordinates in which the field varies over about one unit.
        kc: As xi.
    """

    support = _SameSet()
    pytree_data_fields = ("eta0", "eta1", "xi", "kc")

    def __init__(
        self,
        eta0: dist.Distribution | None = None,
        eta1: dist.Distribution | None = None,
        xi: dist.Distribution | None = None,
        kc: dist.Distribution | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.eta0, self.xi, self.kc = map(_positive, ("eta0", "xi", "kc"), (eta0, xi, kc))
        self.eta1 = SinhNormal(*DEFAULTS.asinh_eta1) if eta1 is None else eta1
        check_one_number("eta1", self.eta1)
        check_truncatable("eta1", self.eta1, "at the permissible edge")
        if support_of(self.eta1)[1] <= -2:
            raise ValueError(
                "The prior on eta1 lies at or below -2, which a wide band does not permit. Widen "
                "it, or use sb.sample_kernel('spartan-band', ...), which truncates kc instead."
            )
        super().__init__((), (4,), validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Exact draws."""
        last, *keys = jax.random.split(key, 4)
        priors = zip((self.eta0, self.xi, self.kc), keys, strict=True)
        eta0, xi, kc = (prior.sample(own, sample_shape) for prior, own in priors)
        return jnp.stack([eta0, self._given_band(kc * xi).sample(last), xi, kc], axis=-1)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The normalised log density. It is -inf outside the support."""
        eta0, eta1, xi, kc = components(value)
        total = log_density(self.eta0, eta0) + log_density(self.xi, xi) + log_density(self.kc, kc)
        total += self._given_band(kc * xi).log_prob(eta1)
        return jnp.where(permissible(value), total, -jnp.inf)

    def _given_band(self, band: Real) -> Truncated:
        return Truncated(self.eta1, lowest_eta1(band), None)


def _positive(name: str, prior: dist.Distribution | None) -> dist.Distribution:
    if prior is None:
        return dist.LogNormal(0.0, 1.0)
    check_one_number(name, prior)
    if support_of(prior)[0] < 0:
        raise ValueError(
            f"The prior on {name} reaches below zero, but {name} is positive. Use a prior such as "
            "LogNormal, HalfNormal or Gamma."
        )
    return prior
