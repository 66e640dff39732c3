"""What each command does. Results go to standard output, and all else to standard error."""

import json
import sys
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

import spartan_bayes as sb
from spartan_bayes._checks import check_count
from spartan_bayes.cli import parsing
from spartan_bayes.cli.ignored import warn_if_given
from spartan_bayes.cli.reading import TABLE_OPTIONS, graph_for, read_data
from spartan_bayes.cli.wording import in_flags
from spartan_bayes.io import maps, results
from spartan_bayes.io.crs import as_wkt
from spartan_bayes.io.limits import check_cells
from spartan_bayes.io.output import check_output
from spartan_bayes.results.prediction.maps import check_map_format, with_crs

if TYPE_CHECKING:
    from spartan_bayes.results.fit import Fit

_FIT_OPTIONS = (
    *("coords", "id", "field", "family", "exposure", "trials", "lonlat", "anisotropy", "method"),
    *("solver", "neighbors", "chains", "warmup", "draws", "target_accept", "seed"),
)
_KERNELS = (
    *("Spartan", "BesselLommel", "BoltzmannGibbs", "Matern", "Exponential"),
    *("Power", "Spline", "DeWijs", "Anisotropy"),
)


def demo(options: SimpleNamespace) -> None:
    check_output(options.out)
    if options.out.suffix.lower() != ".png":
        raise ValueError(
            f"The demo writes a picture, so --out must end in .png; got {options.out}."
        )
    from spartan_bayes.cli.demo import run_demo

    run_demo(options.out, options.seed, not options.quiet)


def fit(options: SimpleNamespace) -> None:
    covariates = parsing.pairs("--covariate", options.covariate)
    if options.out:
        check_output(options.out, filter(None, [options.data, options.graph, *covariates.values()]))
    data = read_data(options.data, options)
    result = sb.fit(
        options.formula,
        data,
        graph=graph_for(data, options),
        priors=_priors(options.prior),
        covariates=covariates,
        progress=not options.quiet,
        **{name: getattr(options, name) for name in _FIT_OPTIONS},
    )
    if options.out:
        result.save(options.out)
    _print_fit(result, 0.95, options.json)


def summary(options: SimpleNamespace) -> None:
    _print_fit(sb.load(options.saved), options.prob, options.json)


def predict(options: SimpleNamespace) -> None:
    result, new, shared = _prepare_map(options)
    exceed = options.exceed or None
    _deliver(result.predict(new, prob=options.prob, exceed=exceed, **shared), options)


def simulate(options: SimpleNamespace) -> None:
    if (options.saved is None) == (options.kernel is None):
        raise ValueError("Give either a saved fit, or --kernel with --shape.")
    if options.kernel is not None:
        _check_map_output(options, [])
        unused = ("original_scale", "noise", "covariate", "clip", "cells", *TABLE_OPTIONS)
        warn_if_given(options, unused, "with --kernel")
        drawn = _from_kernel(options)
    elif options.shape or options.spacing or options.origin:
        raise ValueError("--shape, --spacing and --origin go with --kernel. Use NEW or --cells.")
    else:
        result, new, shared = _prepare_map(options)
        drawn = result.simulate(new, options.draws, seed=options.seed, **shared)
    _deliver(drawn.to_dataset(promote_attrs=True), options)


def _priors(entries: list[str] | None) -> dict[str, Any]:
    import jax
    import numpyro.distributions as dist

    classes = {name: getattr(dist, name) for name in dist.__all__ if name[0].isupper()}
    with jax.enable_x64(True):
        return {
            name: parsing.build("--prior", text, classes, validate_args=True)
            for name, text in parsing.pairs("--prior", entries).items()
        }


