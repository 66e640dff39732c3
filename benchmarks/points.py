"""Gaussian data at points, with the exact solver, beside tinygp.

meuse:    the first default fit in a process and later ones, beside tinygp's NUTS
fields:   default fits of the other fields, and a large map
density:  the log density with its gradient
"""

import functools
import tempfile
from argparse import Namespace
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
import peers
from measure import best_times, in_new_process, peak_gigabytes, report_fit, run_parts, timed
from threadpoolctl import threadpool_limits

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
FIELDS = ["bg", "matern", "exponential", "spartan-band", "bessel-lommel", "bg-band"]


def meuse_fit(options: Namespace) -> "tuple[pd.DataFrame, Callable[..., sb.Fit]]":
    data = pd.read_csv(options.data / "meuse.csv")
    formula = "log(zinc) ~ sqrt(dist)"
    # Reading `sb.fit` imports the package, which is to count as part of the first fit.
    return data, lambda **more: sb.fit(formula, data, ["x", "y"], seed=0, progress=False, **more)


def zinc_alone(options: Namespace) -> tuple[float, float]:
    fit, seconds = timed(meuse_fit(options)[1])
    return fit.summary()["ess_bulk"].min(), seconds


def meuse(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as empty:
        cold = in_new_process(zinc_alone, options, NUMBA_CACHE_DIR=empty, SPARTAN_BAYES_CACHE=empty)
    print("With empty caches: ESS {:.0f} in {:.1f} s".format(*cold))
    in_new_process(zinc_alone, options)
    everything = pd.read_csv(options.data / "meuse.csv")
    for column, rows in {"zinc": 155, "lead": 150, "elev": 145}.items():
        data, formula = everything[:rows], f"log({column}) ~ sqrt(dist)"
        call = timed(lambda f=formula, d=data: sb.fit(f, d, ["x", "y"], seed=0, progress=False))
        rate = report_fit(f"{column}, {rows} rows", *call)
        terms = np.column_stack([np.ones(rows), np.sqrt(data["dist"])])
        sites, y = data[["x", "y"]].to_numpy(float), np.log(data[column].values)
        model, names = peers.tinygp_model(sites, terms, y), ["beta", "sd", "scale", "noise_sd"]
        ess, seconds = peers.tuned_nuts(model, names, 300, 1000)
        print(f"tinygp: ESS {ess:.0f} in {seconds:.1f} s; ours is {rate * seconds / ess:.1f} times")


def fields(options: Namespace) -> None:
    data, fit = meuse_fit(options)
    first, side = fit(), 50 if options.quick else 1000
    x, y = np.meshgrid(*(np.linspace(data[n].min(), data[n].max(), side) for n in "xy"))
    targets = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "dist": 0.2})
    seconds = timed(lambda: first.predict(targets))[1]
    print(f"{side} x {side} map: {seconds:.0f} s; the process peaked at {peak_gigabytes():.2f} GB")
    for field in [] if options.quick else FIELDS:
        report_fit(field, *timed(functools.partial(fit, field=field)))


def sample(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 100, (count, 2))
    return sites, sb.simulate(sb.Spartan(12.0, 1.0, 5.0), sites, rng) + rng.normal(0, 0.3, count)


def density(options: Namespace) -> None:
    for count in (200,) if options.quick else (1000, 2000):
        sites, y = sample(count)

        def ours(p: list[jax.Array], sites: np.ndarray = sites, y: np.ndarray = y) -> jax.Array:
            return sb.GaussianProcess(sb.Spartan(*p[1:]), sites, noise_sd=p[0]).log_prob(y)

        def theirs(p: list[jax.Array], sites: np.ndarray = sites, y: np.ndarray = y) -> jax.Array:
            return peers.tinygp_process(sites, *p).log_probability(y)

        cases = {
            "infinite": (ours, [0.3, 12.0, 1.0, 5.0]),
            "finite": (ours, [0.3, 12.0, 1.0, 5.0, 1.0]),
            "tinygp": (theirs, [1.0, 8.0, 0.3]),
        }
        calls = {
            name: lambda f=jax.jit(jax.value_and_grad(f)), p=p: jax.block_until_ready(f(p))  # noqa: B008
            for name, (f, p) in cases.items()
        }
        times = best_times(calls, 10)
        with threadpool_limits(1, "blas"):
            times["tinygp"] = min(times["tinygp"], *best_times({"": calls["tinygp"]}).values())
        print(
            f"n = {count}: {1e3 * times['infinite']:.0f} ms; tinygp takes "
            f"{times['tinygp'] / times['infinite']:.1f} times that, and a finite band "
            f"{times['finite'] / times['infinite']:.2f} times"
        )


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (meuse, fields, density)})
