"""`sb.fit`: a table in, a posterior out."""

import functools
import secrets
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spartan_bayes._checks import check_choice, check_count, warn
from spartan_bayes._numerics import in_float64
from spartan_bayes._parallel import one_blas_thread, showing_set_up
from spartan_bayes._types import Draws
from spartan_bayes.inference import diagnostics
from spartan_bayes.inference.cluster import Cluster
from spartan_bayes.inference.density import Density
from spartan_bayes.inference.gibbs import ParameterDensity, joint_density, sample_gibbs
from spartan_bayes.inference.importance_sampling import sample_by_importance
from spartan_bayes.inference.nuts import sample_nuts
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.svi import sample_svi
from spartan_bayes.inference.target import stack_values, value_at
from spartan_bayes.model import ignored
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.count_model import CountModel
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.model import Model, as_dataset
from spartan_bayes.results.checks.validation import Refit
from spartan_bayes.results.fit import Fit
from spartan_bayes.results.report import display

SAMPLERS = {"nuts": sample_nuts, "svi": sample_svi, "laplace": sample_by_importance}


# BLAS rounds differently with more threads, and a chain magnifies that. The number is global, so
# unless it is held at one the draws depend on what other threads are doing.
@in_float64
@one_blas_thread()
def fit(
    formula: str,
    data: Any,
    coords: Sequence[Any] | str | None = None,
    *,
    graph: Any = None,
    id: Any = None,
    field: str | Sequence[str] | None = None,
    family: str = "gaussian",
    exposure: Any = None,
    trials: Any = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "auto",
    solver: str = "auto",
    neighbors: int = 20,
    lonlat: bool = False,
    anisotropy: bool = False,
    covariates: Mapping[str, Any] | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    seed: int | None = None,
    progress: bool = True,
    client: Any = None,
) -> Fit:
    """Fit a trend, a random field and noise to data at points or on areas.

    Args:
        formula: Such as "log(zinc) ~ sqrt(dist) + C(soil)", or "zinc ~ 1". Put backticks around
            column names with spaces. Rows with a missing value are left out, with a warning.
        data: A DataFrame, a dict of columns, a GeoDataFrame, an xarray raster, or a file's path.
        coords: The columns that hold the coordinates, x or longitude first.
        graph: For areas, an `sb.Graph`.
        id: The column whose labels match the rows to the graph's nodes.
        field: On points "spartan" (the default), "spartan-band", "bessel-lommel", "bg",
            "bg-band", "matern", "exponential" or "power", or a list of them for their sum. On a
            grid also "bg-lattice" or "spartan-lattice". On a graph "leroux" (the default),
            "besag" or "bym2".
        family: "gaussian", "poisson", "negative-binomial" or "binomial".
        exposure: For counts, the column of expected counts or populations.
        trials: For "binomial", the column of numbers of trials.
        priors: From a parameter's name to a NumPyro distribution, or to a number that fixes it.
        method: "nuts", "laplace" (importance sampling from the mode), "svi", or "auto", which
            chooses by size, and for counts takes a sampler of their own, "gibbs".
        solver: "exact", "vecchia" or "auto".
        neighbors: For the Vecchia approximation.
        lonlat: Whether the coordinates are longitude and latitude, in degrees. Lengths are then
            in kilometres. Data with a CRS need not say.
        anisotropy: Whether to infer a direction of longer correlation.
        covariates: From a name in the formula to a raster, or its path, to read at the sites.
        chains: Run in parallel.
        warmup: Iterations of each chain spent on tuning. The default suits the model.
        draws: Kept from each chain. The default suits the model.
        target_accept: NUTS's acceptance rate: by default 0.9, or 0.98 where trajectories are
            short. Raise it towards 1 if draws diverge.
        seed: The same seed gives the same fit. None draws one, and stores it.
        progress: Whether to print the model, its priors and progress bars to standard error.
        client: A `dask.distributed.Client`, over which to spread chains and importance draws.
    """
    check_choice("method", method, ["auto", *SAMPLERS, *["gibbs"] * (family != "gaussian")])
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1; got {target_accept!r}.")
    inputs = as_inputs(
        formula,
        data,
        coords=coords,
        graph=graph,
        id=id,
        field=field,
        family=family,
        exposure=exposure,
        trials=trials,
        priors=priors,
        lonlat=lonlat,
        anisotropy=anisotropy,
        solver=solver,
        neighbors=neighbors,
        covariates=covariates,
    )
    with showing_set_up(bool(progress)):
        model = build_model(inputs)
    run = Run(
        check_count("chains", chains),
        model.default_warmup if warmup is None else check_count("warmup", warmup, 0),
        model.default_draws if draws is None else check_count("draws", draws),
        secrets.randbits(31) if seed is None else check_count("seed", seed, 0),
        bool(progress),
        target_accept,
        client,
    )
    model.check_run(run.chains, run.draws)
    method = model.choose_method(method)
    for notice in ignored.by_sampler(method, warmup, target_accept):
        warn(notice)
    for notice in model.notices:
        warn(notice)
    result = fit_model(model, method, run)
    for warning in result.warnings[len(model.notices) :]:
        warn(warning)
    return result


