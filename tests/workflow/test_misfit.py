"""A plain fit says when its model does not suit the data, and only then."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from spartan_bayes.model.draws import each_draw, flat_draws, thin
from spartan_bayes.results.checks import misfit_statistics as statistics
from spartan_bayes.results.checks.innovations import Innovations, innovations
from spartan_bayes.results.checks.misfit import find_misfits
from spartan_bayes.results.checks.walk import Walk
from spartan_bayes.space.neighbors import max_min_order

KNOWN = {"sd": 1.0, "scale": 20.0, "noise_sd": 0.2, "beta": 0.0}


def survey(count, kernel=None, noise_sd=0.2, rows_a_site=1):
    rng = np.random.default_rng(count)
    sites = rng.uniform(0, 100, (count, 2))
    field = sb.simulate(kernel or sb.Exponential(1.0, 20.0), sites, rng)
    data = pd.DataFrame(np.column_stack([sites, field]).repeat(rows_a_site, 0), columns=[*"xyz"])
    return data.assign(z=data["z"] + rng.normal(0, noise_sd, len(data)))


def parts(fit):
    return fit._model, flat_draws(fit._posterior)


def misfits(fit):
    return find_misfits(*parts(fit))


def of_misfit(messages):
    return [str(each) for each in messages if "flexible=True" in str(each)]


@pytest.fixture(scope="module")
def skewed(quick_fit):
    return quick_fit("exp(z) ~ 1", survey(200))


def test_one_warning_is_given_and_recorded_and_folds_do_not_repeat_it():
    options = {"field": "exponential", "method": "laplace", "draws": 50, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sb.fit("exp(z) ~ 1", survey(200), ["x", "y"], seed=0, **options)
        fit.cross_validate("kfold", folds=2)
    (message,) = of_misfit(each.message for each in caught)
    assert of_misfit(fit.warnings) == [message]
    assert "very high values" in message and "too narrow for high values" in message


def test_each_check_can_be_asked_for_alone(skewed):
    assert set(find_misfits(*parts(skewed), ["skew"])) == {"skew"}
    assert {"level"} <= set(find_misfits(*parts(skewed), ["variance"])) <= {"level", "place"}
    assert find_misfits(*parts(skewed), []) == {}


def test_a_long_lower_tail(quick_fit):
    data = survey(200)
    (message,) = of_misfit(quick_fit("z ~ 1", data.assign(z=-np.exp(data["z"]))).warnings)
    assert "very low values" in message and "too narrow for low values" in message


def test_a_variance_that_changes_over_the_region(quick_fit):
    data = survey(300, sb.Exponential(1.0, 5.0))
    fit = quick_fit("z ~ 1", data.assign(z=data["z"] * np.where(data["x"] > 50, 3, 1)))
    assert 2.5 < misfits(fit)["place"].size < 4.5 and "skew" not in misfits(fit)


def test_a_long_scale_that_one_smooth_kernel_misses(quick_fit):
    data = survey(1500, sb.Matern(1.0, 1.5, nu=2.5) + sb.Matern(4.0, 15.0, nu=2.5), 0.01)
    fit = quick_fit("z ~ 1", data, field="matern", priors={"nu": 2.5, "noise_sd": 0.01})
    assert misfits(fit)["poor predictions"].lags[0] > 3
    assert "simple weighted average" in of_misfit(fit.warnings)[0]


@pytest.mark.parametrize(("sd", "name"), [(0.5, "large errors"), (2.0, "small errors")])
def test_the_size_of_a_misfit_is_measured(quick_fit, sd, name):
    priors = KNOWN | {"sd": sd, "noise_sd": 0.2 * sd}
    found = misfits(quick_fit("z ~ 1", survey(300), priors=priors))
    assert set(found) == {name} and found[name].size == pytest.approx(1 / sd, rel=0.15)


def test_a_misfit_too_small_to_matter_passes_however_clear(quick_fit):
    priors = KNOWN | {"sd": 0.9, "noise_sd": 0.18}
    assert misfits(quick_fit("z ~ 1", survey(3000), priors=priors)) == {}


@pytest.mark.parametrize("count", [8, 30, 150, 600])
def test_clean_data_pass(quick_fit, count):
    assert of_misfit(quick_fit("z ~ 1", survey(count)).warnings) == []


def test_clean_data_with_groups_repeats_and_known_errors_pass(quick_fit):
    data, rng = survey(80, rows_a_site=3), np.random.default_rng(1)
    data["group"], data["w"] = rng.integers(70, size=240), rng.exponential(size=240)
    data["error"] = np.where(data["x"] > 50, 1.5, 0.1)
    data["z"] += 3 * data["w"] + rng.normal(0, 3, 70)[data["group"]] + rng.normal(0, data["error"])
    assert misfits(quick_fit("z ~ w + (1 | group)", data, error="error", draws=25)) == {}


def test_only_gaussian_data_with_a_field_at_points_are_checked(quick_fit, square_graph):
    data = survey(100).assign(z=lambda d: np.round(np.exp(2 * d["z"])))
    assert misfits(quick_fit("z ~ 1", data, field="none")) == {}
    assert misfits(quick_fit("z ~ 1", data, graph=square_graph(10), draws=20)) == {}


@pytest.mark.parametrize("count", [100, 500])
def test_units_origin_and_row_order_do_not_matter(quick_fit, count):
    rng = np.random.default_rng(0)
    x, y = np.divmod(np.arange(count).repeat(2), 20)  # a grid, on which distances tie
    data = pd.DataFrame({"x": x, "y": y, "z": rng.exponential(3 + x)})
    other = data.sample(frac=1, random_state=0) * [0.37, 0.37, 1e3] + [5e5, -70, 9]
    priors = {"sd": 1e3, "scale": 20 * 0.37, "noise_sd": 200.0, "beta": 9.0}
    first, second = (
        misfits(quick_fit("z ~ 1", table, priors=own))
        for table, own in ((data, KNOWN), (other, priors))
    )
    assert len(first) > 2 and list(first) == list(second)
    for name, evidence in first.items():
        assert evidence.size == pytest.approx(second[name].size, rel=1e-5)
    assert second["large errors"].lags == pytest.approx(0.37 * np.array(first["large errors"].lags))


@pytest.mark.parametrize(("count", "tolerance"), [(150, 1e-6), (500, 0.1)])
def test_innovations_agree_with_dense_algebra(quick_fit, count, tolerance):
    data = survey(count, rows_a_site=2)
    model, draws = parts(quick_fit("z ~ 1", data, priors=KNOWN))
    walk = Walk.through(model.space.fitted, model.design.response)
    (found,) = innovations(model, walk, each_draw(thin(draws, 1)))
    sites, z = data[["x", "y"]].to_numpy()[walk.rows], data["z"].to_numpy()[walk.rows]
    matrix = np.exp(-cdist(sites, sites) / 20) + 0.04 * np.eye(2 * count)
    exact = np.linalg.solve(np.linalg.cholesky(matrix), z)
    assert np.sqrt(np.mean((found.scores - exact) ** 2)) < tolerance
    assert walk.rows[:count] // 2 == pytest.approx(max_min_order(data.to_numpy()[::2, :2])[0])


def test_the_statistics_agree_with_scipy():
    rng = np.random.default_rng(0)
    walk = Walk.through(rng.random((61, 2)) * [2, 1], rng.random(61))
    x = walk.points[:, 0]
    scores = (rng.exponential(size=61) - 0.3) * np.exp(x / x.std())
    found, sizes = Innovations(scores, x, scores), np.abs(scores[1:])
    halves = np.split(sizes[np.argsort(x[1:])], 2)
    for ours, theirs in [
        (statistics.of_skew, stats.skewtest(scores[1:])),
        (statistics.by_level, stats.pearsonr(sizes, stats.rankdata(x[1:]))),
        (statistics.by_place, stats.f_oneway(*halves)),
    ]:
        assert ours(walk, found).p_value == pytest.approx(theirs.pvalue, rel=1e-6)


@pytest.mark.slow
def test_the_elevation_scene(shared_data, quick_fit):
    data = pd.read_csv(shared_data / "gaps_elevation.csv.gz").query("hidden == 0")
    fit = quick_fit("z ~ 1", data, field="spartan")
    assert {"poor predictions", "large errors"} <= set(misfits(fit)) and of_misfit(fit.warnings)


@pytest.mark.slow
def test_the_satellite_scene(shared_data, quick_fit):
    data = pd.read_csv(shared_data / "satellite_temps.csv").dropna()
    options = {"field": "spartan", "lonlat": True, "anisotropy": True}
    fit = quick_fit("temp ~ lon + lat", data, ("lon", "lat"), **options)
    assert {"poor predictions", "skew", "place"} <= set(misfits(fit))
    assert " km from the nearest data" in of_misfit(fit.warnings)[0]
