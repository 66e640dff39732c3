"""A Spartan field in a plain NumPyro model, by NUTS. Copy it and put in your own data."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
times = rng.uniform(0, 60, 100)
y = sb.simulate(sb.Spartan(2.0, -1.5, 1.0, dim=1), times, rng) + rng.normal(0, 0.2, len(times))


def model() -> None:
    eta0 = numpyro.sample("eta0", dist.LogNormal(0.0, 2.0))
    xi = numpyro.sample("xi", dist.LogNormal(0.0, 1.0))
    excess = numpyro.sample("excess", dist.LogNormal(0.0, 1.5))
    eta1 = numpyro.deterministic("eta1", sb.eta1_lower_bound(xi) + excess)
    noise_sd = numpyro.sample("noise_sd", dist.HalfNormal(1.0))
    kernel = sb.Spartan(eta0, eta1, xi, dim=1)
    numpyro.sample("y", sb.GaussianProcess(kernel, times, noise_sd=noise_sd), obs=y)


mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=300, num_samples=500)
mcmc.run(jax.random.key(0))
mcmc.print_summary(exclude_deterministic=False)