def refitter(model: Model, record: Mapping[str, Any], method: str | None) -> Refit:
    """A function that fits other inputs as `record` says, quietly, and can be sent to a worker."""
    if method is not None:
        check_choice("method", method, ["auto", *SAMPLERS])
    settings = (record[name] for name in ("chains", "warmup", "draws", "seed"))
    run = Run(*settings, progress=False, target_accept=record["target_accept"])  # type: ignore[misc]
    return functools.partial(_refit, model.choose_method(method or record["method"]), run)


@one_blas_thread()
def _refit(method: str, run: Run, inputs: Inputs) -> tuple[Model, Draws, list[str]]:
    result = fit_model(build_model(inputs), method, run)
    notes = result.warnings[len(result._model.notices) :]
    return result._model, result._draws, [n for n in notes if not diagnostics.is_about_prior(n)]


def fit_model(model: Model, method: str, run: Run) -> Fit:
    """Sample, and record the warnings without giving them."""
    if run.progress:
        header = _header(model, method, run, {})
        print(display.header_text(header, model.priors.descriptions()), file=sys.stderr)
    sampled = _sample(model, method, run)
    draws = model.complete(sampled.draws, np.random.default_rng([run.seed, 2]))
    shown = {name: values for name, values in draws.items() if not name.startswith("_")}
    review = model.review(shown)
    if isinstance(review, Inputs):
        if run.progress:
            print("Fitting again with a finer approximation.", file=sys.stderr)
        with showing_set_up(run.progress):
            finer = build_model(review)
        return fit_model(finer, method, run)
    spec, at_prior = model.spec, diagnostics.left_at_prior(model, draws)
    record: dict[str, Any] = {
        "formula": spec.formula,
        "field": " + ".join(spec.fields),
        "family": spec.family,
        "method": method,
        **model.facts,
        **{name: getattr(run, name) for name in ("chains", "warmup", "draws", "seed")},
        "target_accept": run.target_accept,
        **sampled.facts,
        "header": _header(model, method, run, sampled.facts),
        "priors": model.priors.descriptions(),
    }
    posterior = as_dataset(_in_order(shown, model), run.chains, model)
    result = Fit(
        model, posterior, as_dataset(sampled.stats, run.chains, model), record, run.progress
    )
    is_chain = method not in ("svi", "laplace")
    record["warnings"] = [
        *model.notices,
        *sampled.warnings,
        *(diagnostics.chain_warnings(result.summary(), sampled.stats) if is_chain else []),
        *review,
        *diagnostics.prior_warnings(at_prior),
    ]
    return result


def _sample(model: Model, method: str, run: Run) -> Sampled:
    density = ParameterDensity(model) if isinstance(model, CountModel) else Density(model)
    density.cluster = None if run.client is None else Cluster(run.client, model.inputs)
    return sample(density, method, run)


def sample(density: Density, method: str, run: Run) -> Sampled:
    if isinstance(density, ParameterDensity):
        if method == "gibbs":
            return sample_gibbs(density, run)
        return SAMPLERS[method](joint_density(density, run), run)
    if density.size > 0:
        return SAMPLERS[method](density, run)
    point, total = value_at(density, np.zeros(0)), run.chains * run.draws
    if not np.isfinite(point.potential):
        raise ValueError(
            "The values fixed in priors give these data zero density. Check that they are "
            "permissible together, and allow some noise."
        )
    stats = {"lp": np.full(total, -point.potential), "diverging": np.zeros(total, bool)}
    return Sampled(stack_values([point] * total), stats, {}, [])


def _header(model: Model, method: str, run: Run, facts: Mapping[str, float]) -> dict[str, str]:
    spec = model.spec
    quality = f", k-hat {facts['k_hat']:.2f}" if "k_hat" in facts else ""
    return {
        "model": f"{spec.formula}, {spec.family}, {len(model.design.rows):,} observations",
        "field": " + ".join(spec.fields),
        **model.facts,
        "method": f"{method}, {run.chains} x {run.draws} draws, seed {run.seed}{quality}",
    }


def _in_order(draws: Draws, model: Model) -> Draws:
    """JAX returns names sorted; users read the field's own, then its size, noise and trend."""
    last = ["sd", "range", "integral_range", "noise_sd", "concentration", "beta", *model.latent]
    first = [name for name in model.order if name in draws]
    names = [*first, *sorted(set(draws) - set(first) - set(last))]
    names += [name for name in last if name in draws and name not in first]
    return {name: draws[name] for name in names}
