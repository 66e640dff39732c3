"""The command line gives remedies that can be typed, and says when a flag has no effect."""

import json
import re
import shlex

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spartan_bayes as sb
from spartan_bayes.cli import main

pytestmark = pytest.mark.filterwarnings("always::spartan_bayes.SpartanWarning")

KNOWN = "--field exponential --prior sd=1 --prior scale=2 --prior noise_sd=0.5 --draws 2 --quiet"
KERNEL = "simulate --kernel 'Exponential(1, 2)' --shape 3 3"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("advice"), np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (12, 3)), columns=["x", "y", "z"])
    data["id"] = [f"area {row}" for row in data.index]
    data.to_csv(folder / "data.csv", index=False)
    data.rename(columns={"x": "lon", "y": "lat"}).to_csv(folder / "degrees.csv", index=False)
    coded = data.assign(z=data["z"].mask(data.index == 3, -9999))
    coded.to_csv(folder / "coded.csv", index=False)
    points = geopandas.points_from_xy(data["x"], data["y"])
    geopandas.GeoDataFrame(coded, geometry=points, crs=32632).to_file(folder / "points.gpkg")
    data.assign(use=[1, 2, "2b"] * 4).to_csv(folder / "uses.csv", index=False)
    cells = np.where(np.eye(3), -999.9, 1).astype("float32")
    raster = xr.Dataset({"z": (("y", "x"), cells)}, {"x": [0, 1, 2], "y": [0, 1, 2]})
    raster.to_netcdf(folder / "raster.nc", engine="h5netcdf")
    (folder / "edges.csv").write_text("from,to\narea 0,area 1\n")
    (folder / "bare.csv").write_text("1,2\n2,3\n")
    (folder / "uneven.csv").write_text("from,to,weight\narea 0,area 1,1\narea 1,area 0,2\n")
    known = {"sd": 1.0, "scale": 2.0, "noise_sd": 0.5}
    options = {"field": "exponential", "priors": known, "draws": 200, "progress": False}
    sb.fit("z ~ 1", data, ["x", "y"], **options).save(folder / "fit.nc")
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        capsys.readouterr()
        found = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return run


@pytest.fixture
def inputs_of(run, monkeypatch):
    """What `fit` would build its model from, and what it says until then."""
    kept = []

    def keep(inputs):
        kept.append(inputs)
        raise KeyboardInterrupt

    def inputs_of(line):
        with monkeypatch.context() as patch:
            patch.setattr("spartan_bayes.fitting.build_model", keep)
            _, said = run(f"fit --formula 'z ~ 1' {line}", status=130)
        return kept.pop(), said

    return inputs_of


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("data.csv --formula 'z ~ 1'", "--coords x y names .* --graph gives"),
        ("data.csv --formula 'z ~ 1' --coords x y --field leroux", "--field leroux needs --graph"),
        ("data.csv --formula 'z ~ 1' --coords x y --chains 0", "--chains must be"),
        ("data.csv --formula 'z ~ 1' --coords x y --prior sdd=1", "--prior names 'sdd'"),
        ("data.csv --formula 'z ~ 1' --coords x --anisotropy", "--anisotropy needs"),
        ("data.csv --formula 'z ~ 1' --coords x lonlat=True", "the column 'lonlat=True'"),
        ("uses.csv --formula 'z ~ use' --coords x y", "name the column with --labels"),
        ("data.csv --formula 'z ~ 1' --graph edges.csv --id id", "pass --islands"),
        ("data.csv --formula 'z ~ 1' --graph uneven.csv --id id", "pass --symmetrize"),
        ("data.csv --formula 'z ~ 1' --graph bare.csv --id id", r"\.\.\. Save bare.csv as"),
        ("fit.nc --formula 'z ~ 1'", "Give it as FIT"),
    ],
)
def test_an_error_names_a_flag(run, line, remedy):
    _, said = run(f"fit {line}", status=1)
    assert re.search(remedy, said), said
    assert not re.search(r"(?<!')\b[a-z_]+=|read_table|\.astype|\bsb\.", said)


def test_given_and_stored_warnings_name_a_flag(run):
    printed = run(f"fit degrees.csv --formula 'z ~ 1' --coords lon lat {KNOWN} --out degrees.nc")
    stored = json.loads(run("summary degrees.nc --json")[0])["warnings"]
    for text in (*printed, run("summary degrees.nc")[0], " ".join(stored)):
        assert "--lonlat" in text and "lonlat=" not in text
    assert any("lonlat=True" in warning for warning in sb.load("degrees.nc").warnings)


def test_the_remedy_for_a_code_works_on_any_kind_of_file(inputs_of):
    assert "give --missing -9999." in inputs_of("coded.csv --coords x y")[1]
    for line, count in [
        ("coded.csv --coords x y --missing -9999", 1),
        ("points.gpkg --missing -9999", 1),
        ("raster.nc --missing -999.9", 3),
    ]:
        inputs, said = inputs_of(line)
        assert inputs.source.table["z"].isna().sum() == count and "warning" not in said


@pytest.mark.parametrize(
    ("line", "ignored"),
    [
        ("points.gpkg --delimiter ';' --monthfirst", "--delimiter and --monthfirst have"),
        ("raster.nc --labels z", "--labels has"),
        ("data.csv --coords x y --islands", "--islands has"),
        ("data.csv --coords x y --symmetrize", "--symmetrize has"),
        ("points.gpkg --tolerance 1", "--tolerance has"),
        ("data.csv --graph edges.csv --id id --islands --tolerance 1", "--tolerance 1.0 has"),
    ],
)
def test_a_flag_that_reading_ignores_gets_a_warning(inputs_of, line, ignored):
    assert f"warning: {ignored} no effect" in inputs_of(line)[1]


@pytest.mark.parametrize(
    ("line", "ignored"),
    [
        ("predict fit.nc data.csv --cells 40000", "--cells has"),
        ("predict fit.nc --cells 9 --sheet a", "--sheet has"),
        ("predict fit.nc data.csv --crs EPSG:32632", "--crs has"),
        (f"{KERNEL} --clip a.gpkg --covariate a=b.tif", "--covariate and --clip have"),
        (f"{KERNEL} --noise --cells 5 --missing 1", "--noise, --cells and --missing have"),
    ],
)
def test_a_flag_without_effect_gets_a_warning(run, line, ignored):
    assert f"warning: {ignored} no effect" in run(line)[1]


@pytest.mark.parametrize(
    "line", ["predict fit.nc data.csv --delimiter ,", "predict fit.nc --cells 9", KERNEL]
)
def test_flags_that_work_get_none(run, line):
    assert "warning" not in run(line)[1]
