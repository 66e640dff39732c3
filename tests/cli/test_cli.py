import inspect
import io
import json
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import spartan_bayes as sb
from spartan_bayes.cli import main
from spartan_bayes.options import OPTIONS
from tests.release import interface

KNOWN = ["--field", "exponential", "--prior", "sd=1", "--prior", "scale=20", "--draws", "10"]
FIT = ["fit", "soil.csv", "--formula", "Zn ~ 1", "--coords", "x", "y", *KNOWN]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("cli"), np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 100, (30, 2)) * [1, 0.5], columns=["x", "y"])
    data.assign(Zn=np.sin(data["x"] / 20)).to_csv(
        folder / "soil.csv", sep=";", decimal=",", index=False
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert (
            main(
                [
                    *FIT,
                    "--prior",
                    "noise_sd=HalfNormal(0.1)",
                    "--method",
                    "laplace",
                    "--seed",
                    "0",
                    "--out",
                    "fit.nc",
                ]
            )
            == 0
        )
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main(arguments)
        out, err = capsys.readouterr()
        assert found == status, err
        return out if status == 0 else err

    return run


def test_help_does_not_import_jax():
    script = "import sys; from spartan_bayes.cli import main; main(['fit', '--help'])"
    script += "; assert 'jax' not in sys.modules"
    assert b"--formula" in subprocess.check_output([sys.executable, "-c", script])


def test_each_option_is_a_keyword_and_a_flag_with_the_same_default():
    keywords, flags = inspect.signature(sb.fit).parameters, interface.describe()["commands"]["fit"]
    for name, option in OPTIONS.items():
        assert keywords[name].kind is inspect.Parameter.KEYWORD_ONLY
        assert keywords[name].default == option.default
        default = None if option.default is None else str(option.default)
        assert flags["--" + name.replace("_", "-")]["default"] == default


def test_summary_and_predict_print_results(run):
    fit, report = sb.load("fit.nc"), json.loads(run("summary", "fit.nc", "--json"))
    assert report["summary"]["noise_sd"]["median"] == pytest.approx(
        fit.summary()["median"]["noise_sd"]
    )
    printed = run("summary", "fit.nc").strip()
    assert printed.split("\n! ")[0] == repr(fit).split("\n! ")[0]
    assert printed.count("\n! ") == len(fit.warnings)
    table = pd.read_csv(
        io.StringIO(run("predict", "fit.nc", "soil.csv", "--exceed", "-0.5", "0.5"))
    )
    np.testing.assert_allclose(table["exceedance_-0.5"], fit.predict(exceed=-0.5)["exceedance"])
    assert len(json.loads(run("predict", "fit.nc", "soil.csv", "--json"))) == 30


def test_maps_in_every_format(run):
    for suffix in ("tif", "nc", "gpkg", "csv", "png"):
        run("predict", "fit.nc", "--cells", "200", "--crs", "EPSG:28992", "--out", f"map.{suffix}")
    wanted = sb.load("fit.nc").predict((table := pd.read_csv("map.csv"))[["x", "y"]])["mean"]
    with rasterio.open("map.tif") as file, xr.open_dataset("map.nc") as dataset:
        assert file.crs.to_epsg() == 28992 and file.width > file.height
        np.testing.assert_allclose(
            [v[0] for v in file.sample(table[["x", "y"]].values)], wanted, atol=1e-7
        )
        np.testing.assert_allclose(dataset["mean"].T.values.ravel(), wanted, atol=1e-7)
    np.testing.assert_allclose(geopandas.read_file("map.gpkg")["mean"], wanted, atol=1e-7)


def test_simulate_then_fill_a_raster(run):
    kernel = "Spartan(1, -1, xi=2) + Exponential(0.1, 3)"
    run("simulate", "--kernel", kernel, "--shape", "9", "6", "--seed", "1", "--out", "field.tif")
    wanted = sb.simulate(sb.Spartan(1, -1, 2) + sb.Exponential(0.1, 3), sb.Grid((9, 6)), 1)
    with rasterio.open("field.tif") as file:
        np.testing.assert_allclose(file.read(1)[::-1].T, wanted)
    fixed = ["--prior", "sd=1", "--prior", "range=2", "--prior", "noise_sd=0", "--draws", "5"]
    run(
        "fit",
        "field.tif",
        "--formula",
        "value_0 ~ 1",
        "--field",
        "bg-lattice",
        *fixed,
        "--out",
        "raster.nc",
    )
    drawn = pd.read_csv(io.StringIO(run("simulate", "raster.nc", "--draws", "2")))
    np.testing.assert_allclose(drawn.sort_values(["x", "y"])["value_1"], wanted.ravel(), atol=1e-3)


def test_counts_on_a_graph(run, folder):
    (folder / "areas.csv").write_text("code,cases,expected\n01,3,2\n02,0,1.5\n03,7,3\n09,1,1\n")
    (folder / "edges.csv").write_text("from,to\n01,02\n02,03\n")
    fit = ["fit", "areas.csv", "--formula", "cases ~ 1", "--graph", "edges.csv", "--id", "code"]
    fit += ["--family", "poisson", "--exposure", "expected", "--warmup", "20", "--draws", "20"]
    assert "09" in run(*fit, status=1)
    assert (
        json.loads(run(*fit, "--islands", "--json", "--out", "areas.nc"))["info"]["field"]
        == "leroux"
    )
    rows = json.loads(run("predict", "areas.nc", "--json"))
    assert [row["code"] for row in rows] == ["01", "02", "03", "09"] and "relative_risk" in rows[0]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fit", "soil.csv", "--formula", "Znn ~ 1", "--coords", "x", "y"], 1, "Did you mean 'Zn'"),
        (["fit", "sol.csv", "--formula", "Zn ~ 1"], 1, "Did you mean 'soil.csv'"),
        (["fit", "soil.csv"], 2, "--formula"),
        ([*FIT, "--out", "nowhere/fit.nc"], 1, "no folder"),
        ([*FIT, "--out", "./soil.csv"], 1, "is an input"),
        ([*FIT, "--prior", "noise_sd=HalfNorml(1)"], 1, "Did you mean 'HalfNormal'"),
        ([*FIT, "--prior", "noise_sd=HalfNormal(-1)"], 1, "cannot be used"),
        (["predict", "soil.csv"], 1, "not a saved fit"),
        (["predict", "fit.nc", "--out", "fit.nc"], 1, "is an input"),
        (["predict", "fit.nc", "--out", "map.xyz"], 1, ".tif"),
        (["predict", "fit.nc", "--cells", "999999999999"], 1, "limit"),
        (["simulate", "--kernel", "Spartan(1, -3, 1)", "--shape", "5"], 1, "finite band"),
        (["simulate", "--kernel", "3", "--shape", "5"], 1, "must be a kernel"),
        (["simulate"], 1, "either"),
    ],
)
def test_a_mistake_gives_one_line(run, arguments, status, message):
    error = run(*arguments, status=status)
    assert message in error and error.count("\n") == 1
