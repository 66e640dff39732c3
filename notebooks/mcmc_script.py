"""Extend a fit with what `sb.fit` lacks, by NUTS: here, counts that a survey may have missed.

Birds are counted at 120 plots. On some visits the observer finds none however many there are, more
often in strong wind. The model of abundance is that of `sb.fit`, and the rest is plain NumPyro.
Copy it and put in your own data.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import spartan_bayes as sb

numpyro.set_host_device_count(2)  # for two chains side by side
jax.config.update("jax_enable_x64", True)

rng, grid = np.random.default_rng(0), sb.Grid((50, 40), 200.0)
unit = sb.BoltzmannGibbs(1 / 2000**2, 1.0, eps=400.0)
abundance = np.exp(1.3 + sb.simulate(unit.scaled(0.5 / unit.variance), grid, rng)).ravel()
plots = rng.choice(grid.size, 120, replace=False)
data = pd.DataFrame(grid.points[plots], columns=["x", "y"]).assign(wind=rng.normal(size=120))
is_missed = rng.random(120) < 1 / (1 + np.exp(1 - 1.5 * data["wind"]))
data["birds"] = rng.poisson(abundance[plots]) * ~is_missed

# A Boltzmann-Gibbs field, whose shift eps is inferred with its sd and its range.
birds = sb.numpyro_model("birds ~ 1", data, ["x", "y"], field="bg", family="poisson")
wind = birds.data["wind"].to_numpy()


def model() -> None:
    rate = jnp.exp(birds.linear_predictor())
    level, slope = numpyro.sample("missing", dist.Normal(0.0, 1.5).expand((2,)).to_event(1))
    law = dist.ZeroInflatedDistribution(dist.Poisson(rate), gate_logits=level + slope * wind)
    numpyro.sample("birds", law, obs=birds.y)


mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=250, num_chains=2, progress_bar=False)
mcmc.run(jax.random.key(0))
draws = mcmc.get_samples(group_by_chain=True)
numpyro.diagnostics.print_summary({n: draws[n] for n in ("sd", "range", "eps", "beta", "missing")})

result = birds.predict(mcmc, grid, original_scale=True, exceed=5.0)
truth = abundance.reshape(grid.shape)
is_covered = (result["lower"] < truth) & (truth < result["upper"])
print(f"The 95% intervals cover {float(is_covered.mean()):.0%} of the true abundances.")
sb.write_map(result, "birds.png")
