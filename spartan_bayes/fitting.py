"""`sb.fit` and `sb.numpyro_model`: a table in, and a posterior or its model out."""

import secrets
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

from spartan_bayes._checks import check_choice, check_count, warn
from spartan_bayes._numerics import in_float64
from spartan_bayes._parallel import one_blas_thread, showing_set_up
from spartan_bayes.inference.exported import export
from spartan_bayes.inference.posterior import SAMPLERS, sample_posterior
from spartan_bayes.inference.run import Run
from spartan_bayes.io.types import Data, RasterLike
from spartan_bayes.model import ignored
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.engines.table import nested_by
from spartan_bayes.model.priors.declaration import GivenPrior
from spartan_bayes.options import OPTIONS
from spartan_bayes.results.fit import Fit, as_fit
from spartan_bayes.results.numpyro_model import NumPyroModel
from spartan_bayes.results.recording import header
from spartan_bayes.results.report import display
from spartan_bayes.space.graph import Graph

if TYPE_CHECKING:
    from distributed import Client


# BLAS rounds differently with more threads, and a chain magnifies that. The number is global, so
# unless it is held at one the draws depend on what other threads are doing.
@in_float64
@one_blas_thread()
def fit(
    formula: str | Sequence[str],
    data: Data,
    coords: Sequence[Hashable] | str | None = None,
    *,
    graph: Graph | None = None,
    id: Hashable | None = None,
    field: str | Sequence[str] | None = None,
    family: str = "gaussian",
    exposure: Hashable | None = None,
    trials: Hashable | None = None,
    error: Hashable | None = None,
    censored: Hashable | None = None,
    time: Hashable | None = None,
    dynamics: str = "ar1",
    lasting: bool = True,
    time_start: str = "stationary",
    priors: Mapping[str, GivenPrior] | None = None,
    method: str = "auto",
    solver: str = "auto",
    neighbors: int = 20,
    lonlat: bool = False,
    flexible: bool = False,
    anisotropy: bool = False,
    warp: bool | None = None,
    varying_sd: bool | str | Sequence[str] | None = None,
    covariates: Mapping[str, RasterLike] | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    seed: int | None = None,
    progress: bool = True,
    client: "Client | None" = None,
) -> Fit:
    """Fit a trend, a random field and noise to data at points or on areas.

    Args:
        formula: Such as "log(zinc) ~ sqrt(dist) + C(soil)", or "zinc ~ 1". It may have groups
            `(1 | station)`, smooths `s(depth)`, varying coefficients `vary(rain)` and
            `offset(...)`. Put backticks around column names with spaces. Rows with a missing value
            are left out, with a warning. A list of formulas fits several Gaussian responses
            together, and a row may then lack some of them.
        data: A DataFrame, a dict of columns, a GeoDataFrame, an xarray raster, or a file's path.
        coords: The columns that hold the coordinates, x or longitude first.
        graph: For areas, an `sb.Graph`.
        id: The column whose labels match the rows to the graph's nodes.
        field: On points "spartan" (the default), "spartan-band", "bessel-lommel", "bg",
            "bg-band", "matern", "exponential" or "power", or a list of them for their sum; or
            "multiscale", which learns its spectrum. On a grid also "bg-lattice" or
            "spartan-lattice". On a graph "leroux" (the default), "besag" or "bym2". "none" leaves
            the field out.
        family: "gaussian", "student-t" (with outliers), "gamma" (positive), "beta" (shares),
            "tweedie" (positive or zero), "poisson", "negative-binomial", "binomial" or
            "bernoulli" (0 and 1, true and false, or two labels).
        exposure: For counts, the column of expected counts or populations.
        trials: For "binomial", the column of numbers of trials.
        error: For "gaussian", the column of each value's known sd, on the scale of the formula's
            left side. It comes on top of noise_sd.
        censored: The column that says which values are only limits: "left" or -1 where the truth
            lies below, "right" or 1 where above, and "none" or 0. Cells such as "<0.5" in the
            response need no such column.
        time: The column, or the raster's axis, of dates or numbers. The field then changes.
        dynamics: How: "ar1", with the correlation exp(-lag / time_range); "rw", a random walk;
            "iid", anew at each time; or on a lattice or a graph "relaxation", under which large
            patterns outlast small ones.
        lasting: Whether to add a field that does not change. Its parameters end in "_lasting".
        time_start: For "ar1", "stationary"; or "innovation", under which the first time varies
            only as much as each step adds, as in CARBayesST.
        priors: From a parameter's name to a NumPyro distribution, or to a number that fixes it.
        method: "metropolis" (independent proposals), "nuts", "hmc" (for the many parameters of a
            flexible fit), "gibbs" (for families other than "gaussian"), "svi", "laplace", or
            "auto", which chooses by size. For Gaussian data "laplace" is importance sampling from
            the mode. For other families and censored values it is a nested approximation, which
            serves any size. Where "metropolis" finds no good proposal, "nuts" or "gibbs" takes
            over.
        solver: "exact", "vecchia" or "auto".
        neighbors: For the Vecchia approximation.
        lonlat: Whether the coordinates are longitude and latitude, in degrees. Lengths are then
            in kilometres. Data with a CRS need not say.
        flexible: The best automatic map. It turns on those of field="multiscale", `anisotropy`,
            `warp` and `varying_sd` that suit the data, and the fit says what each found. A `field`,
            `warp` or `varying_sd` that you give stands.
        anisotropy: Whether to infer a direction of longer correlation.
        warp: Whether to infer a monotone transform under which the response is Gaussian. Results
            stay on the scale of the formula's left side.
        varying_sd: True lets the sd about the trend change smoothly over the region. With names of
            covariates, such as ["depth", "log(dist)"], it also depends on those.
        covariates: From a name in the formula to a raster, or its path, to read at the sites.
        chains: Run in parallel.
        warmup: Iterations of each chain spent on tuning. The default suits the model.
        draws: Kept from each chain. The default suits the model.
        target_accept: NUTS's acceptance rate: by default 0.9, or 0.98 where trajectories are
            short. Raise it towards 1 if draws diverge. Giving it makes "auto" take "nuts" or
            "gibbs" in place of "metropolis" or the nested approximation.
        seed: The same seed gives the same fit. None draws one, and stores it.
        progress: Whether to print the model, its priors and progress bars to standard error.
        client: A `dask.distributed.Client`, over which to spread chains and importance draws.
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    check_choice("method", method, ["auto", *SAMPLERS, *["gibbs"] * (family != "gaussian")])
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1; got {target_accept!r}.")
    inputs = as_inputs(
        formula,
        data,
        coords=coords,
        graph=graph,
        field=field,
        priors=priors,
        covariates=covariates,
        nested=nested_by(method, target_accept),
        **options,
    )
    with showing_set_up(bool(progress)):
        model = build_model(inputs)
    run = Run(
        check_count("chains", chains),
        model.engine.default_warmup if warmup is None else check_count("warmup", warmup, 0),
        model.engine.default_draws if draws is None else check_count("draws", draws),
        secrets.randbits(31) if seed is None else check_count("seed", seed, 0),
        bool(progress),
        target_accept,
        client,
    )
    model.check_run(run.chains, run.draws)
    method = model.choose_method(method, target_accept)
    for notice in ignored.by_sampler(method, warmup, target_accept):
        warn(notice)
    for notice in model.notices:
        warn(notice)
    if run.progress:
        lines = header(model, method, run, model.declared.facts, {})
        print(display.header_text(lines, model.declared.priors.descriptions()), file=sys.stderr)
    with showing_set_up(run.progress):
        result = as_fit(sample_posterior(model, method, run), run)
    for warning in result.warnings[len(model.notices) :]:
        warn(warning)
    return result


@in_float64
def numpyro_model(
    formula: str | Sequence[str],
    data: Data,
    coords: Sequence[Hashable] | str | None = None,
    *,
    graph: Graph | None = None,
    id: Hashable | None = None,
    field: str | Sequence[str] | None = None,
    family: str = "gaussian",
    exposure: Hashable | None = None,
    trials: Hashable | None = None,
    error: Hashable | None = None,
    censored: Hashable | None = None,
    time: Hashable | None = None,
    dynamics: str = "ar1",
    lasting: bool = True,
    time_start: str = "stationary",
    priors: Mapping[str, GivenPrior] | None = None,
    solver: str = "auto",
    neighbors: int = 20,
    lonlat: bool = False,
    flexible: bool = False,
    anisotropy: bool = False,
    warp: bool | None = None,
    varying_sd: bool | str | Sequence[str] | None = None,
    covariates: Mapping[str, RasterLike] | None = None,
) -> NumPyroModel:
    """The model that `sb.fit` samples, for NumPyro's own NUTS, SVI and handlers.

    The arguments are those of `sb.fit`, less those of its sampler. Running the model needs
    `jax.config.update("jax_enable_x64", True)`.
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    inputs = as_inputs(
        formula,
        data,
        coords=coords,
        graph=graph,
        field=field,
        priors=priors,
        covariates=covariates,
        **options,
    )
    model = build_model(inputs)
    for notice in model.notices:
        warn(notice)
    return NumPyroModel(export(model), as_fit)
