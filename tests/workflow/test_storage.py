import dataclasses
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
from spartan_bayes.model.priors.defaults import DEFAULTS
from spartan_bayes.results.storage import stored_priors
from spartan_bayes.space.lonlat import Projection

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
    restored = stored_priors.decode(json.loads(json.dumps(stored_priors.encode_given(prior))))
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
        pd.Series(pd.PeriodIndex(["2020Q1", None], freq="Q")),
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
    xr.Dataset(attrs={"spartan_bayes_format": 3}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="Upgrade"):
        sb.load(path)


def edited(saved, path, changes):
    """A copy whose description has other values at some dotted keys, or lacks them for `...`."""
    path.write_bytes(saved.read_bytes())
    own = xr.load_dataset(path, group="spartan_bayes", engine="h5netcdf").drop_encoding()
    description = json.loads(own["description"].values.tobytes())
    for keys, value in changes.items():
        *outer, key = keys.split(".")
        entries = description[outer[0]] if outer else description
        entries[key] = value
        if value is ...:
            del entries[key]
    text = ("length", np.frombuffer(json.dumps(description).encode(), np.uint8))
    with h5py.File(path, "a") as file:
        del file["spartan_bayes"]
    own.assign(description=text).to_netcdf(path, "a", group="spartan_bayes", engine="h5netcdf")
    return path


def test_a_stored_formula_cannot_run_code(saved, tmp_path):
    mark = tmp_path / "ran"
    formula = f"zinc ~ I(open({str(mark)!r}, 'w'))"
    with pytest.raises(ValueError, match="calls 'open'"):
        sb.load(edited(saved, tmp_path / "edited.nc", {"spec.formula": formula}))
    assert not mark.exists()


UNKNOWN_PRIOR = {"class": "Novel", "arguments": {}}


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"spec.novel": True}, "option 'novel'"),
        ({"spec.fields": ["matern", "novel"]}, "field 'novel'"),
        ({"spec.family": "novel"}, "family 'novel'"),
        ({"spec.formula": "zinc ~ novel(wet)"}, "calls 'novel'"),
        ({"spec.formula": "zinc ~ vary(wet, field='novel')"}, "field 'novel'"),
        ({"spec.formula": "zinc ~ s(wet, novel=2)", "version": "10.0.0"}, "10.0.0"),
        ({"priors.sd": {"class": "Independent", "arguments": {"a": UNKNOWN_PRIOR}}}, "'Novel'"),
        ({"settled.sd": UNKNOWN_PRIOR}, "distribution 'Novel'"),
        ({"settled.novel": 1.0}, "setting 'novel'"),
        ({"defaults.novel": 1.0}, "default 'novel'"),
        ({"novel": 1}, "entry 'novel'"),
    ],
    ids=str,
)
def test_what_the_reader_does_not_know_is_called_newer(saved, tmp_path, changes, named):
    with pytest.raises(ValueError, match=f"newer version.*{named}.*Upgrade spartan-bayes"):
        sb.load(edited(saved, tmp_path / "edited.nc", changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"settled": ...},
        {"spec.family": 3},
        {"spec.formula": "log(zinc) ~ absent"},
        {"forms.column_0": ...},
        {"settled.beta": [1.0]},
    ],
    ids=str,
)
def test_a_broken_description_is_called_damage(saved, tmp_path, changes):
    with pytest.raises(ValueError, match="is a damaged fit"):
        sb.load(edited(saved, tmp_path / "edited.nc", changes))


def test_a_later_version_that_needs_nothing_new_is_read(saved, soil_fit, tmp_path):
    assert repr(sb.load(edited(saved, tmp_path / "a.nc", {"version": "10.0"}))) == repr(soil_fit)


def test_a_file_states_only_what_it_needs(saved):
    own = xr.load_dataset(saved, group="spartan_bayes", engine="h5netcdf")
    description = json.loads(own["description"].values.tobytes())
    assert set(description["spec"]) == {"formula", "fields", "solver"}


def change_the_defaults(monkeypatch):
    """In place, since modules and default arguments hold the object itself."""
    for name, value in dataclasses.asdict(DEFAULTS).items():
        changed = tuple(each / 50 for each in value) if isinstance(value, tuple) else value / 50
        monkeypatch.setitem(vars(DEFAULTS), name, changed)


def maps_checks_and_refits(fit):
    return [
        fit.predict(draws=3).to_dataframe(),
        fit.replicate(3, prior=True).to_pandas(),
        fit.cross_validate("kfold", 2).pointwise,
    ]


@pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
def test_new_defaults_leave_a_saved_fit_as_it_was(soil, quick_fit, tmp_path, monkeypatch):
    data = soil[:25].assign(lon=soil["x"] / 10, lat=50 + soil["y"] / 10)
    monkeypatch.setitem(vars(DEFAULTS), "noise_spreads", 0.7)
    options = {"lonlat": True, "chains": 1, "draws": 6}
    fit = quick_fit("log(zinc) ~ s(wet, k=4)", data, ("lon", "lat"), **options)
    fit.save(path := tmp_path / "fit.nc")
    expected = maps_checks_and_refits(fit)
    change_the_defaults(monkeypatch)
    for found, wanted in zip(maps_checks_and_refits(sb.load(path)), expected, strict=True):
        pd.testing.assert_frame_equal(found, wanted, check_exact=True)
    monkeypatch.setattr(Projection, "choose", lambda *_: Projection((20.0, 40.0)))
    monkeypatch.setattr("spartan_bayes.model.terms.smooth._knots", lambda *_: np.arange(5.0))
    xr.testing.assert_identical(sb.load(path).predict(draws=3), fit.predict(draws=3))


@pytest.mark.parametrize("name", ["lonlat", "sum", "spartan-band", "leroux-negative-binomial"])
def test_format_1_keeps_its_defaults_and_saves_as_format_2(name, tmp_path, monkeypatch):
    old = sb.load(path := Path(__file__).parents[1] / "release" / "e3d9892" / f"{name}.nc")
    expected = old.predict(draws=3)
    change_the_defaults(monkeypatch)
    sb.load(path).save(again := tmp_path / "again.nc")
    with h5py.File(again) as root:
        assert root.attrs["spartan_bayes_format"] == 2
    for loaded in map(sb.load, (path, again)):
        xr.testing.assert_identical(loaded.predict(draws=3), expected)
        assert loaded._model.declared.priors.descriptions() == old.priors
        assert repr(loaded) == repr(old)


def test_an_xor_of_format_1_is_spelt_out_only_once(tmp_path):
    assert_round_trip(sb.load(SAVED.parents[1] / "release/e3d9892/xor.nc"), tmp_path / "fit.nc")


@pytest.fixture(scope="module")
def survey(soil):
    rng, turn = np.random.default_rng(1), np.arange(36)
    days = pd.Timestamp("2020-01-31") + pd.to_timedelta(40 * (turn % 4), "D")
    return soil[:36].assign(
        station=np.array(["007", "7", "Zürich/東", "10"])[turn // 9],
        année=np.array([10, 9, 2**60 + 1])[turn % 3],
        day=days,
        local=days.tz_localize("Europe/Athens"),
        date=days.date,
        month=days.to_period("M"),
        area=rng.uniform(1, 2, 36),
        lab_sd=rng.uniform(0.1, 0.3, 36),
        cases=rng.poisson(5, 36),
        unused=0.0,
    )


LABELS = "(1 | station) + (1 | année:use) + (1 | day) + (1 | local) + (1 | date) + (1 | month)"
TERMS = "(1 + wet | station) + s(x, k=4) + s(y, k=4, period=50) + offset(log(area))"
COUNTS = {"family": "poisson", "warmup": 2}


@pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"log(zinc) ~ {LABELS}", {"field": "none", "coords": None}),
        (f"log(zinc) ~ {TERMS}", {"field": "none", "error": "lab_sd"}),
        ("log(zinc) ~ vary(wet) + (1 | station)", {"field": "spartan", "error": "lab_sd"}),
        (f"cases ~ {TERMS}", {"field": "none", "coords": None, **COUNTS}),
        ("cases ~ vary(wet) + (1 | année)", {"field": "exponential", **COUNTS}),
    ],
    ids=["labels", "terms", "vary", "terms of counts", "vary of counts"],
)
def test_every_term_comes_back_to_the_bit(survey, quick_fit, tmp_path, formula, options):
    fit = quick_fit(formula, survey, chains=1, draws=5, **options)
    loaded = assert_round_trip(fit, path := tmp_path / "fit.nc")
    targets = survey[::-1].assign(station=survey["station"].replace("10", "new"))
    xr.testing.assert_identical(loaded.predict(targets, draws=3), fit.predict(targets, draws=3))
    assert "unused" not in loaded._model.inputs.source.table
    before, after = (each._model.declared.priors.settled for each in (fit, loaded))
    assert list(before) == list(after)
    for name, choice in before.items():
        assert type(after[name]) is type(choice) or isinstance(choice, float)
        for key in getattr(choice, "arg_constraints", ()):
            assert getattr(after[name], key) == getattr(choice, key)
        assert isinstance(choice, dist.Distribution) or np.array_equal(after[name], choice)
    opened = arviz_bridge._arviz().from_netcdf(path)["posterior"]
    for name, values in fit.idata["posterior"].items():
        xr.testing.assert_equal(opened[name], values)


def test_terms_with_priors_that_cannot_be_stored(survey, quick_fit, tmp_path):
    priors = dict.fromkeys(["sd_station", "sd_s_x"], OwnPrior(1.0)) | {"beta": None}
    formula = "log(zinc) ~ (1 | station) + s(x, k=4)"
    fit = quick_fit(formula, survey, field="none", priors=priors, chains=1, draws=5)
    with pytest.raises(ValueError, match="prior on sd_station, sd_s_x"):
        assert_round_trip(fit, tmp_path / "fit.nc").check(prior=True)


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
