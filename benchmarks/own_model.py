"""The package inside NumPyro.

gradients:  a non-centred field's gradient, beside the centred one and a Cholesky factor by hand
maps:       the time and memory of `sb.predict_draws`, beside `fit.predict` of the same draws
"""

from argparse import Namespace
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from measure import best_times, in_new_process, peak_gigabytes, run_parts, scattered, timed
from numpyro.infer.util import log_density

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)
CALLS = 10


def gradient_of(make: Callable[[jax.Array], dist.Distribution], form: str) -> Callable[[], object]:
    """Of a Poisson model, in the field and in three parameters."""
    shape = make(np.ones(3)).event_shape

    def model() -> None:
        field = make(numpyro.sample("parameters", dist.LogNormal().expand((3,))))
        if form == "by hand":
            matrix = field.kernel.matrix(field._solver.sites) + 1e-7 * jnp.eye(*shape)
            white = numpyro.sample("field_base", dist.Normal().expand(shape))
            values = jnp.linalg.cholesky(matrix) @ white
        else:
            values = numpyro.sample("field", field)
        numpyro.sample("y", dist.Poisson(jnp.exp(values)), obs=np.ones(shape, int))

    config = {"field": sb.NonCenteredReparam()} if form == "non-centred" else {}
    wrapped = numpyro.handlers.reparam(model, config)
    gradient = jax.jit(jax.grad(lambda values: log_density(wrapped, (), {}, values)[0]))
    values = {"parameters": np.array([4.0, 2.0, 0.9])}
    values["field" if form == "centred" else "field_base"] = np.random.default_rng(0).normal(
        size=shape
    )
    return lambda: [jax.block_until_ready(gradient(values)) for _ in range(CALLS)]


def gradients(options: Namespace) -> None:
    rng, count = np.random.default_rng(0), 50 if options.quick else 500
    few, many = rng.uniform(0, 20, (count, 2)), rng.uniform(0, 60, (10 * count, 2))
    side = round((10 * count) ** 0.5)
    cells = np.arange(side * side).reshape(side, side)
    pairs = [(cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])]
    graph = sb.Graph.from_edges(np.vstack([np.stack(p, -1).reshape(-1, 2) for p in pairs]))
    fields = {
        f"Spartan, {count} sites": lambda p: sb.GaussianProcess(sb.Spartan(*p), few),
        f"Vecchia, {len(many):,} sites": lambda p: sb.GaussianProcess(
            sb.Spartan(*p), many, solver="vecchia"
        ),
        f"Line, {len(many):,} sites": lambda p: sb.GaussianProcess(
            sb.Spartan(*p, dim=1), 100 * many[:, 0]
        ),
        f"Leroux, {side**2:,} nodes": lambda p: sb.Leroux(graph, p[0], 0.9 * p[2]),
        f"Spartan lattice, {side**2:,} cells": lambda p: sb.SpartanLattice((side, side), *p),
    }
    for number, (label, make) in enumerate(fields.items()):
        forms = ["centred", "non-centred", *["by hand"] * (number == 0)]
        times = best_times({form: gradient_of(make, form) for form in forms}, rounds=10)
        each = [
            f"{form} {1000 * seconds / CALLS:.2f} ms ({seconds / times['centred']:.2f})"
            for form, seconds in times.items()
        ]
        print(f"{label:30}", "  ".join(each), flush=True)


def one_map(side: int, is_by_hand: bool) -> tuple[float, float]:
    data, grid = scattered(200), sb.Grid((side, side), 42 / side)
    fit = sb.fit("z ~ 0", data, ["x", "y"], field="exponential", seed=0, progress=False)
    draws = {name: each.to_numpy().ravel() for name, each in fit.idata["posterior"].items()}
    sites = np.column_stack([data["x"], data["y"]])

    def process(draw: dict[str, np.ndarray]) -> sb.GaussianProcess:
        kernel = sb.Exponential(draw["variance"], draw["scale"])
        return sb.GaussianProcess(kernel, sites, noise_sd=draw["noise_sd"])

    if is_by_hand:
        return timed(lambda: sb.predict_draws(draws, process, data["z"], grid))[1], peak_gigabytes()
    return timed(lambda: fit.predict(grid))[1], peak_gigabytes()


def maps(options: Namespace) -> None:
    for side in (30,) if options.quick else (316, 1000):
        for label, is_by_hand in (("predict_draws", True), ("fit.predict", False)):
            seconds, peak = in_new_process(one_map, side, is_by_hand)
            print(f"{side**2:9,} cells  {label:14} {seconds:6.1f} s  {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (gradients, maps)})
