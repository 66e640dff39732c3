"""A model written by hand from our parts, by SVI: presences under a band-limited Spartan field.

Copy it and put in your own data.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO, init_to_feasible
from numpyro.infer.autoguide import AutoLowRankMultivariateNormal

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)

rng, grid = np.random.default_rng(0), sb.Grid((50, 40), 0.2)
unit = sb.Spartan(1.0, -1.0, 0.6, kc=2.5)
truth = 1 / (1 + np.exp(0.5 - sb.simulate(unit.scaled(1 / unit.variance), grid, rng)))
plots = rng.choice(grid.size, 150, replace=False)
sites, found = grid.points[plots], rng.binomial(10, truth.ravel()[plots])


def process() -> sb.GaussianProcess:
    """The cutoff kc is inferred, and eta1 stays above the edge that moves with it."""
    kernel = sb.sample_kernel("spartan-band", sites, priors={"sd": dist.HalfNormal(1.5)})
    return sb.GaussianProcess(kernel, sites, loc=numpyro.sample("level", dist.Normal(0.0, 2.0)))


@numpyro.handlers.reparam(config={"logit": sb.NonCenteredReparam()})
def model() -> None:
    numpyro.sample("found", dist.Binomial(10, logits=numpyro.sample("logit", process())), obs=found)


guide = AutoLowRankMultivariateNormal(model, init_loc_fn=init_to_feasible)
svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.03 * 0.9993**step), Trace_ELBO())
params = svi.run(jax.random.key(0), 4000, progress_bar=False).params
draws = guide.sample_posterior(jax.random.key(1), params, sample_shape=(200,))
for name in ("sd", "xi", "eta1", "kc", "level"):
    print(f"{name:6}", np.quantile(draws[name], [0.025, 0.5, 0.975]).round(2))

result = sb.predict_draws(draws, process, "logit", grid, transform="logit(prevalence)", exceed=0.5)
is_covered = (result["lower"] < truth) & (truth < result["upper"])
print(f"The 95% intervals cover {float(is_covered.mean()):.0%} of the true prevalences.")
sb.write_map(result, "prevalence.png")
