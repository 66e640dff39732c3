"""Stochastic variational inference, started from the Laplace approximation and judged by k-hat."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState
from numpyro.optim import ClippedAdam

from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import one_blas_thread, progress_bar
from spartan_bayes.inference import arviz_bridge
from spartan_bayes.inference.density import Density, stack_values, value_at
from spartan_bayes.inference.mode import find_modes
from spartan_bayes.model.handler_lock import HANDLER_LOCK
from spartan_bayes.model.model import Run, Sampled


def sample_svi(density: Density, run: Run) -> Sampled:
    """A full-rank Gaussian on the unconstrained scale; mean field for many dimensions."""
    rng = np.random.default_rng([run.seed, 0])
    size, is_small = density.size, density.is_small
    steps = max(run.warmup, 1) * 10
    if is_small:
        mode = find_modes(density, rng)[0]
        origin, frame = mode.point.z, np.linalg.cholesky(mode.covariance)
    else:
        origin, frame = density.starts.mean(axis=0), density.scales
    start = {"loc": np.zeros(size), "log_scale": np.full(size, -0.3)}
    start |= {"shear": np.zeros((size, size))} if is_small else {}

    def place(params: dict[str, Any], white: Any, xp: Any) -> Any:
        sheared = white + white @ xp.tril(params["shear"], -1).T if is_small else white
        moved = params["loc"] + xp.exp(params["log_scale"]) * sheared
        return origin + (moved @ frame.T if is_small else moved * frame)

    def guide() -> None:
        params = {name: numpyro.param(name, value) for name, value in start.items()}
        white = numpyro.sample("white", dist.Normal().expand((size,)), infer={"is_auxiliary": True})
        log_jacobian = -params["log_scale"].sum()
        numpyro.sample("z", dist.Delta(place(params, white, jnp), log_jacobian, event_dim=1))

    def model() -> None:
        z = numpyro.sample("z", dist.ImproperUniform(dist.constraints.real_vector, (), (size,)))
        numpyro.factor("posterior", -density.potential(z, density.response)[0])

    rate = 0.05 if is_small else 0.03
    optimiser = ClippedAdam(lambda step: rate * 0.05 ** (step / steps), clip_norm=50.0)
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    # Set by hand, since SVI.init would run the model eagerly, which compiles each operation.
    svi.constrain_fn = lambda params: params
    state = SVIState(optimiser.init(start), None, jax.random.key(int(rng.integers(2**31))))

    @quick_jit
    def update(state: SVIState) -> SVIState:
        with HANDLER_LOCK:
            return svi.stable_update(state)[0]

    late = []
    with one_blas_thread(), progress_bar("SVI", steps, run.progress) as bar:
        for step in range(steps):
            state = jax.block_until_ready(update(state))
            if step >= steps // 2 and (steps - step) % 10 == 1:
                late.append(jax.device_get(svi.get_params(state)))
            bar.update()
    params = {name: np.mean([each[name] for each in late], axis=0) for name in start}
    white = rng.standard_normal((run.chains * run.draws, size))
    with progress_bar("Drawing", len(white), run.progress) as bar:
        points = density.map(value_at, list(place(params, white, np)), bar)
    potential = np.array([point.potential for point in points])
    k_hat = float(arviz_bridge.pareto_smooth(0.5 * np.sum(white**2, axis=1) - potential)[1])
    valid = np.flatnonzero(np.isfinite(potential))
    if valid.size == 0:
        raise ValueError("SVI did not find the posterior. Use method='nuts'.")
    chosen = np.resize(valid, len(points))
    warnings = []
    if k_hat > (good_k := arviz_bridge.good_k(len(points))):
        warnings.append(
            f"SVI's approximation is rough: k-hat is {k_hat:.2f} (above {good_k:.2g}), so "
            "intervals for parameters may be too narrow. Use method='nuts' for final results."
        )
    draws = stack_values([points[index] for index in chosen])
    return Sampled(draws, {"lp": -potential[chosen]}, {"k_hat": k_hat}, warnings)
