"""Gaussian data at points: the posterior, its summaries, and bad input."""

import subprocess
import sys
import threading

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spartan_bayes as sb
from spartan_bayes import _parallel
from spartan_bayes._parallel import cores
from spartan_bayes.inference import arviz_bridge, nuts

PRIORS = {"variance": dist.LogNormal(0, 1), "scale": 20.0, "noise_sd": dist.HalfNormal(1.0)}


@pytest.fixture(scope="module")
def exact_posterior(soil):
    """Means and sds of (variance, noise_sd, intercept), by integration over a grid."""
    y, distances = np.log(soil["zinc"]).to_numpy(), cdist(soil[["x", "y"]], soil[["x", "y"]])
    spectrum, axes = np.linalg.eigh(np.exp(-distances / 20))
    y, ones = y @ axes, axes.sum(axis=0)
    variance, noise = np.meshgrid(np.linspace(0.02, 6, 200), np.linspace(0.005, 1.5, 150))
    weights = 1 / (variance[..., None] * spectrum + noise[..., None] ** 2)
    precision, pull = weights @ ones**2 + 1 / 4, weights @ (ones * y)
    log_density = np.log(weights).sum(-1) - weights @ y**2 + pull**2 / precision - np.log(precision)
    mass = np.exp(log_density / 2) * stats.lognorm(1).pdf(variance) * stats.norm.pdf(noise)
    mass /= mass.sum()
    values = np.array([variance, noise, pull / precision])
    mean, second = (values * mass).sum((1, 2)), (values**2 * mass).sum((1, 2))
    return mean, np.sqrt(second - mean**2 + [0, 0, (mass / precision).sum()])


