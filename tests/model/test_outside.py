"""Whole fits against peers, simulated truths and real data."""

import numpy as np
import pandas as pd
import pytest

import spartan_bayes as sb
from tests.model import mgcv_reference as mgcv

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")


def fit(formula, data, coords=None, **options):
    return sb.fit(formula, data, coords, **{"seed": 0, "progress": False} | options)


def grouped_data(levels):
    rng = np.random.default_rng(levels)
    station = np.repeat(np.arange(levels), rng.integers(6, 14, levels))
    w = rng.normal(size=len(station))
    own = rng.multivariate_normal([1.0, -0.5], [[1.0, 0.3], [0.3, 0.36]], levels)[station]
    z = own[:, 0] + own[:, 1] * w + rng.normal(0, 0.5, len(w))
    return pd.DataFrame({"station": station, "w": w, "z": z})


# The first has few enough effects for columns, and the second goes to the sparse solver.
@pytest.mark.slow
@pytest.mark.parametrize(("levels", "varying"), [(50, "1"), (80, "1 + w")])
def test_groups_agree_with_statsmodels(levels, varying):
    mixed = pytest.importorskip("statsmodels.formula.api").mixedlm
    data = grouped_data(levels)
    peer = mixed("z ~ w", data, groups="station", re_formula=varying).fit()
    ours = fit(f"z ~ w + ({varying} | station)", data, field="none", method="laplace")
    summary, covariance = ours.summary(), peer.cov_re.to_numpy()

    beta, sds = summary.loc[["beta[Intercept]", "beta[w]"]], np.sqrt(covariance.diagonal())
    np.testing.assert_array_less(abs(beta["mean"].to_numpy() - peer.fe_params), 0.12 * peer.bse_fe)
    np.testing.assert_allclose(beta["sd"], peer.bse_fe, rtol=0.08)
    expected = {"noise_sd": np.sqrt(peer.scale), "sd_station": sds[0]}
    if len(sds) > 1:
        expected |= {"sd_station_w": sds[1], "correlation_station_w": covariance[0, 1] / sds.prod()}
    for name, value in expected.items():
        assert abs(summary.loc[name, "median"] - value) < 0.3 * summary.loc[name, "sd"]

    effects = ours.idata.posterior["effect_station"]
    gaps = effects.mean(["chain", "draw"]) - np.squeeze(list(peer.random_effects.values()))
    assert abs(gaps / effects.std(["chain", "draw"])).max() < 0.15


def assert_near_mgcv(mean, sd, reference):
    error = np.array(reference.standard_error)
    np.testing.assert_array_less(np.abs(mean - np.array(reference.fitted)), 0.25 * error)
    assert np.all((sd > 0.93 * error) & (sd < 1.25 * error))


@pytest.mark.slow
def test_a_smooth_agrees_with_mgcv():
    ours = fit(mgcv.GAUSSIAN.formula, mgcv.gaussian_data(), field="none")
    found = ours.predict({"x": mgcv.GAUSSIAN.x}, noise=False)
    assert_near_mgcv(found["mean"], found["sd"], mgcv.GAUSSIAN)
    assert ours.summary().loc["noise_sd", "median"] == pytest.approx(
        mgcv.GAUSSIAN_NOISE_SD, rel=0.02
    )


@pytest.mark.slow
def test_a_cyclic_smooth_of_counts_agrees_with_mgcv():
    ours = fit(mgcv.CYCLIC.formula, mgcv.cyclic_data(), field="none", family="poisson")
    found = ours.predict({"day": mgcv.CYCLIC.x}, part="trend")
    assert_near_mgcv(found["mean"], found["sd"], mgcv.CYCLIC)


@pytest.mark.slow
def test_varying_coefficients_are_recovered_with_honest_intervals():
    covered, errors, spreads = [], [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        sites, w = rng.uniform(0, 10, (220, 2)), rng.normal(size=220)
        slope = 1.0 + sb.simulate(sb.Exponential(1.0, 2.5), sites, rng)
        z = sb.simulate(sb.Exponential(0.3, 2.0), sites, rng) + slope * w + rng.normal(0, 0.3, 220)
        data = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "w": w, "z": z})
        options = {"field": "exponential", "method": "laplace", "draws": 200}
        ours = fit("z ~ vary(w)", data[:120], ["x", "y"], **options)
        found = ours.predict(data[["x", "y"]], part="coefficient(w)")
        covered.append((found["lower"] < slope) & (slope < found["upper"]))
        errors.append(found["mean"] - slope)
        spreads.append(np.var(slope))
    # Sites of one data set share their errors, so the pooled share has an sd of about 0.015.
    assert 0.9 < np.mean(covered) < 0.99
    assert np.mean(np.square(errors)) < 0.55 * np.mean(spreads)


@pytest.mark.slow
def test_an_offset_of_log_exposure_is_the_exposure():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"E": rng.lognormal(2, 1, 60), "w": rng.normal(size=60)})
    data["cases"] = rng.poisson(data["E"] * np.exp(0.2 + 0.4 * data["w"]))
    options = {"field": "none", "family": "poisson"}
    first = fit("cases ~ w", data, exposure="E", **options)
    second = fit("cases ~ w + offset(log(E))", data, **options)
    assert first.priors == second.priors
    columns = ["mean", "sd"]
    np.testing.assert_allclose(first.summary()[columns], second.summary()[columns], atol=1e-6)
    for name in columns:
        np.testing.assert_allclose(first.predict()[name], second.predict()[name], rtol=1e-5)
    assert first.loo().elpd == pytest.approx(second.loo().elpd, abs=1e-4)


@pytest.mark.slow
def test_malaria_in_the_gambia_converges_with_the_defaults(shared_data):
    data = pd.read_csv(shared_data / "gambia.csv")
    data["village"] = data.groupby(["x", "y"]).ngroup()
    formula = "pos ~ age + netuse + treated + green + phc + (1 | village)"
    ours = fit(formula, data, ["x", "y"], family="binomial")
    summary = ours.summary()
    assert summary["r_hat"].max() < 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) > 400
    assert not ours.idata.sample_stats["diverging"].any()
    # Infection rises with age, and bed nets protect.
    assert summary.loc["beta[age]", "lower"] > 0 > summary.loc["beta[netuse]", "upper"]


@pytest.mark.slow
def test_village_totals_agree_with_their_children(shared_data):
    children = pd.read_csv(shared_data / "gambia.csv")
    villages = children.groupby(["x", "y"], as_index=False).agg(
        pos=("pos", "sum"), tested=("pos", "size"), green=("green", "mean")
    )
    rows = fit("pos ~ green", children, ["x", "y"], family="binomial").predict(villages, draws=800)
    totals = fit("pos ~ green", villages, ["x", "y"], family="binomial", trials="tested")
    one_child = totals.predict(villages.assign(tested=1), draws=800)
    np.testing.assert_allclose(one_child["mean"], rows["mean"], atol=0.02)
