import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import spartan_bayes as sb
from spartan_bayes.inference import arviz_bridge
from spartan_bayes.io.packing import pack, unpack
from spartan_bayes.results.storage import stored_priors

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def saved(soil_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    soil_fit.save(path)
    return path


def assert_round_trip(fit, path):
    fit.save(path)
    loaded = sb.load(path)
    xr.testing.assert_allclose(loaded.predict(draws=5), fit.predict(draws=5), rtol=1e-9)
    assert repr(loaded) == repr(fit) and loaded.info == fit.info
    return loaded


def test_a_fit_comes_back_whole_and_arviz_opens_it(soil_fit, tmp_path):
    assert_round_trip(assert_round_trip(soil_fit, tmp_path / "a.nc"), tmp_path / "b.nc")
    az = arviz_bridge._arviz()
    opened = az.from_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(opened["posterior"]["beta"], soil_fit.idata["posterior"]["beta"])
    assert "noise_sd" in az.summary(opened).index and "y" in opened["log_likelihood"]


def test_string_ids_in_a_new_process(quick_fit, tmp_path):
    graph = sb.Graph.from_edges([("01", "02"), ("02", "é/3")], weights=[1.0, 2.5])
    data = pd.DataFrame({"code": ["é/3", "01", "02"], "y": [1.0, 2.0, 4.0]})
    fit = quick_fit(
        "y ~ 1", data, graph=graph, id="code", method="svi", warmup=5, draws=10, exposure=None
    )
    fit.save(tmp_path / "fit.nc")
    script = "import sys, spartan_bayes as sb; fit = sb.load(sys.argv[1])"
    script += "; print(fit.predict()['upper'].values.tolist())"
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit.nc"])
    np.testing.assert_allclose(json.loads(printed), fit.predict()["upper"], rtol=1e-9)


class OwnPrior(dist.HalfCauchy):
    pass


def test_a_raster_with_a_prior_that_cannot_be_stored(quick_fit, tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 5))
    raster = xr.DataArray(values, {"lat": [53.0, 52, 51, 50], "lon": np.arange(5.0)}, name="z")
    priors = {"sd": OwnPrior(1.0), "range": 100.0, "beta": dist.Normal(np.zeros(1), 2.0)}
    fit = quick_fit("z ~ 1", raster, None, field="bg-lattice", lonlat=True, priors=priors, draws=10)
    loaded = assert_round_trip(assert_round_trip(fit, tmp_path / "a.nc"), tmp_path / "b.nc")
    with pytest.raises(ValueError, match="prior on sd"):
        loaded.cross_validate("kfold")


@pytest.mark.parametrize(
    "prior",
    [
        dist.Uniform(1, 2),
        dist.Beta(2, 3),
        dist.InverseGamma(1, 0.01),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TransformedDistribution(dist.Gamma(2, 1), dist.transforms.PowerTransform(-0.5)),
        dist.Normal(np.array([0, 1]), 2).to_event(1),
        dist.Normal(0, 2).expand((3,)),
        dist.MultivariateNormal(np.zeros(2), np.array([[2.0, 1.0], [1.0, 2.0]])),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors_are_stored_by_name(prior):
    restored = stored_priors.decode(json.loads(json.dumps(stored_priors.encode(prior))))
    x = prior.support.feasible_like(np.zeros(prior.shape()))
    np.testing.assert_allclose(restored.log_prob(x), prior.log_prob(x))


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([True, False]),
        pd.Series(["01", None, "ü"]),
        pd.Series(pd.Categorical(["b", "a"], ["b", "a", "c"], ordered=True)),
        pd.Series(pd.cut([1, 5], [0, 2, 9])),
        pd.Series(pd.to_datetime(["2020-01-02", None], utc=True)),
        pd.Series([2**62 + 1, 3]),
    ],
)
def test_columns_keep_their_types(column):
    array, form = pack(column)
    pd.testing.assert_series_equal(pd.Series(unpack(array, json.loads(json.dumps(form)))), column)


def test_format_1_still_loads():
    expected = pd.read_csv(SAVED / "format-1.csv")
    found = sb.load(SAVED / "format-1.nc").predict(expected, original_scale=True, draws=20)
    for name in ("mean", "sd", "lower", "upper"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)


def test_files_that_are_not_fits(saved, tmp_path):
    path = tmp_path / "other.nc"
    path.write_bytes(saved.read_bytes()[:-5000])
    with pytest.raises(ValueError, match="cut short"):
        sb.load(path)
    xr.Dataset({"z": ("x", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit"):
        sb.load(path)
    xr.Dataset(attrs={"spartan_bayes_format": 2}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="Upgrade"):
        sb.load(path)


def test_a_stored_formula_cannot_run_code(saved, tmp_path):
    path, mark = tmp_path / "edited.nc", tmp_path / "ran"
    path.write_bytes(saved.read_bytes())
    own = xr.load_dataset(path, group="spartan_bayes", engine="h5netcdf").drop_encoding()
    description = json.loads(own["description"].values.tobytes())
    description["spec"]["formula"] = f"zinc ~ I(open({str(mark)!r}, 'w'))"
    edited = ("length", np.frombuffer(json.dumps(description).encode(), np.uint8))
    with h5py.File(path, "a") as file:
        del file["spartan_bayes"]
    own.assign(description=edited).to_netcdf(path, "a", group="spartan_bayes", engine="h5netcdf")
    with pytest.raises(ValueError, match="calls open"):
        sb.load(path)
    assert not mark.exists()


def test_a_process_killed_while_saving_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes((SAVED / "format-1.nc").read_bytes())
    script = """
import os, sys, xarray as xr, spartan_bayes as sb
fit, write = sb.load(sys.argv[1]), xr.Dataset.to_netcdf
xr.Dataset.to_netcdf = lambda *args, **options: (write(*args, **options), os._exit(9))
fit.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    assert path.read_bytes() == (SAVED / "format-1.nc").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"field": "power"},
        {"field": ["matern", "exponential"], "coords": ["x", "y", "wet"], "anisotropy": True},
        {"field": "bg-band", "solver": "vecchia", "neighbors": 8},
        {"field": "matern", "family": "poisson", "warmup": 10},
    ],
    ids=lambda options: str(options["field"]),
)
def test_other_models_fit_simulate_and_come_back(soil, quick_fit, tmp_path, options):
    fit = quick_fit("floor(zinc / 10) ~ 1", soil, draws=10, **options)
    loaded = assert_round_trip(fit, tmp_path / "fit.nc")
    maps, surface = loaded.simulate(soil[:5], 40, noise=True), loaded.predict(soil[:5], draws=40)
    assert np.all(np.abs(maps.mean("draw") - surface["mean"]) < surface["sd"])