@pytest.mark.parametrize(
    ("method", "beta"),
    [
        ("nuts", dist.Normal(0, 2)),
        ("metropolis", dist.Normal(0, 2)),
        ("laplace", dist.Normal(0, 2)),
        ("laplace", dist.StudentT(1e4, 0, 2)),  # not integrated out
    ],
)
def test_the_posterior_equals_an_integration(soil, quick_fit, exact_posterior, method, beta):
    priors = PRIORS | {"beta": beta}
    fit = quick_fit("log(zinc) ~ 1", soil, priors=priors, method=method, draws=250)
    found = fit.summary().loc[["variance", "noise_sd", "beta[Intercept]"]]
    mean, sd = exact_posterior
    np.testing.assert_allclose((found["mean"] - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.15)


def test_svi_counts_the_prior_once(soil, quick_fit):
    """The data cannot move so narrow a prior, which counted twice would be 0.71 as wide."""
    priors = {"variance": dist.LogNormal(0, 0.01), "scale": 20.0, "noise_sd": 0.3}
    fit = quick_fit("log(zinc) ~ 1", soil, priors=priors, method="svi")
    assert fit.summary().loc["variance", "sd"] == pytest.approx(0.01, rel=0.12)


def test_summary_and_display(soil_fit):
    summary = soil_fit.summary()
    assert list(summary) == [
        "mean",
        "sd",
        "median",
        "lower",
        "upper",
        "ess_bulk",
        "ess_tail",
        "r_hat",
    ]
    assert {"variance", "scale", "sd", "integral_range", "noise_sd", "beta[wet]"} <= set(
        summary.index
    )
    assert "HalfNormal" in repr(soil_fit) and "<table" in soil_fit._repr_html_()
    assert soil_fit.info["solver"] == "exact" and soil_fit.info["k_hat"] < 0.7


def test_arviz_works_on_the_draws(soil_fit):
    az, idata = arviz_bridge._arviz(), soil_fit.idata
    assert idata["log_likelihood"]["y"].shape == (4, 100, 60)
    assert "noise_sd" in az.summary(idata).index
    theirs = az.loo(idata)
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert soil_fit.loo().elpd == pytest.approx(elpd, abs=0.1)
    assert az.plot_trace(idata, var_names=["sd", "beta"]) is not None


def test_units_origin_and_row_order_do_not_matter(soil, soil_fit, quick_fit):
    moved = soil.assign(x=1e3 * soil["x"] + 5e6, y=1e3 * soil["y"], wet=50 * soil["wet"] + 7)[::-1]
    other = quick_fit("log(zinc) ~ wet + use", moved)
    ratio = other.summary()["median"] / soil_fit.summary()["median"]
    np.testing.assert_allclose(ratio[["scale", "sd", "noise_sd"]], [1e3, 1, 1], rtol=1e-3)
    np.testing.assert_allclose(other.predict()["mean"][::-1], soil_fit.predict()["mean"], atol=1e-3)


def test_missing_responses_are_left_out_with_a_notice(soil, quick_fit):
    holed = soil.astype({"zinc": "Float64"})
    holed.loc[[3, 7], "zinc"] = pd.NA
    fit = quick_fit("log(zinc) ~ 1", holed)
    assert "row 3, 7" in fit.warnings[0]
    pd.testing.assert_frame_equal(
        fit.summary(), quick_fit("log(zinc) ~ 1", soil.drop([3, 7])).summary()
    )
    assert np.isfinite(fit.predict()["mean"]).sum() == 60


def test_chains_run_side_by_side_and_warnings_say_what_to_do(soil, monkeypatch, capsys):
    threads, run_segment = set(), nuts._run_segment
    monkeypatch.setattr(
        nuts, "_run_segment", lambda *a: (threads.add(threading.get_ident()), run_segment(*a))[1]
    )
    with pytest.warns(sb.SpartanWarning) as caught:
        priors = {"integral_range": dist.LogNormal(4, 0.01)}
        fit = sb.fit(
            "log(zinc) ~ 1",
            soil,
            ["x", "y"],
            field="exponential",
            priors=priors,
            method="nuts",
            draws=20,
        )
    messages = [str(each.message) for each in caught if each.category is sb.SpartanWarning]
    assert sum("Raise draws" in message for message in messages) == 1
    assert sum("say little about integral_range" in message for message in messages) == 1
    assert len(threads) >= min(cores(), 2) and "HalfNormal" in capsys.readouterr().err
    assert not np.allclose(*fit.idata["posterior"]["sd"][:2]) and isinstance(fit.seed, int)


def test_jax_is_left_as_it_was():
    script = """
import sys, numpy as np, spartan_bayes as sb
assert "jax" not in sys.modules
import jax
data = dict(zip("xz", np.random.default_rng(0).random((2, 20), np.float32)))
fit = sb.fit("z ~ 1", data, "x", field="exponential", chains=2, warmup=10, draws=10)
assert fit.predict()["mean"].dtype == fit.idata["log_likelihood"]["y"].values.dtype == np.float64
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True, timeout=300)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"zinc": 1.0}, {}, "constant"),
        ({"zinc": lambda d: d["zinc"].mask(d.index > 0)}, {}, "1 complete row"),
        ({"x": 1.0, "y": 2.0}, {}, "same place"),
        ({"zinc": lambda d: d["zinc"].mask(d.index == 4, np.inf)}, {}, "row 4"),
        ({"x": lambda d: d["x"].mask(d.index == 5)}, {}, "Column 'x' .* row 5"),
        ({"dry": lambda d: 1 - d["wet"]}, {"formula": "zinc ~ wet + dry"}, "collinear"),
        ({"wet": lambda d: d["wet"].astype(object).mask(d.index == 2, "<0.5")}, {}, "row 2"),
        ({}, {"formula": "zink ~ 1"}, "Did you mean 'zinc'"),
        ({}, {"formula": "zinc ~ I(__import__('os').getpid())"}, "not one of its functions"),
        ({}, {"field": "spartn"}, "Did you mean 'spartan'"),
        ({}, {"field": "leroux"}, "needs graph"),
        ({}, {"field": "bg-lattice"}, "needs a grid"),
        ({}, {"exposure": "wet"}, "goes with family"),
        ({}, {"priors": {"sd": 1.0, "eta0": 1.0}}, "Keep one"),
        ({}, {"priors": {"eta1": -3.0}}, "finite band"),
        ({}, {"priors": {"etaa": 1.0}}, "Did you mean"),
        ({}, {"priors": {"noise_sd": -1.0}}, "must lie in"),
        ({"x": lambda d: d["x"] // 50, "y": 0.0}, {"priors": {"noise_sd": 0}}, "same site"),
        ({"y": 95.0}, {"lonlat": True}, "latitude"),
        ({}, {"coords": None}, "Say where"),
        ({}, {"chains": 0}, "chains"),
    ],
)
def test_bad_input(soil, change, options, message):
    arguments = {"formula": "zinc ~ wet", "data": soil.assign(**change), "coords": ["x", "y"]}
    with pytest.raises(ValueError, match=message):
        sb.fit(**arguments | options)


def test_too_many_sites_for_the_exact_solver_are_refused_at_once():
    data = dict(zip("xyz", np.random.default_rng(0).random((3, 120_000)), strict=True))
    with pytest.raises(ValueError, match="115 GB"):
        sb.fit("z ~ 1", data, ["x", "y"], solver="exact")


@pytest.mark.parametrize("progress", [True, False])
def test_the_search_for_neighbours_shows_its_progress(
    soil, quick_fit, monkeypatch, capsys, progress
):
    monkeypatch.setattr(_parallel.progress_bar, "__defaults__", (0.0,))  # no delay
    known = {"variance": 1.0, "scale": 20.0, "noise_sd": 0.3}
    quick_fit("log(zinc) ~ 1", soil, priors=known, solver="vecchia", progress=progress)
    printed = capsys.readouterr().err
    assert ("Ordering sites: 100%" in printed) == progress
    assert ("Finding neighbours: 100%" in printed) == progress
