import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import spartan_bayes as sb
from spartan_bayes.results.checks.folds import assign_folds
from spartan_bayes.results.checks.validation import morans_i

KNOWN = {"variance": 1.0, "scale": 20.0, "noise_sd": 0.3, "beta": 3.5}


@pytest.fixture(scope="module")
def known_fit(soil, quick_fit):
    return quick_fit("log(zinc) ~ 1", soil, priors=KNOWN, draws=10)


@pytest.mark.parametrize("by", ["loo", "blocks"])
def test_cross_validation_equals_kriging_of_the_rows_held_out(soil, known_fit, by):
    result = known_fit.cross_validate(by, 2)
    sites, y = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"]).to_numpy()
    mean, variance = np.empty((2, 60))
    for fold in result.pointwise["fold"].unique():
        out = (result.pointwise["fold"] == fold).to_numpy()
        kriged = sb.krige(sb.Exponential(1.0, 20.0), sites[~out], y[~out], sites[out], 0.3, 3.5)
        mean[out], variance[out] = kriged
    sd = np.sqrt(variance + 0.09)
    z = (y - mean) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    interval = sd * (3.92 + 40 * np.maximum(np.abs(z) - 1.96, 0))
    np.testing.assert_allclose(result.pointwise["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(result.pointwise["pit"], stats.norm.cdf(z), atol=0.05)
    assert result.scores["crps"] == pytest.approx(crps.mean(), rel=0.015)
    assert result.scores["interval_score"] == pytest.approx(interval.mean(), rel=0.06)
    assert result.scores["rmse"] == pytest.approx(np.sqrt(np.mean((y - mean) ** 2)))


def test_blocks_are_compact_and_morans_i_is_right(quick_fit, square_graph):
    graph = square_graph(12)
    y = np.random.default_rng(0).normal(size=144)
    model = quick_fit(
        "y ~ 1", {"y": y}, graph=graph, priors={"tau": 1, "rho": 0.5, "noise_sd": 1}
    )._model
    folds = assign_folds(model, "blocks", 3, np.random.default_rng(0))
    assert np.bincount(folds).tolist() == [48] * 3
    assert np.mean(np.equal(*folds[graph.pairs.T])) > 0.6
    checkerboard = (-1.0) ** np.add.outer(range(12), range(12)).ravel()
    assert morans_i(graph, model.space.fitted, checkerboard, 0)["morans_i"] == pytest.approx(-1)
    assert morans_i(graph, model.space.fitted, np.arange(144.0), 0)["p_value"] == 0.001


def test_replicates_have_the_models_covariance(soil, known_fit):
    wanted = sb.Exponential(1.0, 20.0).matrix(soil[["x", "y"]]) + 0.09 * np.eye(60)
    values = known_fit.replicate(4000, prior=True).to_numpy() - 3.5
    np.testing.assert_allclose(values.T @ values / 4000, wanted, atol=0.1)


def test_a_check_notices_a_skewed_response(soil, soil_fit, quick_fit):
    assert soil_fit.check()["p_value"].between(0.01, 0.99).all()
    assert quick_fit("zinc ~ 1", soil).check().loc["skewness", "p_value"] < 0.01


def test_compare(soil, soil_fit, surface_fit, quick_fit):
    poor = quick_fit("log(zinc) ~ 1", soil, priors=KNOWN | {"scale": 0.01})
    table = sb.compare({"poor": poor, "good": surface_fit})
    assert list(table.index) == ["good", "poor"]
    assert table.loc["poor", "difference"] == pytest.approx(
        poor.loo().elpd - surface_fit.loo().elpd
    )
    with pytest.raises(ValueError, match="same left side"):
        sb.compare([soil_fit, quick_fit("zinc ~ 1", soil, priors=KNOWN)])
    with pytest.raises(ValueError, match="same complete rows"):
        sb.compare([soil_fit, quick_fit("log(zinc) ~ 1", soil[1:], priors=KNOWN)])


def test_plots(soil_fit):
    assert [ax.get_xlabel() for ax in soil_fit.plot_priors()] == [
        "sd",
        "integral_range",
        "noise_sd",
    ]
    assert len(soil_fit.plot_check(10, prior=True).lines) == 11
    assert 0.5 < soil_fit.plot_residuals().lines[1].get_ydata().mean() < 1.5
    nominal, actual = soil_fit.cross_validate().plot_calibration().lines[0].get_data()
    assert np.abs(nominal - actual).max() < 0.2
    plt.close("all")