def _print_fit(result: "Fit", prob: float, as_json: bool) -> None:
    from spartan_bayes.results.report.display import fit_text

    table = result.summary(prob=prob)
    notes = [in_flags(note, [result.info["formula"]]) for note in result.warnings]
    if not as_json:
        print(fit_text(result._record.header, result.priors, table, notes))
        return
    info = {key: None if value == np.inf else value for key, value in result.info.items()}
    rows = json.loads(table.to_json(orient="index", double_precision=15))
    report = {"info": info, "priors": result.priors, "summary": rows, "warnings": notes}
    print(json.dumps(report, indent=2))


def _check_map_output(options: SimpleNamespace, inputs: list[Any]) -> None:
    as_wkt(options.crs)
    if options.out:
        check_map_format(options.out)
        check_output(options.out, filter(None, inputs))
    if not options.out or options.out.suffix.lower() == ".csv":
        warn_if_given(options, ["crs"], "on CSV or JSON, which cannot hold a CRS")


def _prepare_map(options: SimpleNamespace) -> tuple[Any, Any, dict[str, Any]]:
    covariates = parsing.pairs("--covariate", options.covariate)
    _check_map_output(options, [options.saved, options.new, options.clip, *covariates.values()])
    check_cells(check_count("--cells", options.cells), "The map")
    from spartan_bayes.model.parts import whole
    from spartan_bayes.results.prediction.places import missing_covariates, whole_region

    result = sb.load(options.saved)
    result._progress, model = not options.quiet, result._model
    missing = missing_covariates(model, whole(model.predictor), covariates)
    if options.new is None:
        warn_if_given(options, TABLE_OPTIONS, "without NEW, a file of targets")
    if options.new is not None:
        warn_if_given(options, ["cells"], "with NEW, which says where the targets are")
        new = read_data(options.new, options)
    elif model.inputs.source.grid is not None or model.inputs.graph is not None:
        warn_if_given(options, ["cells"], "on a fit to areas or a raster, which are mapped whole")
        is_whole = not (
            missing or model.spec.exposure or model.spec.trials or model.inputs.source.grid
        )
        new = whole_region(model) if is_whole else None
    elif missing:
        raise ValueError(
            f"A map needs the covariate {missing[0]!r} everywhere. Give a file of targets that has "
            f"it, or --covariate {missing[0]}=RASTER."
        )
    else:
        new = whole_region(model, options.cells)
        if model.space.has_own_cells:
            warn_if_given(options, ["cells"], "on a fit to a lattice, which is mapped whole")
    shared = {name: getattr(options, name) for name in ("noise", "original_scale", "clip")}
    return result, new, shared | {"covariates": covariates}


def _from_kernel(options: SimpleNamespace) -> xr.DataArray:
    if not options.shape or len(options.shape) > 3:
        raise ValueError("--kernel needs --shape, with one to three numbers of cells.")
    spacing, origin = np.squeeze(options.spacing or 1.0), np.squeeze(options.origin or 0.0)
    grid = sb.Grid(options.shape, spacing, origin)
    classes = {name: getattr(sb, name) for name in _KERNELS}
    kernel = parsing.build("--kernel", options.kernel, classes, dim=grid.dim)
    axes = dict(zip("xyz", grid.axes, strict=False))
    fields = sb.simulate(kernel, grid, options.seed, options.draws)
    return xr.DataArray(fields, axes, ("draw", *axes), "value", {"coords": list(axes)})


def _deliver(dataset: xr.Dataset, options: SimpleNamespace) -> None:
    if options.out:
        sb.write_map(dataset, options.out, crs=options.crs)
        layers = list(map(str, results.layers(results.as_result(dataset)).data_vars))
        report = json.dumps({"out": str(options.out), "layers": layers})
        print(report if options.json else f"Wrote {options.out}")
    elif options.json:
        table = results.as_table(with_crs(dataset, options.crs))
        table = table.drop(columns=results.GEOMETRY, errors="ignore")
        print(table.to_json(orient="records", double_precision=15, date_format="iso"))
    else:
        maps.print_csv(with_crs(dataset, options.crs), sys.stdout)
