"""Record a release: `python -m tests.release.freeze FOLDER`, with that release installed.

It writes the public interface, and a small fit of each kind with what it predicts. All data are
simulated. A folder that has been committed is never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import geopandas
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import shapely
import xarray as xr

import spartan_bayes as sb
from tests.release import interface, results


def points(count=30):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 100, (count, 2))
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "wet": rng.uniform(0.1, 1, count)})
    table["use"] = np.resize(["field", "wood", "town"], count)
    table["soil"] = np.resize([1, 2], count)
    field = sb.simulate(sb.Exponential(0.5, 25.0), sites, rng)
    return with_responses(table, field, rng)


def cells(side=5):
    rng = np.random.default_rng(1)
    x, y = (axis.ravel() for axis in np.indices((side, side), dtype=float))
    table = pd.DataFrame({"x": x, "y": y, "wet": rng.uniform(0.1, 1, side**2)})
    table["area"] = [f"{number:03}" for number in range(side**2)]
    return with_responses(table, np.sin(x) * np.cos(y / 2), rng)


def with_responses(table, field, rng):
    eta, size = table["wet"] + field, rng.integers(5, 30, len(table))
    return table.assign(
        z=np.exp(1 + eta + rng.normal(0, 0.3, len(table))),
        size=size,
        cases=rng.poisson(size * np.exp(eta - 1)),
        positive=rng.binomial(size, 1 / (1 + np.exp(-eta))),
    )


def cases():
    """For each name: the formula, the data, the options and the targets."""
    soil, grid = points(), cells()
    between = soil[:6].assign(x=soil["x"][:6] * 0.9 + 3, y=soil["y"][:6] * 0.9 + 4)
    boxes = shapely.box(grid["x"], grid["y"], grid["x"] + 1, grid["y"] + 1)
    areas = geopandas.GeoDataFrame(grid, geometry=boxes, crs=28992)
    graph = sb.Graph.from_edges(
        grid["area"].to_numpy()[sb.Graph.from_polygons(areas).pairs], weights=None
    )
    xy, on_graph = {"coords": ["x", "y"]}, {"graph": graph, "id": "area"}
    quick = xy | {"field": "exponential"}
    poisson = {"family": "poisson", "exposure": "size", "method": "auto"}
    binomial = {"family": "binomial", "trials": "size", "method": "auto"}
    overdispersed = poisson | {"family": "negative-binomial"}

    def on_points(formula, options, change=lambda table: table):
        return formula, change(soil), options, change(between)

    def on_cells(formula, options, data=grid):
        return formula, data, options, grid[3:9]

    def degrees(west, width, south, height):
        return lambda table: table.assign(
            lon=(west + table["x"] * width / 100 + 180) % 360 - 180,
            lat=south + table["y"] * height / 100,
        )

    def dated(table):
        return table.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["x"], "D"))

    lonlat = {"coords": ["lon", "lat"], "lonlat": True, "field": "exponential"}
    own_priors = {"xi": dist.LogNormal(2.0, 0.5), "eta1": 1.0, "beta": dist.StudentT(3, 0, 5)}
    raster = xr.DataArray(
        grid["z"].where(grid.index != 7).to_numpy().reshape(5, 5),
        {"lat": 54.0 - np.arange(5), "lon": 8.0 + np.arange(5)},
        name="z",
    )
    located = geopandas.GeoDataFrame(
        soil.drop(columns=["x", "y"]), geometry=shapely.points(soil[["x", "y"]]), crs=28992
    )

    def surveyed(table):
        days = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * (table.index % 4), "D")
        station = np.array(["007", "7", "Zürich", "10", "b"])[table.index % 5]
        return table.assign(station=station, day=days, lab_sd=table["wet"] / 4)

    no_field, counts = {"field": "none"}, {"family": "poisson", "method": "auto"}
    return {
        "groups": on_points(
            "log(z) ~ (1 + wet | station) + (1 | day) + (1 | use:soil)", quick, surveyed
        ),
        "many-groups": (
            "log(z) ~ (1 | plot)",
            points(140).assign(plot=np.arange(140) // 2),
            quick,
            between.assign(plot=[0, 1, 1, 69, 70, 70]),
        ),
        "smooths": on_points("log(z) ~ s(wet, k=5) + s(x, k=5, period=50)", xy | no_field),
        "varying": on_points("log(z) ~ vary(wet)", quick),
        "known-error": on_points("log(z) ~ offset(wet)", quick | {"error": "lab_sd"}, surveyed),
        "no-field-poisson": on_points(
            "cases ~ s(wet, k=4) + (1 | station) + offset(log(size))", no_field | counts, surveyed
        ),
        "varying-binomial": on_cells("positive ~ vary(wet)", on_graph | binomial),
        "spartan-nuts": on_points("log(z) ~ sqrt(wet) + use", xy | {"method": "nuts"}),
        "spartan-band": on_points("log(z) ~ 1", xy | {"field": "spartan-band"}),
        "bessel-lommel": on_points("log(z) ~ 1", xy | {"field": "bessel-lommel"}),
        "bg-svi": on_points("log(z) ~ 1", xy | {"field": "bg", "method": "svi"}),
        "bg-band": on_points("log(z) ~ 1", xy | {"field": "bg-band"}),
        "own-priors": on_points("log(z) ~ wet", xy | {"priors": own_priors}),
        "formula": on_points("sqrt(z) ~ C(soil) * scale(wet) + poly(x, 2) + bs(y, df=3)", quick),
        "xor": on_points(
            "log(z) ~ I(wet / (10^3)) + I(((x >= 50)^1) + wet**2) + (y + soil)^2", quick
        ),
        "vecchia": on_points(
            "log(z) ~ wet", xy | {"field": "matern", "solver": "vecchia", "neighbors": 6}
        ),
        "line": on_points("log(z) ~ wet", {"coords": "day"}, dated),
        "sum": on_points(
            "log(z) ~ 1", xy | {"field": ["matern", "exponential"], "anisotropy": True}
        ),
        "intrinsic": on_points("log(z) ~ wet", xy | {"field": "power"}),
        "three-dimensions": on_points("log(z) ~ 1", quick | {"coords": ["x", "y", "wet"]}),
        "repeated-sites": on_points(
            "log(z) ~ wet",
            quick,
            lambda table: table.round({"x": -1}).assign(y=table["soil"] * 9.0),
        ),
        "lonlat": on_points("log(z) ~ lon", lonlat, degrees(5, 4, 50, 3)),
        "dateline": on_points("log(z) ~ lon", lonlat, degrees(177, 5, -19, 3)),
        "globe": on_points("log(z) ~ 1", lonlat, degrees(-180, 360, -70, 140)),
        "crs": ("log(z) ~ wet", located, {"field": "exponential"}, between),
        "points-poisson": ("cases ~ wet", points(60), quick | poisson, between),
        "points-binomial": ("positive ~ 1", points(60), quick | binomial, between),
        "time-scattered": on_points("log(z) ~ 1", quick | {"time": "day"}, surveyed),
        "time-relaxation": (
            "log(z) ~ 1",
            pd.concat([grid.assign(year=2020), grid.assign(year=2022, z=grid["z"] + grid["wet"])]),
            on_graph | {"time": "year", "dynamics": "relaxation"},
            grid[3:9].assign(year=2021),
        ),
        "responses": on_points(["log(z) ~ wet", "sqrt(cases) ~ 1"], quick),
        "leroux": on_cells("log(z) ~ wet", {"id": "area"}, areas),
        "besag": on_cells("log(z) ~ 1", on_graph | {"field": "besag"}),
        "bym2-poisson": on_cells("cases ~ wet", on_graph | poisson | {"field": "bym2"}),
        "leroux-negative-binomial": on_cells("cases ~ 1", on_graph | overdispersed),
        "besag-binomial": on_cells("positive ~ wet", on_graph | binomial | {"field": "besag"}),
        "spartan-lattice": on_cells("log(z) ~ wet", xy | {"field": "spartan-lattice"}),
        "bg-lattice-poisson": on_cells("cases ~ 1", xy | poisson | {"field": "bg-lattice"}),
        "bg-lattice-raster": (
            "log(z) ~ 1",
            raster,
            {"field": "bg-lattice", "lonlat": True},
            pd.DataFrame({"lon": [8.0, 10.0, 12.0], "lat": [50.0, 53.0, 54.0]}),
        ),
    }


def freeze(folder):
    folder.mkdir(parents=True)
    (folder / "interface.json").write_text(json.dumps(interface.describe(), indent=1) + "\n")
    short = {"method": "laplace", "chains": 2, "warmup": 20, "draws": 12}
    for name, (formula, data, options, targets) in cases().items():
        fit = sb.fit(formula, data, **short | options, seed=0, progress=False)
        fit.save(folder / f"{name}.nc")
        columns = json.loads(targets.to_json(orient="split", date_format="iso"))
        targets = dict(zip(columns["columns"], map(list, zip(*columns["data"])), strict=True))  # noqa: B905
        record = {"targets": targets, **results.describe(fit, targets)}
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n")
        print(name, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.SpartanWarning)
    freeze(Path(sys.argv[1]))
