"""Clean public data draw no warning, from reading them to placing their targets."""

import pandas as pd
import pytest

import spartan_bayes as sb
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.parts import whole
from spartan_bayes.results.prediction import places

pytestmark = pytest.mark.filterwarnings("error::spartan_bayes.SpartanWarning")


def notices(formula, data, targets=None, **options):
    model = build_model(as_inputs(formula, data, **options))
    places.as_targets(
        model, whole(model.predictor), places.as_places(model, data if targets is None else targets)
    )
    return [notice for notice in model.notices if not notice.startswith("Left out")]


POINTS = {
    "gambia.csv": ("pos ~ age + netuse + green", {"family": "binomial"}),
    "germany_pm10.csv": ("pm10 ~ altitude", {}),
    "hemlock.csv": ("present ~ min + max + sup + wip + aet", {}),
    "meuse.csv": ("log(zinc) ~ sqrt(dist) + C(soil) + elev", {}),
    "pcod.csv": ("density ~ bs(depth, df=4) + C(year)", {}),
    "satellite_temps.csv": ("temp ~ lon + lat", {"coords": ["lon", "lat"], "lonlat": True}),
    "walker_lake.csv": ("v ~ 1", {"field": "bg-lattice"}),
    "gaps_elevation.csv.gz": ("z ~ 1", {}),
    "gaps_magnetic.csv.gz": ("z ~ 1", {}),
    "gaps_walker.csv.gz": ("z ~ 1", {}),
    "gaps_argo.csv.gz": ("z ~ 1", {"lonlat": True}),
}
COUNTS = {"family": "poisson", "exposure": "expected"}
AREAS = {
    "glasgow_prices": ("glasgow", "log(price) ~ crime + rooms + type", {"id": "IZ"}),
    "glasgow_respiratory": ("glasgow_respiratory", "observed ~ pm10 + jsa", {"id": "IZ"} | COUNTS),
    "scotland_lip": ("scotland", "cases ~ aff", {"id": "district"} | COUNTS),
    "nyc_traffic": ("nyc", "events ~ population", {"id": "tract", "family": "poisson"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POINTS)
def test_points(shared_data, name):
    formula, options = POINTS[name]
    if name == "gambia.csv":
        data, options = pd.read_csv(shared_data / name).assign(n=1), options | {"trials": "n"}
    else:
        data = sb.read_table(shared_data / name)
    assert notices(formula, data, **{"coords": ["x", "y"]} | options) == []


@pytest.mark.parametrize("name", AREAS)
def test_areas(shared_data, name):
    edges, formula, options = AREAS[name]
    graph = sb.read_graph(shared_data / f"{edges}_edges.csv")
    assert notices(formula, shared_data / f"{name}.csv", graph=graph, **options) == []


def test_surveys_and_their_grids(shared_data):
    for name, survey in sb.read_table(shared_data / "surveys.csv").groupby("survey"):
        found = notices("z ~ 1", survey, coords=["x", "y"])
        assert [notice for notice in found if "look like degrees" not in notice] == [], name
    for name, formula in (("meuse", "zinc ~ dist"), ("pcod", "density ~ depth")):
        data, grid = (shared_data / f"{name}{part}.csv" for part in ("", "_grid"))
        assert notices(formula, data, grid, coords=["x", "y"]) == []
