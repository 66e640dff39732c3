"""Groups, smooths, parts and known errors from the command line, against the same in Python."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

import spartan_bayes as sb
from spartan_bayes.cli import main

pytestmark = pytest.mark.filterwarnings("always::spartan_bayes.SpartanWarning")

QUICK = "--prior noise_sd=0.3 --method laplace --chains 1 --draws 4 --seed 0 --quiet"
GROUPS = f"--formula 'z ~ (1 | station)' --prior sd_station=2 --error lab_sd {QUICK}"
FIELD = "--coords x y --field exponential --prior sd=1 --prior scale=3"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("terms"), np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (24, 3)), columns=["x", "y", "depth"])
    data = data.assign(z=rng.normal(size=24) + np.resize([0, 4, 8], 24), lab_sd=data["x"] / 20)
    for name, labels in {"codes": ["007", "010", "b"], "numbers": ["1.0", "2.0", "2.5"]}.items():
        data.assign(station=np.resize(labels, 24)).to_csv(folder / f"{name}.csv", index=False)
    smooth = f"--formula 'z ~ s(depth, k=4) + (1 | station)' {FIELD} {QUICK}"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in (
            f"codes.csv {GROUPS} {FIELD} --out groups.nc",
            f"codes.csv {smooth} --prior sd_station=2 --prior sd_s_depth=1 --out smooth.nc",
            f"codes.csv {GROUPS} --field none --out codes.nc",
            f"numbers.csv {GROUPS} --field none --coords x y --out numbers.nc",
        ):
            assert main(["fit", *shlex.split(line)]) == 0
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        capsys.readouterr()
        found = main([*shlex.split(line), "--quiet"])
        out, err = capsys.readouterr()
        assert found == status, err
        return (pd.read_csv(io.StringIO(out)), err) if status == 0 else err

    return run


def assert_same(table, result):
    for name in ("mean", "sd"):
        np.testing.assert_allclose(table[name], result[name], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
def test_the_flags_give_the_model_that_python_gives(run):
    priors = {"sd_station": 2.0, "noise_sd": 0.3}
    options = {"method": "laplace", "chains": 1, "draws": 4, "seed": 0, "progress": False}
    fit = sb.fit(
        "z ~ (1 | station)", "codes.csv", field="none", error="lab_sd", priors=priors, **options
    )
    assert_same(run("predict codes.nc")[0], fit.predict())


@pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
def test_the_flexible_flags_give_the_model_that_python_gives(run):
    flags = "--flexible --no-warp --sd-covariate depth --chains 1 --warmup 4 --draws 3 --seed 0"
    line = f"fit codes.csv --formula z~1 --coords x y {flags} --quiet --out flexible.nc"
    assert main(shlex.split(line)) == 0
    parts = {"flexible": True, "warp": False, "varying_sd": ["depth"]}
    options = {"chains": 1, "warmup": 4, "draws": 3, "seed": 0, "progress": False}
    fit = sb.fit("z ~ 1", "codes.csv", ["x", "y"], **parts, **options)
    assert_same(run("predict flexible.nc codes.csv")[0], fit.predict("codes.csv"))


def test_without_a_field_the_rows_of_the_data_are_predicted(run):
    table, said = run("predict numbers.nc")
    assert_same(table, sb.load("numbers.nc").predict())
    assert not said and len(run("simulate numbers.nc")[0]) == 24
    assert len(run("predict numbers.nc --cells 100")[0]) > 50
    assert "--cells has no effect" in run("predict codes.nc --cells 100")[1]


def test_areas_without_a_field_keep_their_groups(run, folder):
    (folder / "edges.csv").write_text("from,to\n" + "".join(f"a{i},a{i + 1}\n" for i in range(23)))
    pd.read_csv("codes.csv").assign(area=[f"a{i}" for i in range(24)]).to_csv(
        "areas.csv", index=False
    )
    line = f"fit areas.csv {GROUPS} --field none --graph edges.csv --id area --out areas.nc"
    assert main(shlex.split(line)) == 0
    assert_same(run("predict areas.nc")[0], sb.load("codes.nc").predict())


def test_a_map_takes_new_groups_and_says_so(run):
    table, said = run("predict groups.nc --cells 12 --no-noise")
    assert_same(table, sb.load("groups.nc").predict(table[["x", "y"]], False, new_groups=True))
    assert "new level of every group" in said
    assert "new level of every group" in run("simulate groups.nc --cells 12")[1]
    assert not run("predict groups.nc --cells 12 --no-noise --new-groups")[1]


def test_targets_without_the_groups_need_the_flag(run, folder):
    (folder / "places.csv").write_text("x,y\n1,2\n3,4\n")
    for command in ("predict --no-noise", "simulate"):
        assert "give --new-groups." in run(f"{command} groups.nc places.csv", status=1)
        assert len(run(f"{command} groups.nc places.csv --new-groups")[0]) == 2


def test_a_part_needs_only_its_own_covariates(run):
    table, said = run("predict smooth.nc --part field --cells 12")
    assert_same(table, sb.load("smooth.nc").predict(table[["x", "y"]], part="field"))
    assert not said
    assert "covariate 'depth'" in run("predict smooth.nc --part trend", status=1)
    assert "--part must be one of" in run("predict smooth.nc --part feld", status=1)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("codes", ["007", "010"]),
        ("codes", ["7", "10"]),
        ("numbers", ["1.0", "2.0"]),
        ("numbers", ["1", "2"]),
    ],
)
def test_labels_match_however_each_file_is_read(run, folder, name, labels):
    (folder / "targets.csv").write_text("x,y,station\n" + "".join(f"1,1,{a}\n" for a in labels))
    expected = sb.load(f"{name}.nc").predict(noise=False).isel(row=[0, 1])
    assert_same(run(f"predict {name}.nc targets.csv --no-noise")[0], expected)


def test_a_label_that_is_spelt_otherwise_among_texts_gets_a_warning(run, folder):
    (folder / "targets.csv").write_text("station\n7\nb\nc\n")
    assert (
        "takes '7' at the targets for a new level, though the data have '007'"
        in run("predict codes.nc targets.csv --no-noise")[1]
    )


def test_an_empty_group_column_is_named(run):
    pd.read_csv("codes.csv").assign(station=None).to_csv("empty.csv", index=False)
    assert "'station' is empty" in run(f"fit empty.csv {GROUPS} --field none", status=1)
