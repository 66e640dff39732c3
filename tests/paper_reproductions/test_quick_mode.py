import subprocess
import sys

import pandas as pd
import pytest

pytestmark = pytest.mark.slow


def run(paper, out, *options):
    command = [sys.executable, "-m", "paper_reproductions", paper, "--quick", "--out", out]
    subprocess.run([*command, *options], check=True)
    return lambda name: pd.read_csv(out / paper / f"{name}.csv")


def test_hristopulos_2006(tmp_path):
    errors = run("hristopulos_2006", tmp_path)("errors").set_index("estimator")["rmse"]
    assert errors.idxmin() == "kriging"


def test_hristopulos_elogne_2007(tmp_path):
    shortfall = run("hristopulos_elogne_2007", tmp_path)("shortfall")
    assert list(shortfall["eta1=2"]) == pytest.approx([4.1, 25, 1.3], rel=0.03)


def test_emery_lantuejoul_2008(tmp_path):
    assert run("emery_lantuejoul_2008", tmp_path)("bound")["distance_at_50000"].max() < 0.008


def test_hristopulos_2015(tmp_path):
    ranges = run("hristopulos_2015", tmp_path)("ranges")
    assert list(ranges["ours"].astype(int)) == list(ranges["printed"])


def test_allard_2021(tmp_path, shared_data):
    table = run("allard_2021", tmp_path, "--cache", shared_data)("table_1")
    assert (table["objective"] <= table["at_printed"]).all()
    rows = table[table["cutoff"] == "WLS"]
    for name, tolerance in (("sill", 0.15), ("range", 0.15), ("shift", 0.25)):
        wanted = pytest.approx(list(rows[f"printed_{name}"]), rel=tolerance, nan_ok=True)
        assert list(rows[name]) == wanted
