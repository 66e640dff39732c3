"""The same models in other packages, as their own manuals would have them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import tinygp
from measure import timed
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS


def tinygp_process(sites: Any, sd: Any, scale: Any, noise_sd: Any, mean: Any = 0.0) -> Any:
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


def default_nuts(
    model: Any, names: list[str], warmup: int, draws: int, chains: int | None = None
) -> tuple[float, float]:
    """The least ESS of these sites, and the seconds taken, by default with a chain a device."""
    chains = chains or jax.local_device_count()
    mcmc = MCMC(
        NUTS(model), num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False
    )

    def run() -> Any:
        mcmc.run(jax.random.key(0))
        return jax.device_get(mcmc.get_samples(group_by_chain=True))

    samples, seconds = timed(run)
    return min(np.min(effective_sample_size(samples[name])) for name in names), seconds
