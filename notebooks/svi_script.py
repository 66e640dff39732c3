"""Counts on a lattice in a plain NumPyro model, by SVI. Copy it and put in your own data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)

SHAPE = (30, 20)
truth = sb.BoltzmannGibbsLattice(SHAPE, 0.1, 2.0).sample(jax.random.key(0))
counts = np.random.default_rng(0).poisson(np.exp(3 + truth))


def model() -> None:
    level = numpyro.sample("level", dist.Normal(0.0, 5.0))
    alpha0 = numpyro.sample("alpha0", dist.LogNormal(-2.0, 1.5))
    alpha1 = numpyro.sample("alpha1", dist.LogNormal(0.0, 1.5))
    field = numpyro.sample("field", sb.BoltzmannGibbsLattice(SHAPE, alpha0, alpha1))
    numpyro.sample("counts", dist.Poisson(jnp.exp(level + field)).to_event(2), obs=counts)


guide = AutoNormal(model, init_loc_fn=numpyro.infer.init_to_feasible)
svi = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
medians = guide.median(svi.run(jax.random.key(1), 3000, progress_bar=False).params)
print({name: round(float(medians[name]), 2) for name in ("level", "alpha0", "alpha1")})
print("correlation with the truth:", np.corrcoef(medians["field"].ravel(), truth.ravel())[0, 1])
