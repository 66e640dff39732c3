"""`error=` against dense algebra."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore:The chains are too short")

COUNT, BETA_SD = 30, 2.0
FITTED, NEW = slice(COUNT), slice(COUNT, None)
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.uniform(0, 10, (COUNT + 6, 2)), columns=["x", "y"]).assign(
    area=RNG.integers(0, 12, COUNT + 6),
    w=RNG.normal(size=COUNT + 6),
    z=RNG.normal(size=COUNT + 6),
    lab_sd=RNG.uniform(0.1, 1.0, COUNT + 6),
)
ROWS.loc[20:31, ["x", "y"]] = ROWS.loc[np.arange(12) % 5, ["x", "y"]].to_numpy()
ROWS.loc[[2, 9], "lab_sd"] = 0.0  # at a repeated site, and at one that is not
ROWS.loc[[2, 9], "area"] = [0, 1]
DATA, MATRIX = ROWS[FITTED], np.column_stack([np.ones(len(ROWS)), ROWS["w"]])

RING = np.column_stack([np.arange(12), np.roll(np.arange(12), 1)])
LAPLACIAN = 2 * np.eye(12) - np.roll(np.eye(12), 1, 0) - np.roll(np.eye(12), -1, 0)
POINTS = {"coords": ["x", "y"], "field": "exponential", "priors": {"sd": 0.8, "scale": 3.0}}
AT_POINTS = 0.64 * np.exp(-cdist(ROWS[["x", "y"]], ROWS[["x", "y"]]) / 3.0)
MODELS = {
    "points": (POINTS, AT_POINTS),
    "vecchia with every neighbour": (POINTS | {"solver": "vecchia", "neighbors": 30}, AT_POINTS),
    "graph": (
        {"graph": sb.Graph.from_edges(RING), "id": "area", "priors": {"tau": 2.0, "rho": 0.75}},
        np.linalg.inv(1.5 * LAPLACIAN + 0.5 * np.eye(12))[np.ix_(ROWS["area"], ROWS["area"])],
    ),
    "no field": ({"field": "none", "priors": {}}, 0 * AT_POINTS),
}


def fit_with(options, noise_sd, data=DATA):
    priors = options["priors"] | {"beta": dist.Normal(0.0, BETA_SD), "noise_sd": noise_sd}
    run = {"chains": 1, "draws": 4, "seed": 0, "progress": False}
    return sb.fit("z ~ w", data, error="lab_sd", **options | {"priors": priors}, **run)


@pytest.mark.parametrize("noise_sd", [0.3, 0.0])
@pytest.mark.parametrize("name", MODELS)
def test_against_dense_algebra(name, noise_sd):
    options, of_field = MODELS[name]
    # Without a field or noise, a row with no error would fix the trend.
    rows = ROWS if of_field.any() or noise_sd else ROWS.assign(lab_sd=ROWS["lab_sd"] + 0.1)
    fit, z = fit_with(options, noise_sd, rows[FITTED]), DATA["z"].to_numpy()
    prior, noise_var = of_field + BETA_SD**2 * MATRIX @ MATRIX.T, noise_sd**2 + rows["lab_sd"] ** 2
    total = prior[FITTED, FITTED] + np.diag(noise_var[FITTED])
    expected = stats.multivariate_normal(cov=total).logpdf(z)
    # These data are not drawn from the model, and with no noise to absorb that the fit notices.
    allowed = ["too short", *["does not suit"] * (noise_sd == 0)]
    assert all(any(phrase in warning for phrase in allowed) for warning in fit.warnings)
    np.testing.assert_allclose(fit.idata.sample_stats["lp"], expected, atol=1e-4)

    precision = np.linalg.inv(total)
    left_out = stats.norm(0, precision.diagonal() ** -0.5)
    terms = left_out.logpdf(precision @ z / precision.diagonal())
    np.testing.assert_allclose(fit.idata.log_likelihood["y"][0, 0], terms, atol=1e-4)

    weights = prior[NEW, FITTED] @ precision
    variance = np.diagonal(prior[NEW, NEW] - weights @ prior[FITTED, NEW])
    for targets, noise, added in [
        (rows[NEW], False, 0.0),
        (rows[NEW], True, noise_var[NEW]),
        (rows[NEW].drop(columns="lab_sd"), True, noise_sd**2),
    ]:
        found = fit.predict(targets, noise=noise, draws=1)
        np.testing.assert_allclose(found["mean"], weights @ z, atol=1e-5)
        np.testing.assert_allclose(found["sd"] ** 2, variance + added, atol=1e-5)


def test_two_rows_of_one_site_cannot_both_be_exact():
    data = DATA.assign(lab_sd=DATA["lab_sd"].where(DATA.index != 22, 0.0))
    with pytest.raises(ValueError, match="Rows 2 and 22 are the same site"):
        fit_with(POINTS, 0.0, data)


def test_an_exact_row_without_a_field_needs_noise():
    data = DATA.assign(lab_sd=DATA["lab_sd"].where(DATA.index != 9, 0.5))
    with pytest.raises(ValueError, match="needs noise"):
        fit_with(MODELS["no field"][0], 0.0, data)


def test_replicates_and_saved_fits_keep_each_rows_error(tmp_path):
    data = DATA.assign(z=DATA["z"].where(DATA.index != 0), lab_sd=DATA["lab_sd"].shift())
    with pytest.warns(sb.SpartanWarning, match="Left out 1"):  # that row needs no error
        fit = fit_with({"field": "none", "priors": {}}, 0.3, data)
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.predict(ROWS[NEW])["sd"], fit.predict(ROWS[NEW])["sd"])
    # The fit has four draws, so each block of replicates shares one trend.
    variances = loaded.replicate(4000).to_numpy().reshape(4, 1000, -1).var(axis=1).mean(axis=0)
    np.testing.assert_allclose(variances, 0.09 + data["lab_sd"][1:] ** 2, rtol=0.1)


def test_errors_on_the_wrong_scale_are_noticed():
    with pytest.warns(sb.SpartanWarning, match="typical error in 'lab_sd'.*divide each by"):
        fit_with(MODELS["no field"][0], 0.3, DATA.assign(lab_sd=50.0))


@pytest.mark.slow
def test_a_meta_analysis_has_the_posterior_that_quadrature_gives():
    """Rubin's eight schools, in which noise_sd is the spread between the studies."""
    effect = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    error = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    priors = {"beta": dist.Normal(0.0, 5.0), "noise_sd": dist.HalfNormal(10.0)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data say little")
        fit = sb.fit(
            "effect ~ 1",
            {"effect": effect, "se": error},
            field="none",
            error="se",
            priors=priors,
            method="laplace",
            seed=0,
            progress=False,
        )
    mean, spread = np.meshgrid(np.linspace(-25, 30, 200), np.arange(0.1, 50, 0.2))
    density = stats.norm(mean[..., None], np.hypot(spread[..., None], error)).pdf(effect).prod(-1)
    density *= stats.norm(0, 5).pdf(mean) * stats.norm(0, 10).pdf(spread)
    for name, values in {"beta[Intercept]": mean, "noise_sd": spread}.items():
        centre = np.average(values, weights=density)
        sd = np.sqrt(np.average((values - centre) ** 2, weights=density))
        found = fit.summary().loc[name, ["mean", "sd"]]
        np.testing.assert_allclose(found, [centre, sd], atol=0.1 * sd)
