"""`flexible=True`, as a user meets it."""

import numpy as np
import pandas as pd
import pytest

import spartan_bayes as sb
from spartan_bayes.inference.hmc import sample_hmc
from spartan_bayes.inference.run import Run
from spartan_bayes.inference.target import Point, Target
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.solvers import abridged

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")

SHORT = {"chains": 4, "warmup": 20, "draws": 25, "seed": 0, "progress": False}


def scene(count, seed=0):
    """Skewed, long along 30 degrees, and five times as variable in the east as in the west."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, 100, (count, 2)), columns=["x", "y"])
    kernel = sb.Matern(1.0, 5.0, 1.5, anisotropy=sb.Anisotropy([2.0, 0.5], 30.0))
    field = sb.simulate(kernel, data.to_numpy(), rng) + rng.normal(0, 0.15, count)
    return data.assign(z=np.exp(1 + 0.3 * 5 ** (data["x"] / 100) * field), w=rng.normal(size=count))


@pytest.fixture(scope="module")
def data():
    return scene(400)


@pytest.fixture(scope="module")
def fit(data):
    return sb.fit("z ~ 1", data[:200], ["x", "y"], flexible=True, **SHORT)


def test_it_says_what_it_found(fit):
    header = fit._record.header
    assert fit.info["method"] == "hmc" and fit.info["field"] == "multiscale"
    assert "high values scatter" in header["warp"] and "never negative" in header["warp"]
    assert "times as far along" in header["direction"] and "% at" in header["scales"]
    assert "times as large" in header["spread"] and header["spread"] in repr(fit)
    assert abs(fit._posterior["anisotropy_angle"][..., 0].median() - 30) < 12
    west, east = fit.relative_sd([[10, 50], [90, 50]])["median"]
    assert 1.7 < east / west < 6
    assert not any("bumps" in row for row in fit.summary().index)


def test_it_beats_a_plain_fit_on_the_scale_of_the_data(fit, data, quick_fit):
    table = sb.compare({"plain": quick_fit("z ~ 1", data[:200]), "flexible": fit})
    assert table.index[0] == "flexible" and table["difference"]["plain"] < -50
    found, truth = fit.predict(data[200:]), data["z"][200:].to_numpy()
    assert found["lower"].min() > 0
    assert 0.89 < np.mean((found["lower"] <= truth) & (truth <= found["upper"])) < 0.995
    assert 0.9 < fit.cross_validate().scores["coverage"] < 0.995


def test_short_chains_are_reported(fit):
    assert any("too short to trust" in warning for warning in fit.warnings)
    assert not any("flexible=True" in warning for warning in fit.warnings)


def test_a_saved_fit_gives_the_same_maps(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    for method in ("predict", "relative_sd"):
        assert getattr(loaded, method)(data[200:205]).equals(getattr(fit, method)(data[200:205]))


def test_a_lone_target_agrees_with_the_map(fit, data):
    together, alone = fit.predict(data[200:220]), fit.predict(data[207:208])
    np.testing.assert_allclose(alone.to_dataframe(), together.to_dataframe()[7:8], rtol=1e-6)


def test_the_spectrum_is_that_of_the_rungs(fit):
    table, lengths = fit.spectrum(), fit._model.field.lengths
    k = table["wavenumber"].to_numpy()[:, None]
    each = 6 * np.pi * lengths**2 * (1 + (k * lengths) ** 2) ** -2.5 @ fit._draws["scale_sd"].T ** 2
    np.testing.assert_allclose(table["median"], np.median(each, axis=1), rtol=1e-8)
    np.testing.assert_allclose(table["upper"], np.quantile(each, 0.975, axis=1), rtol=1e-8)


def test_its_pictures(fit):
    assert fit.plot_spectrum().get_xscale() == "log"
    assert fit.plot_warp().get_ylabel() == "warped z"
    assert "warped z" in fit.plot_variogram().get_title()
    axes = fit.plot_map(fit.relative_sd(sb.Grid((5, 5), 20.0)))
    assert "relative sd" in axes[0].get_title()


def test_block_averages_warn_that_the_noise_moves_the_mean(data):
    priors = {"noise_sd": 2.0, "sd": 1.0, "scale": 10.0, "warp_skew": 1.0, "warp_tails": 0.0}
    options = {"field": "exponential", "priors": priors | {"warp_knee": 5.0}}
    fit = sb.fit("z ~ 1", data[:40], ["x", "y"], warp=True, **options, **SHORT)
    maps, noisy = (fit.simulate(data[40:140], 100, noise=noise) for noise in (False, True))
    assert maps.attrs["nugget_factor"] == pytest.approx(float(noisy.mean() / maps.mean()), rel=0.05)
    with pytest.warns(sb.SpartanWarning, match="leave out the noise"):
        sb.block_average(maps)


def test_units_origin_and_row_order_do_not_matter(data):
    def log_likelihood(rows):
        model = build_model(as_inputs("z ~ 1", rows, coords=["x", "y"], flexible=True))
        density = sb.inference.posterior.density_of(model)
        return density.at(np.linspace(-1, 1, density.size), gradient=False).potential

    rows = data[:60]
    moved = rows[::-1].assign(x=1e3 * rows["x"] + 5e6, y=1e3 * rows["y"] - 7e5, z=10 * rows["z"])
    assert log_likelihood(moved) - 60 * np.log(10) == pytest.approx(log_likelihood(rows), abs=1e-3)


def test_of_many_rows_the_coefficients_still_use_all(monkeypatch):
    data = scene(900, 1).assign(z=lambda rows: np.log(rows["z"]) + rows["w"])
    options = {"field": "multiscale", **SHORT, "chains": 2}
    whole = sb.fit("z ~ w", data, ["x", "y"], **options)
    monkeypatch.setattr(abridged, "MOST_TERMS", 300)
    partial = sb.fit("z ~ w", data, ["x", "y"], **options)
    assert "likelihood" in partial._record.header and "likelihood" not in whole._record.header
    one, other = (each.summary().loc["beta[w]"] for each in (whole, partial))
    assert abs(one["mean"] - other["mean"]) < one["sd"] and 0.6 < other["sd"] / one["sd"] < 1.5


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("multiscale", True, True, True)),
        ({"warp": False}, ("multiscale", True, None, True)),
        ({"field": "matern", "varying_sd": "w"}, ("matern", True, True, ("w",))),
        ({"coords": ["x"]}, ("multiscale", False, True, True)),
        ({"coords": ["x", "lat"], "lonlat": True}, ("multiscale", False, True, True)),
        ({"family": "poisson"}, ("multiscale", True, None, None)),
        ({"field": "none"}, ("none", False, True, None)),
    ],
)
def test_it_turns_on_what_suits_the_data(data, options, expected):
    rows, options = data.assign(lat=data["y"] - 50), {"coords": ["x", "y"]} | options
    spec = as_inputs("z ~ 1", rows, flexible=True, **options).spec
    assert (*spec.fields, spec.anisotropy, spec.warp, spec.varying_sd) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warp": True, "family": "poisson"}, "warp is for family='gaussian'"),
        ({"varying_sd": True, "family": "poisson"}, "varying_sd is for family='gaussian'"),
        ({"warp": "log"}, "warp must be True or False"),
        ({"varying_sd": 2}, "names of covariates"),
        ({"varying_sd": ["ww"]}, "ww"),
        ({"varying_sd": ["z"]}, "names the response"),
        ({"varying_sd": ["holes"]}, "missing in row 3"),
        ({"varying_sd": ["one"]}, "same in every row"),
        ({"varying_sd": True, "field": "none", "coords": None}, "needs coords"),
        ({"field": ["multiscale", "matern"]}, "must stand alone"),
        ({"field": "multiscale", "priors": {"scale_sd": [1.0, 2.0]}}, "one sd for each of the"),
        ({"field": "multiscale", "priors": {"length": [2.0, 1.0]}}, "from short to long"),
        ({"field": "multiscale", "priors": {"length": 3.0}}, "list of positive numbers"),
    ],
)
def test_what_cannot_work_is_refused(data, options, message):
    rows = data[:30].assign(one=1.0, holes=data["w"].mask(data.index == 3))
    with pytest.raises(ValueError, match=message):
        sb.fit("z ~ 1", rows, **{"coords": ["x", "y"]} | options)


def test_a_fit_without_a_part_says_so(surface_fit):
    with pytest.raises(ValueError, match="varying_sd=True"):
        surface_fit.relative_sd()
    with pytest.raises(ValueError, match="warp=True"):
        surface_fit.plot_warp()


class LogGammas(Target):
    """Mixed logarithms of gamma variables, which are skewed and have known moments."""

    size, shapes = 20, np.linspace(2, 30, 20)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0] * np.geomspace(
        1, 30, 20
    )

    def __init__(self, width):
        self.gradient_batch = width

    def at(self, z, gradient=True):
        x = z @ self.mixing
        slope = self.mixing @ (np.exp(x) - self.shapes)
        return Point(z, np.sum(np.exp(x) - self.shapes * x), slope, {"gamma": np.exp(x)})


@pytest.mark.parametrize("width", [1, 4, 8])
def test_the_sampler_gets_known_moments_from_few_gradients(width):
    sampled = sample_hmc(LogGammas(width), Run(4, 50, 500, 0, False, None))
    scores = (sampled.draws["gamma"] - LogGammas.shapes) / np.sqrt(LogGammas.shapes)
    assert np.abs(scores.mean(axis=0)).max() < 0.1 and np.abs(scores.std(axis=0) - 1).max() < 0.12
    assert sampled.stats["n_steps"].mean() < 6 and not sampled.stats["diverging"].any()


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (3, 5), (5, 2)])
def test_the_sampler_gives_the_draws_asked_for(chains, draws):
    sampled = sample_hmc(LogGammas(8), Run(chains, 4, draws, 0, False, None))
    assert sampled.draws["gamma"].shape == (chains * draws, LogGammas.size)
