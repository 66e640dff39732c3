"""Gaussian data at points, with the exact solver, beside tinygp.

meuse:    default fits of every field, the time of the first beside tinygp's NUTS, and a large map
density:  the log density with its gradient
laplace:  importance sampling at n = 1,000 beside tinygp's NUTS
"""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
import peers
from measure import best_times, peak_gigabytes, report_fit, run_parts, timed

import spartan_bayes as sb

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
FIELDS = ["bg", "matern", "exponential", "spartan-band", "bessel-lommel", "bg-band"]


def meuse(options: Any) -> None:
    data = pd.read_csv(options.data / "meuse.csv")
    fit = functools.partial(sb.fit, "log(zinc) ~ sqrt(dist)", data, ["x", "y"], seed=0)
    first, seconds = timed(lambda: fit(progress=False))
    rate = report_fit("spartan", first, seconds)

    side = 50 if options.quick else 1000
    x, y = np.meshgrid(*(np.linspace(data[n].min(), data[n].max(), side) for n in "xy"))
    targets = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "dist": 0.2})
    seconds = timed(lambda: first.predict(targets))[1]
    print(f"{side} x {side} map: {seconds:.0f} s; the process peaked at {peak_gigabytes():.2f} GB")

    terms = np.column_stack([np.ones(len(data)), np.sqrt(data["dist"])])
    model = peers.tinygp_model(data[["x", "y"]].to_numpy(float), terms, np.log(data["zinc"].values))
    ess, seconds = peers.default_nuts(model, ["beta", "sd", "scale", "noise_sd"], 400, 600)
    print(
        f"tinygp: ESS {ess:.0f} in {seconds:.0f} s; ours is {rate * seconds / ess:.1f} times that"
    )
    for field in [] if options.quick else FIELDS:
        report_fit(field, *timed(functools.partial(fit, field=field, progress=False)))


def sample(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 100, (count, 2))
    return sites, sb.simulate(sb.Spartan(12.0, 1.0, 5.0), sites, rng) + rng.normal(0, 0.3, count)


def density(options: Any) -> None:
    for count in (200,) if options.quick else (1000, 2000):
        sites, y = sample(count)

        def ours(p: Any, sites: Any = sites, y: Any = y) -> Any:
            return sb.GaussianProcess(sb.Spartan(*p[1:]), sites, noise_sd=p[0]).log_prob(y)

        def theirs(p: Any, sites: Any = sites, y: Any = y) -> Any:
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
        print(
            f"n = {count}: {1e3 * times['infinite']:.0f} ms; tinygp takes "
            f"{times['tinygp'] / times['infinite']:.1f} times that, and a finite band "
            f"{times['finite'] / times['infinite']:.2f} times"
        )


def laplace(options: Any) -> None:
    sites, y = sample(150 if options.quick else 1000)
    data = {"x": sites[:, 0], "y": sites[:, 1], "z": y}
    fit, seconds = timed(
        lambda: sb.fit("z ~ 1", data, ["x", "y"], method="laplace", seed=0, progress=False)
    )
    rate = report_fit(f"laplace, k-hat {fit.info['k_hat']:.2f}", fit, seconds)
    model = peers.tinygp_model(sites, np.ones((len(y), 1)), y)
    # One chain uses every core at this size; two side by side take far longer.
    ess, seconds = peers.default_nuts(model, ["beta", "sd", "scale", "noise_sd"], 100, 200, 1)
    print(
        f"tinygp: ESS {ess:.0f} in {seconds:.0f} s; ours is {rate * seconds / ess:.0f} times that"
    )


if __name__ == "__main__":
    run_parts(__doc__, {"meuse": meuse, "density": density, "laplace": laplace})
