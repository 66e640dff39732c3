"""The first gradient of a log density in a new process, beside tinygp's.

It covers tracing, compiling and running, with numba's cache on disk already filled. Times are CPU
seconds, the least of several processes.

points:  a Spartan GaussianProcess at 155 sites, with an infinite and with a finite band
"""

import time
from argparse import Namespace

import jax
import numpy as np
import peers
from measure import in_new_process, run_parts

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
PARAMETERS = {
    "tinygp": [1.0, 8.0, 0.3],
    "infinite band": [0.3, 12.0, 1.0, 5.0],
    "finite band": [0.3, 12.0, 1.0, 5.0, 1.0],
}


def first_gradient(case: str) -> float:
    rng = np.random.default_rng(0)
    sites, y = rng.uniform(0, 100, (155, 2)), rng.normal(size=155)

    def log_prob(p: list[jax.Array]) -> jax.Array:
        if case == "tinygp":
            return peers.tinygp_process(sites, *p).log_probability(y)
        return sb.GaussianProcess(sb.Spartan(*p[1:]), sites, noise_sd=p[0]).log_prob(y)

    start = time.process_time()
    result = jax.block_until_ready(jax.jit(jax.value_and_grad(log_prob))(PARAMETERS[case]))
    seconds = time.process_time() - start
    assert np.isfinite(jax.tree.leaves(result)).all()
    return seconds


def points(options: Namespace) -> None:
    times: dict[str, list[float]] = {case: [] for case in PARAMETERS}
    # The first round may have to fill numba's cache.
    for _ in range(2 if options.quick else 5):
        for case, own in times.items():
            own.append(in_new_process(first_gradient, case))
    for case, own in times.items():
        print(f"{case:14} {min(own):5.2f} s  {min(own) / min(times['tinygp']):.1f} times tinygp's")


if __name__ == "__main__":
    run_parts(__doc__, {"points": points})
