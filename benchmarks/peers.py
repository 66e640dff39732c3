"""The same models in other packages, each with its best ordinary settings."""

from collections.abc import Callable

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX uses, so that it can be limited)
import tinygp
from jax.typing import ArrayLike
from measure import timed
from numpyro.infer import MCMC, NUTS, init_to_median
from threadpoolctl import threadpool_limits


def tinygp_process(
    sites: np.ndarray, sd: ArrayLike, scale: ArrayLike, noise_sd: ArrayLike, mean: ArrayLike = 0.0
) -> tinygp.GaussianProcess:
    kernel = sd**2 * tinygp.kernels.Matern32(scale, distance=tinygp.kernels.L2Distance())
    return tinygp.GaussianProcess(kernel, sites, diag=noise_sd**2, mean=mean)


def tinygp_model(sites: np.ndarray, terms: np.ndarray, y: np.ndarray) -> Callable[[], None]:
    sites, y = (sites - sites.mean(axis=0)) / np.ptp(sites, axis=0).max(), (y - y.mean()) / y.std()

    def model() -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 5).expand([terms.shape[1]]))
        sd, noise_sd = (numpyro.sample(name, dist.HalfNormal(1.0)) for name in ("sd", "noise_sd"))
        scale = numpyro.sample("scale", dist.LogNormal(-2.0, 1.3))
        process = tinygp_process(sites, sd, scale, noise_sd)
        numpyro.sample("y", process.numpyro_dist(), obs=y - jnp.dot(terms, beta))

    return model


def tuned_nuts(
    model: Callable[[], None], names: list[str], warmup: int, draws: int
) -> tuple[float, float]:
    """The least ESS of these sites, and the seconds taken.

    They get a dense mass matrix, and each core runs one chain with one BLAS thread.
    """
    sampler = NUTS(model, dense_mass=[tuple(names)], init_strategy=init_to_median)
    chains = jax.local_device_count()
    mcmc = MCMC(
        sampler, num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False
    )

    def run() -> dict[str, jax.Array]:
        mcmc.run(jax.random.key(0))
        return jax.device_get(mcmc.get_samples(group_by_chain=True))

    with threadpool_limits(1, "blas"):
        samples, seconds = timed(run)
    return least_ess({name: samples[name] for name in names}), seconds


def least_ess(draws: dict[str, np.ndarray]) -> float:
    """The bulk ESS, as in our own summaries, of arrays whose first axes are chain and draw."""
    each = [x for v in draws.values() for x in np.reshape(v, (*v.shape[:2], -1)).transpose(2, 0, 1)]
    return min(float(arviz.ess(x, method="bulk")) for x in each)
