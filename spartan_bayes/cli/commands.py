"""The commands and their options. The work is in `actions`, which is slow to import."""

import inspect
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import typer
from typer import Argument, Option

from spartan_bayes._version import __version__
from spartan_bayes.options import OPTIONS, Column, SdDrivers

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

# These take several values after one flag.
LIST_FLAGS = ("--coords", "--shape", "--spacing", "--origin", "--exceed", "--times")

Saved = Annotated[Path, Argument(metavar="FIT", help="A fit that `fit --out` saved.")]
New = Annotated[
    str | None,
    Argument(metavar="[NEW]", help="A file of targets. Without it, the whole region is mapped."),
]
MapOut = Annotated[
    Path | None,
    Option("--out", help="A .tif, .nc, .gpkg, .csv or .png file. Without it, CSV is printed."),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
Seed = Annotated[int | None, Option(help="The same seed gives the same result.")]
Prob = Annotated[float, Option(help="The probability between lower and upper.")]
Covariates = Annotated[
    list[str] | None, Option("--covariate", help="NAME=RASTER, read at each place. Repeatable.")
]
Times = Annotated[
    list[str] | None, Option(metavar="TIME...", help="For a fit in time, when to map every place.")
]
Clip = Annotated[str | None, Option(help="A file of polygons; places outside them are left empty.")]
Cells = Annotated[int, Option(help="Without NEW, about how many cells the map has.")]
Crs = Annotated[str | None, Option(help="Label a map that has no CRS, such as EPSG:28992.")]
Original = Annotated[bool, Option("--original-scale", help="Undo the response's transform.")]
NewGroups = Annotated[
    bool,
    Option("--new-groups", help="Take each target for a new level of every group, as a map does."),
]
Delimiter = Annotated[str | None, Option(help="Of a text table, if it is ambiguous.")]
Decimal = Annotated[str | None, Option(help="'.' or ',', if it is ambiguous.")]
Encoding = Annotated[str | None, Option(help="Of a text table, such as cp1250.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
HeaderLine = Annotated[int | None, Option(help="The line with the column names; 0 for none.")]
Missing = Annotated[list[str] | None, Option(help="A value that means missing. Repeatable.")]
Labels = Annotated[list[str] | None, Option(help="A column of categories. Repeatable.")]
DayFirst = Annotated[
    bool | None, Option("--dayfirst/--monthfirst", help="How to read dates such as 01/02/2024.")
]
_AS_TYPED: dict[object, object] = {Column: str | None, SdDrivers: bool | None}


def _run(action: str, context: typer.Context, **options: object) -> None:
    """The entry point gives the function that acts as the context's object."""
    sources = {name: context.get_parameter_source(name) for name in options}
    given = {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}
    context.obj(action, SimpleNamespace(**options, given=given))


def _with_model_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer a flag for each of `OPTIONS`, after --field, in place of the command's `**`."""
    *own, _ = inspect.signature(command).parameters.values()
    added = []
    for name, option in OPTIONS.items():
        names = ["--" + name.replace("_", "-")] if option.default is False else []
        kind = _AS_TYPED.get(option.type, option.type)
        annotation = Annotated[kind, Option(*names, help=option.help)]  # type: ignore[valid-type]
        added.append(own[-1].replace(name=name, default=option.default, annotation=annotation))
    at = [each.name for each in own].index("field") + 1
    command.__signature__ = inspect.Signature([*own[:at], *added, *own[at:]])  # type: ignore[attr-defined]
    return command


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian maps from points, rasters and areas. Start with: spartan-bayes demo"""


@app.command()
def demo(
    context: typer.Context,
    out: Annotated[Path, Option(help="The PNG to write.")] = Path("spartan-bayes-demo.png"),
    seed: Seed = 0,
    quiet: Quiet = False,
) -> None:
    """Fit 300 heights of an elevation model, and map the rest."""
    _run("demo", **locals())


@app.command()
@_with_model_flags
def fit(
    context: typer.Context,
    data: Annotated[
        str, Argument(help="A table, GeoPackage, shapefile, GeoJSON, GeoTIFF or NetCDF file.")
    ],
    formula: Annotated[
        str,
        Option(
            help="Such as 'log(zinc) ~ sqrt(dist)', or 'zinc ~ 1'. It may have groups "
            "(1 | station), smooths s(depth), varying coefficients vary(rain) and offset(...)."
        ),
    ],
    also: Annotated[
        list[str] | None,
        Option(metavar="FORMULA", help="A further response, to fit jointly. Repeatable."),
    ] = None,
    coords: Annotated[
        list[str] | None, Option(metavar="X [Y [Z]]", help="The columns of coordinates.")
    ] = None,
    out: Annotated[Path | None, Option(help="Where to save the fit, such as fit.nc.")] = None,
    field: Annotated[
        list[str] | None,
        Option(
            help="On points: spartan (default), spartan-band, bessel-lommel, bg, bg-band, matern, "
            "exponential or power; repeat it for a sum; or multiscale. On a grid also bg-lattice "
            "or spartan-lattice. On areas: leroux (default), besag or bym2. For no field: none."
        ),
    ] = None,
    graph: Annotated[
        str | None,
        Option(help="Polygons; a GAL, GWT or INLA file; or a table: from, to and perhaps weight."),
    ] = None,
    islands: Annotated[
        bool, Option("--islands", help="Take areas that --graph lacks to have no neighbours.")
    ] = False,
    tolerance: Annotated[
        float | None,
        Option(help="Polygons this close are neighbours. In the units of their coordinates."),
    ] = None,
    symmetrize: Annotated[
        bool, Option("--symmetrize", help="Average the two directions of each edge in --graph.")
    ] = False,
    prior: Annotated[
        list[str] | None,
        Option(help="Such as 'sd_station=HalfNormal(2)', or eta1=2 to fix it. Repeatable."),
    ] = None,
    covariate: Covariates = None,
    sd_covariate: Annotated[
        list[str] | None, Option(help="A covariate with which the sd varies too. Repeatable.")
    ] = None,
    method: Annotated[
        str, Option(help="auto, metropolis, nuts, hmc, gibbs, laplace or svi.")
    ] = "auto",
    chains: Annotated[int, Option(help="How many run side by side.")] = 4,
    warmup: Annotated[int | None, Option(help="Tuning iterations of each chain.")] = None,
    draws: Annotated[int | None, Option(help="Draws kept from each chain.")] = None,
    target_accept: Annotated[float | None, Option(help="Raise it if draws diverge.")] = None,
    seed: Seed = None,
    json: Json = False,
    quiet: Quiet = False,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header_line: HeaderLine = None,
    missing: Missing = None,
    labels: Labels = None,
    dayfirst: DayFirst = None,
    **model_options: str | float | None,
) -> None:
    """Fit a model, print its summary, and save it.

    Example: spartan-bayes fit soil.csv --formula 'log(zinc) ~ 1' --coords x y --out fit.nc
    """
    arguments = dict(locals())
    _run("fit", **arguments.pop("model_options"), **arguments)


@app.command()
def summary(context: typer.Context, saved: Saved, prob: Prob = 0.95, json: Json = False) -> None:
    """Print a saved fit's priors, posterior and warnings."""
    _run("summary", **locals())


@app.command()
def predict(
    context: typer.Context,
    saved: Saved,
    new: New = None,
    out: MapOut = None,
    times: Times = None,
    exceed: Annotated[
        list[float] | None, Option(metavar="LIMIT...", help="Add the chance of exceeding these.")
    ] = None,
    part: Annotated[
        str | None,
        Option(
            help="Map one part alone: trend, field, lasting, a term such as 's(depth)', or "
            "'coefficient(rain)' for the slope of vary(rain)."
        ),
    ] = None,
    new_groups: NewGroups = False,
    original_scale: Original = False,
    noise: Annotated[bool, Option(help="A new observation, or the surface beneath it.")] = True,
    prob: Prob = 0.95,
    covariate: Covariates = None,
    clip: Clip = None,
    cells: Cells = 40_000,
    crs: Crs = None,
    json: Json = False,
    quiet: Quiet = False,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header_line: HeaderLine = None,
    missing: Missing = None,
    labels: Labels = None,
    dayfirst: DayFirst = None,
) -> None:
    """Map the predictive mean, sd, median and interval.

    Example: spartan-bayes predict fit.nc --out map.tif
    """
    _run("predict", **locals())


@app.command()
def simulate(
    context: typer.Context,
    saved: Annotated[
        Path | None, Argument(metavar="[FIT]", help="A saved fit, to draw maps given its data.")
    ] = None,
    new: New = None,
    out: MapOut = None,
    times: Times = None,
    draws: Annotated[int, Option(help="How many maps.")] = 1,
    kernel: Annotated[
        str | None, Option(help="In place of FIT, such as 'Spartan(eta0=1, eta1=2, xi=5)'.")
    ] = None,
    shape: Annotated[
        list[int] | None, Option(metavar="NX [NY [NZ]]", help="With --kernel, the grid's size.")
    ] = None,
    spacing: Annotated[list[float] | None, Option(help="With --kernel, the grid's step.")] = None,
    origin: Annotated[list[float] | None, Option(help="With --kernel, its first node.")] = None,
    new_groups: NewGroups = False,
    original_scale: Original = False,
    noise: Annotated[bool, Option(help="Add the noise of new observations.")] = False,
    covariate: Covariates = None,
    clip: Clip = None,
    cells: Cells = 40_000,
    crs: Crs = None,
    seed: Seed = None,
    json: Json = False,
    quiet: Quiet = False,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header_line: HeaderLine = None,
    missing: Missing = None,
    labels: Labels = None,
    dayfirst: DayFirst = None,
) -> None:
    """Draw whole maps, from a saved fit or from a kernel.

    Example: spartan-bayes simulate --kernel 'Spartan(1, -1.5, 4)' --shape 200 100 --out field.png
    """
    _run("simulate", **locals())
