"""How often a fit warns that its model does not suit the data.

refitted:  data sets simulated from a fitted model of each kind, and each fitted anew
known:     exact simulations of up to a million sites, checked at the true parameters. That is
           cheap, and harsher than a refit, which adapts to each data set.
real:      which of the shared surveys and scenes draw the warning, and what the checks cost

It reaches below the public interface, for replicates and for the name of each test that fires.
"""

import functools
import time
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator

import jax
import numpy as np
import pandas as pd
from measure import run_parts

import spartan_bayes as sb
from spartan_bayes.model.draws import flat_draws, one_draw, thin
from spartan_bayes.results.checks.misfit import find_misfits
from spartan_bayes.results.checks.replicates import replicate

fit = functools.partial(sb.fit, coords=["x", "y"], seed=0, progress=False)

# The formula, the rows, the rows at each site, and the options.
KINDS = {
    "spartan, 30": ("z ~ 1", 30, 1, {}),
    "spartan, 150": ("z ~ 1", 150, 1, {}),
    "spartan, 600": ("z ~ 1", 600, 1, {}),
    "exponential, covariates": ("z ~ w + x + y", 60, 1, {"field": "exponential"}),
    "matern, anisotropic": ("z ~ 1", 100, 1, {"field": "matern", "anisotropy": True}),
    "bg": ("z ~ 1", 100, 1, {"field": "bg"}),
    "power": ("z ~ 1", 100, 1, {"field": "power"}),
    "bessel-lommel": ("z ~ 1", 60, 1, {"field": "bessel-lommel"}),
    "on a line": ("z ~ 1", 500, 1, {"field": "exponential", "coords": "x"}),
    "known errors": ("z ~ 1", 100, 1, {"field": "exponential", "error": "error"}),
    "repeated sites": ("z ~ w", 200, 4, {"field": "exponential"}),
    "80 groups": ("z ~ (1 | group)", 160, 1, {"field": "exponential"}),
    "smooth, varying": ("z ~ s(u) + vary(w)", 100, 1, {"field": "exponential"}),
}
# The field, and values for its parameters and the noise.
KNOWN = {
    "spartan": ("spartan", {"integral_range": 30.0, "eta1": 2.0, "noise_sd": 0.3}),
    "oscillating": ("spartan", {"integral_range": 10.0, "eta1": -1.8, "noise_sd": 0.05}),
    "mostly noise": ("exponential", {"scale": 30.0, "noise_sd": 3.0}),
    "no noise": ("exponential", {"scale": 30.0, "noise_sd": 0.0}),
    "band-limited": ("spartan-band", {"range": 5.0, "eta1": 1.0, "kc": 0.3, "noise_sd": 0.02}),
}


def survey(rows: int, rows_a_site: int) -> pd.DataFrame:
    rng = np.random.default_rng(rows)
    sites = rng.uniform(0, 100, (rows // rows_a_site, 2))
    field = np.repeat(sb.simulate(sb.Exponential(1.0, 20.0), sites, rng), rows_a_site)
    data = pd.DataFrame(np.repeat(sites, rows_a_site, axis=0), columns=["x", "y"])
    data["w"], data["u"] = rng.normal(size=(2, rows))
    data["group"], data["error"] = rng.permutation(rows) % 80, rng.uniform(0.05, 0.6, rows)
    noise = rng.normal(0, 0.4, 80)[data["group"]] + rng.normal(0, data["error"])
    return data.assign(z=field + 0.3 * data["w"] + noise)


def misfits(result: sb.Fit) -> dict:
    return find_misfits(result._model, flat_draws(result._posterior))


def report(label: str, found: Iterable[dict], totals: Counter) -> None:
    found = list(found)
    alarms, by_test = sum(map(bool, found)), Counter(name for each in found for name in each)
    print(f"{label:28} {alarms:3} of {len(found):4}  {dict(by_test) or ''}", flush=True)
    totals.update(alarms=alarms, sets=len(found))


def report_totals(totals: Counter) -> None:
    print(f"In all {totals['alarms']} of {totals['sets']}: {totals['alarms'] / totals['sets']:.1%}")


def refitted(options: Namespace) -> None:
    count, totals = 2 if options.quick else 20, Counter()
    for seed, (label, (formula, rows, rows_a_site, own)) in enumerate(KINDS.items()):
        data, refit = survey(rows, rows_a_site), functools.partial(fit, formula, **own)
        first = refit(data, method="laplace")
        simulated = replicate(first._model, thin(flat_draws(first._posterior), count), seed)
        fits = (refit(data.assign(z=z), method="laplace", draws=25) for z in simulated)
        report(label, map(misfits, fits), totals)
    report_totals(totals)


def at_the_truth(label: str, sites: int, count: int) -> Iterator[dict]:
    (field, values), rng = KNOWN[label], np.random.default_rng([sites, *label.encode()])
    grid = sb.Grid((round(max(sites, 40_000) ** 0.5),) * 2)
    x, y = np.unravel_index(rng.choice(np.prod(grid.shape), sites, replace=False), grid.shape)
    data, priors = {"x": x, "y": y, "z": rng.normal(size=sites)}, {"sd": 1.0, "beta": 0.0, **values}
    result = fit("z ~ 1", data, field=field, priors=priors, chains=1, draws=4)
    model, truth = result._model, thin(flat_draws(result._posterior), 1)
    kernel = model.field.prior(one_draw(truth, 0))
    if sites <= 3000:
        fields = sb.simulate(kernel, np.column_stack([x, y]), rng, count)
    else:
        fields = sb.simulate(kernel, grid, rng, count)[:, x, y]
    for at_sites in fields:
        model.design.response[:] = at_sites + rng.normal(0, values["noise_sd"], sites)
        yield find_misfits(model, truth)


def known(options: Namespace) -> None:
    totals = Counter()
    counts = {30: 20, 500: 10} if options.quick else {30: 400, 200: 400, 1000: 200, 20_000: 30}
    for label in KNOWN:
        for sites, count in counts.items():
            report(f"{label}, {sites:,}", at_the_truth(label, sites, count), totals)
    if not options.quick:
        report("spartan, 1,000,000", at_the_truth("spartan", 1_000_000, 10), totals)
    report_totals(totals)


def real(options: Namespace) -> None:
    def show(label: str, formula: str, data: pd.DataFrame, **own: object) -> None:
        start = time.process_time()
        result = fit(formula, data, **own)
        fitted = time.process_time()
        found = ", ".join(f"{name} {each.size:.2f}" for name, each in misfits(result).items())
        costs = f"{time.process_time() - fitted:.2f} of {fitted - start:5.1f} CPU s"
        print(f"{label:28} {len(data):7,} rows  {costs}  {found or 'silent'}", flush=True)

    for name, data in pd.read_csv(options.data / "surveys.csv").groupby("survey"):
        show(str(name), "z ~ 1", data)
    if options.quick:
        return
    for name in ("elevation", "walker", "magnetic", "argo"):
        show(name, "z ~ 1", pd.read_csv(options.data / f"gaps_{name}.csv.gz").query("hidden == 0"))
    scene = pd.read_csv(options.data / "satellite_temps.csv").dropna()
    on_earth = {"coords": ["lon", "lat"], "lonlat": True}
    show("satellite", "temp ~ 1", scene, **on_earth)
    show("satellite, anisotropic", "temp ~ lon + lat", scene, anisotropy=True, **on_earth)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sb.SpartanWarning)
    run_parts(__doc__, {part.__name__: part for part in (refitted, known, real)})
