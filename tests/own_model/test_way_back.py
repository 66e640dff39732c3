"""From NumPyro's draws to fits and maps."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from benchmarks.agreement import arguments_of
from spartan_bayes.results.prediction import own_model

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
GRID = sb.Grid((5, 4), 130.0, (10.0, 20.0))
NEW = pd.DataFrame(GRID.points, columns=["x", "y"]).assign(w=np.linspace(-1, 1, 20))
rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def fit(data, quick_fit):
    return quick_fit("z ~ w", data)


@pytest.fixture(scope="module")
def model(fit):
    return fit.numpyro_model()


@pytest.fixture(scope="module")
def draws(fit):
    posterior = fit.idata["posterior"]
    own = {name: posterior[name].to_numpy() for name in ("sd", "integral_range", "noise_sd")}
    return own | {"effects_base": rng.normal(size=(4, 100, 2))}


def with_derived(model, draws):
    return draws | jax.jit(Predictive(model, draws, batch_ndims=2))(jax.random.key(0))


def test_a_fits_own_draws_give_the_same_fit(fit, model, draws, tmp_path):
    found = model.as_fit(with_derived(model, draws))
    xr.testing.assert_allclose(found.predict(NEW, exceed=10), fit.predict(NEW, exceed=10))
    assert list(found.idata["posterior"]) == list(fit.idata["posterior"])
    assert found.info["method"] == "numpyro" and found.info["chains"] == 4
    assert found.loo().elpd == pytest.approx(fit.loo().elpd)
    np.testing.assert_allclose(found.summary()["mean"], fit.summary()["mean"], atol=0.05)
    found.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.numpyro_model().as_fit(draws).predict(NEW), fit.predict(NEW))
    assert len(loaded.cross_validate("kfold", 2).pointwise) == 49


def test_a_value_for_all_draws_is_fixed_in_the_fit(model, draws, data):
    given = {"sd": draws["sd"], "integral_range": 300.0, "noise_sd": 0.2, "beta": [9.0, 1.0]}
    found = model.as_fit(given)
    assert found.priors["noise_sd"] == "fixed at 0.2" and found.priors["beta"].startswith("fixed")
    np.testing.assert_allclose(found.predict(NEW, part="trend")["mean"], 9 + NEW["w"])


def test_one_draw_and_the_sites_of_a_larger_model_are_named(model, draws):
    with pytest.warns(sb.SpartanWarning, match="only one draw"):
        model.as_fit({name: each[0, 0] for name, each in draws.items()})
    with pytest.warns(sb.SpartanWarning, match="'other' is left out"):
        model.as_fit(with_derived(model, draws) | {"other": draws["sd"]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {n: v for n, v in d.items() if n != "noise_sd"}, "lack the site 'noise_sd'"),
        (lambda d: d | {"eta1": d["sd"]}, "site 'eta1', which this model lacks"),
        (lambda d: d | {"effects_base": np.ones((4, 100, 3))}, "'effects_base' have shape"),
        (lambda d: d | {"sd": d["sd"][:, :7]}, r"different numbers of draws.*sd has \(4, 7\)"),
        (lambda d: d | {"sd": d["sd"] * np.nan}, "'sd' is missing or infinite in draw 0"),
        (lambda d: d | {"sd": -d["sd"]}, "no density to draw 0"),
        (lambda d: d | {"beta": d["effects_base"]}, "'beta' is not what this model makes"),
        (lambda d: list(d.values()), "got a list"),
        (lambda d: MCMC(NUTS(lambda: None), num_warmup=1, num_samples=1), "mcmc.run"),
    ],
)
def test_bad_draws_are_named(model, draws, change, message):
    with pytest.raises(ValueError, match=message):
        model.as_fit(change(draws))


def test_draws_for_other_data_are_refused(model, draws, data):
    other = sb.numpyro_model(
        "z ~ w", data.assign(z=data["z"][::-1].values), ["x", "y"], field="exponential"
    )
    with pytest.raises(ValueError, match="'beta'.*other data"):
        other.as_fit(with_derived(model, draws))


def test_a_model_of_other_data_is_told_from_the_one_that_was_sampled(data):
    options = {"field": "none", "priors": {"beta": dist.StudentT(3, 0, 10), "noise_sd": 1.0}}
    first, second = (sb.numpyro_model("z ~ w", each, **options) for each in (data, data[1:]))
    with pytest.raises(ValueError, match="another model, which differs in the data"):
        first._refuse_other(second)


def prior_draws(model, count):
    def larger():
        numpyro.deterministic("eta", model.linear_predictor())

    return jax.device_get(jax.jit(Predictive(larger, num_samples=count))(jax.random.key(0)))


@pytest.mark.parametrize(
    "arguments",
    [
        arguments_of("spartan")
        | {"formula": "z ~ s(w, k=5) + (1 + w | group) + offset(error)", "field": "exponential"},
        arguments_of("matern")
        | {"formula": "z ~ vary(w)", "varying_sd": True, "field": "exponential"},
        arguments_of("bym2"),
        arguments_of("spartan-lattice"),
        arguments_of("spartan") | {"formula": "z ~ 0", "coords": "x"},
    ],
    ids=["terms", "vecchia", "bym2", "lattice", "line"],
)
def test_the_map_of_the_linear_predictor_is_itself_at_the_data(arguments):
    model = sb.numpyro_model(**arguments)
    draws = prior_draws(model, 6)
    found = model.predict(draws)
    np.testing.assert_allclose(found["mean"], draws["eta"].mean(axis=0), atol=0.02)
    np.testing.assert_allclose(found["sd"], draws["eta"].std(axis=0), atol=0.02)
    with pytest.raises(ValueError, match="lack the site.*model.predict"):
        model.as_fit(draws)


def test_the_linear_predictor_has_the_prior_and_is_kriged(data):
    priors = {"sd": 0.7, "scale": 180.0, "beta": dist.Normal(1.0, 0.3), "sd_group": 0.4}
    formula = "log(positive) ~ w + (1 | group)"
    model = sb.numpyro_model(formula, data, ["x", "y"], field="exponential", priors=priors)
    draws, sites = prior_draws(model, 4000), data[["x", "y"]]
    field, (w, group) = 0.49 * np.exp(-cdist(sites, sites) / 180), data[["w", "group"]].T.values
    wanted = field + 0.09 * (1 + np.outer(w, w)) + 0.16 * (group[:, None] == group)
    np.testing.assert_allclose(np.cov(draws["eta"].T), wanted, atol=0.1)
    np.testing.assert_allclose(draws["eta"].mean(axis=0), 1 + w, atol=0.07)
    one = {name: each[:1] for name, each in draws.items()}
    cross = 0.49 * np.exp(-cdist(GRID.points, sites) / 180)
    weights = np.linalg.solve(field, cross.T).T
    mean = one["beta"][0, 0] + one["beta"][0, 1] * NEW["w"] + weights @ one["field"][0]
    law = stats.lognorm(np.sqrt(0.49 - np.sum(weights * cross, axis=1) + 0.16), scale=np.exp(mean))
    found = model.predict(one, NEW, new_groups=True, original_scale=True, exceed=2.0)
    np.testing.assert_allclose(found["mean"], law.mean(), rtol=1e-5)
    np.testing.assert_allclose(found["exceedance"], law.sf(2.0), atol=1e-5)


def test_the_linear_predictor_says_what_it_cannot_do(data):
    with pytest.raises(ValueError, match="'power' has increments"):
        sb.numpyro_model(**arguments_of("power")).linear_predictor()
    warped = sb.numpyro_model("z ~ 1", data, field="none", warp=True)
    with pytest.warns(sb.SpartanWarning, match="leaves it out"):
        jax.eval_shape(numpyro.handlers.seed(warped.linear_predictor, 0))


@pytest.fixture(scope="module")
def by_hand(data, quick_fit):
    """A fit with known coefficients, and the same model as a user would write it."""
    fit = quick_fit("log(positive) ~ w", data, priors={"beta": [5.0, 0.2]})
    draws = {name: each.to_numpy().ravel() for name, each in fit.idata["posterior"].items()}
    draws.pop("beta")

    def process(draw):
        kernel = sb.Exponential(draw["variance"], draw["scale"])
        return sb.GaussianProcess(kernel, data[["x", "y"]], 5 + 0.2 * data["w"], draw["noise_sd"])

    return fit, (draws, process, np.log(data["positive"]))


def trend(draw, targets):
    return 5 + 0.2 * targets["w"]


@pytest.mark.parametrize("noise", [True, False])
def test_a_model_by_hand_gets_the_dataset_of_predict(by_hand, noise, monkeypatch, tmp_path):
    fit, own = by_hand
    monkeypatch.setattr(own_model, "_NUMBERS_A_TILE", 700)
    options = {"noise": noise, "exceed": [100, 200], "prob": 0.8}
    for new in (NEW, NEW.set_index(["y", "x"]).to_xarray()):
        wanted = fit.predict(new, original_scale=True, **options)
        found = sb.predict_draws(*own, new, new_loc=trend, transform="log(positive)", **options)
        xr.testing.assert_allclose(found, wanted, rtol=1e-5)
        assert found.attrs == wanted.attrs
    sb.write_map(found, tmp_path / "map.tif", crs="EPSG:28992")


def test_the_part_of_a_model_that_samples_a_latent_process_serves_as_it_is(data):
    sites = data[["x", "y"]].to_numpy()

    def process(sites=sites):
        return sb.GaussianProcess(sb.sample_kernel("exponential", sites), sites)

    draws = {"sd": [0.5], "integral_range": [300.0], "field": [data["z"] - 10]}
    found = sb.predict_draws(draws, process, "field", GRID)
    kernel = sb.Exponential(0.25, 300 / (2 * np.pi) ** 0.5)
    weights = np.linalg.solve(kernel.matrix(sites), kernel.matrix(sites, GRID.points))
    assert found["mean"].dims == ("x", "y")
    np.testing.assert_allclose(found["mean"].values.ravel(), (data["z"] - 10) @ weights, atol=1e-5)
    with pytest.warns(sb.SpartanWarning, match="only one draw"):
        point = sb.predict_draws({"sd": 0.5, "integral_range": 300}, process, data["z"] - 10, GRID)
    np.testing.assert_allclose(point["mean"], found["mean"])
    with pytest.raises(ValueError, match="lack the site 'integral_range'"):
        sb.predict_draws({"sd": [0.5]}, process, data["z"], GRID)


def test_no_array_has_all_the_draws_at_all_the_targets(by_hand, monkeypatch):
    monkeypatch.setattr(own_model, "_NUMBERS_A_TILE", 24)
    sizes = []
    sb.predict_draws(
        *by_hand[1], GRID, new_loc=lambda _, at: sizes.append(len(at)) or 0, max_draws=3
    )
    assert sizes == [8] * 6 + [4] * 3


def test_targets_without_a_covariate_or_far_away_are_named(by_hand):
    holed = NEW.assign(w=NEW["w"].where(NEW.index != 3))
    with pytest.warns(sb.SpartanWarning, match="NaN: row 3"):
        found = sb.predict_draws(*by_hand[1], holed, new_loc=trend, max_draws=2)
    assert np.isnan(found["mean"]).sum() == 1
    with pytest.warns(sb.SpartanWarning, match="far from all the data"):
        sb.predict_draws(*by_hand[1], 1000 * GRID.points, new_loc=0.0, max_draws=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"new_loc": None}, "give new_loc"),
        ({"new_loc": np.ones(3)}, "each of the 20 targets"),
        ({"draws": {"variance": [1.0], "scales": [1.0]}}, "'scale'. Did you mean 'scales'"),
        ({"draws": {"variance": [1.0], "scale": [1.0, 2.0]}}, "same number of draws"),
        (
            {"draws": dict.fromkeys(["variance", "scale"], np.ones((2, 3))) | {"noise_sd": 1}},
            "Join",
        ),
        ({"process": lambda draw: 1.0}, "must return an sb.GaussianProcess"),
        ({"new_noise_sd": -1.0}, "cannot be negative"),
        ({"y": "field"}, "lack the site 'field'"),
        ({"y": np.ones(3)}, "each of the 49 sites"),
        ({"new": sb.Grid((3,))}, "1 axes"),
        ({"new": NEW.rename(columns={"x": "east"})}, "coords"),
        ({"transform": "log"}, "such as 'log.zinc.'"),
    ],
)
def test_bad_input_for_a_model_by_hand(by_hand, change, message):
    own = dict(zip(("draws", "process", "y"), by_hand[1], strict=True))
    with pytest.raises(ValueError, match=message):
        sb.predict_draws(**own | {"new": NEW, "new_loc": 0.0, "max_draws": 2} | change)
