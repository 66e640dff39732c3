"""The samplers, on densities whose answers are known."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from spartan_bayes.inference.importance_sampling import sample_by_importance
from spartan_bayes.inference.run import Run
from spartan_bayes.inference.svi import sample_svi
from spartan_bayes.inference.target import Point, Target
from spartan_bayes.inference.trajectory import Trajectory


def test_trajectories_keep_a_skewed_density():
    def log_gamma(z):
        return Point(z, np.sum(np.exp(z) - 2 * z), np.exp(z) - 2, {})

    rng, point, draws = np.random.default_rng(0), log_gamma(np.zeros(2)), []
    for _ in range(6000):
        point, _ = Trajectory(log_gamma, np.ones(2), rng).run(point, rng.normal(size=2), 0.6, 10)
        draws.append(point.z)
    assert stats.kstest(np.exp(draws)[::4].ravel(), stats.gamma(2).cdf).pvalue > 0.01


def band_correlation(distances, kc, power):
    """Hankel's transform of (1 + k^2 + k^4)^power, up to the cutoff."""
    nodes, weights = special.roots_legendre(60)
    k = kc * (nodes + 1) / 2
    weights = weights * k * (1 + k**2 + k**4) ** power
    return special.j0(distances[..., None] * k) @ weights / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("field", "power"), [("spartan-band", -1), ("bessel-lommel", 1)])
@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_a_field_with_a_cutoff_equals_quadrature(quick_fit, field, power, method):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (30, 2))
    distances, noise = cdist(sites, sites), 0.09 * np.eye(30)
    z = np.linalg.cholesky(band_correlation(distances, 1.2, power) + noise) @ rng.normal(size=30)
    priors = {"kc": dist.LogNormal(0.0, 0.5), "sd": dist.LogNormal(0.0, 0.5)}
    priors |= {"eta1": 1.0, "xi": 1.0, "noise_sd": 0.3, "beta": 0.0}
    data = {"x": sites[:, 0], "y": sites[:, 1], "z": z}
    fit = quick_fit("z ~ 1", data, field=field, priors=priors, method=method, warmup=150, draws=300)

    logs = np.linspace(-1.5, 1.5, 301)
    variances = np.exp(2 * logs)[:, None]
    density = np.add.outer(*[stats.norm.logpdf(logs, 0, 0.5)] * 2)
    for row, kc in zip(density, np.exp(logs), strict=True):
        values, vectors = np.linalg.eigh(band_correlation(distances, kc, power))
        row += stats.norm.logpdf(z @ vectors, 0, np.sqrt(variances * values + 0.09)).sum(axis=1)
    mass, levels = special.softmax(density), np.array([0.1, 0.5, 0.9])
    for name, marginal in {"kc": mass.sum(axis=1), "sd": mass.sum(axis=0)}.items():
        quantiles = np.quantile(np.log(fit.idata["posterior"][name].to_numpy()), levels)
        exact = np.interp(quantiles, logs, np.cumsum(marginal) - marginal / 2)
        assert np.all(np.abs(exact - levels) < [0.04, 0.07, 0.04])
    assert not fit.idata["sample_stats"]["diverging"].any()


class Shell(Target):
    """A thin sphere, which no few Gaussians resemble."""

    size = 6
    importance_ess, default_draws = 200, 100

    def at(self, z, gradient=True):
        radius = np.linalg.norm(z) + 1e-9
        return Point(z, 1e5 * (radius - 2) ** 2, 2e5 * (radius - 2) * z / radius, {"z": z})


def test_laplace_says_when_it_cannot_fit():
    sampled = sample_by_importance(Shell(), Run(4, 0, 100, 0, False, 0.9))
    assert "could not fit" in sampled.warnings[0] and "method='nuts'" in sampled.warnings[0]


class LogGamma(Target):
    """A linear map of two log-gamma variables. Far out, its density is zero."""

    size, shape = 2, 3.0

    def __init__(self, mixing):
        self.mixing = np.array(mixing)

    def at(self, z, gradient=True):
        x = self.mixing @ z
        if x.max() > 3:
            return Point(z, np.inf, np.full(2, np.nan), {"x": x})
        slope = (np.exp(x) - self.shape) @ self.mixing
        return Point(z, np.sum(np.exp(x) - self.shape * x), slope, {"x": x})


@pytest.mark.parametrize("is_full_rank", [True, False])
def test_svi_finds_the_gaussian_of_least_divergence(is_full_rank):
    target = LogGamma([[1.0, 0.0], [0.8 * is_full_rank, 0.5]])
    if not is_full_rank:
        target.starts, target.scales = np.zeros((4, 2)), np.array([2.0, 0.5])
    x = sample_svi(target, Run(4, 400, 1000, 0, False, None)).draws["x"]
    # The ELBO is shape * mean - exp(mean + variance / 2) + log(variance) / 2.
    np.testing.assert_allclose(x.mean(axis=0), np.log(3) - 1 / 6, atol=0.05)
    np.testing.assert_allclose(np.cov(x.T), np.eye(2) / 3, atol=0.05)
