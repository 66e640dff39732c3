"""What the samplers draw from, without a likelihood."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import spartan_bayes as sb
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.draws import each_draw
from spartan_bayes.results.checks.replicates import prior_draws


def drawn(soil, field, count=400, **priors):
    model = build_model(
        as_inputs("log(zinc) ~ 1", soil, coords=["x", "y"], field=field, priors=priors)
    )
    return model, prior_draws(model, count, 0)


@pytest.mark.parametrize(
    ("field", "priors"),
    [
        ("spartan", {"eta0": dist.LogNormal(0, 1), "xi": dist.Gamma(5, 1)}),
        ("spartan-band", {}),
        ("spartan-band", {"eta1": -3.0}),
        ("spartan-band", {"eta1": -3.0, "kc": 0.1}),
        ("bessel-lommel", {"integral_range": dist.LogNormal(3, 0.2)}),
        ("bg", {"alpha0": dist.LogNormal(-5, 1), "alpha1": 2.0}),
        ("bg", {"integral_range": 30.0, "eps": 1.0}),
        ("bg-band", {"sd": 2.0}),
        (["matern", "exponential"], {"nu_1": 2.5}),
    ],
)
def test_every_draw_is_permissible_and_consistent(soil, field, priors):
    model, draws = drawn(soil, field, 40, **priors)
    for draw in each_draw(draws):
        kernel = model.field.prior(draw)  # which refuses impermissible values
        assert kernel.variance == pytest.approx(draw["sd"] ** 2, rel=1e-6)
        assert kernel.integral_range == pytest.approx(draw["integral_range"], rel=1e-6)
    for name, value in priors.items():
        if isinstance(value, float) and name in draws:
            np.testing.assert_allclose(draws[name], value)


def test_a_prior_on_eta1_is_truncated_at_the_edge_and_renormalised(soil):
    _, draws = drawn(soil, "spartan-band", 2000, eta1=dist.Normal(-3, 2), xi=2.0, kc=0.25)
    edge = float(sb.eta1_lower_bound(2.0, 0.25))
    assert (
        stats.kstest(draws["eta1"], stats.truncnorm((edge + 3) / 2, np.inf, -3, 2).cdf).pvalue
        > 0.01
    )


def test_the_default_noise_prior_is_the_one_printed(soil):
    model, draws = drawn(soil, "exponential", 2000)
    assert (
        stats.kstest(draws["noise_sd"], stats.halfnorm(scale=model.likelihood.spread).cdf).pvalue
        > 0.01
    )
