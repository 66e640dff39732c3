"""The samplers, on densities whose answers are known."""

from types import SimpleNamespace

import numpy as np
from scipy import stats

from spartan_bayes.workflow.density import Point
from spartan_bayes.workflow.laplace import sample_laplace
from spartan_bayes.workflow.model import Run
from spartan_bayes.workflow.trajectory import Trajectory


def test_trajectories_keep_a_skewed_density():
    def log_gamma(z):
        return Point(z, np.sum(np.exp(z) - 2 * z), np.exp(z) - 2, {})

    rng, point, draws = np.random.default_rng(0), log_gamma(np.zeros(2)), []
    for _ in range(6000):
        point, _ = Trajectory(log_gamma, np.ones(2), rng).run(point, rng.normal(size=2), 0.6, 10)
        draws.append(point.z)
    assert stats.kstest(np.exp(draws)[::4].ravel(), stats.gamma(2).cdf).pvalue > 0.01


class Shell:
    """A thin sphere, which no few Gaussians resemble."""

    size = 6
    model = SimpleNamespace(importance_ess=200, default_draws=100, is_multimodal=False)

    def at(self, z, gradient=True):
        radius = np.linalg.norm(z) + 1e-9
        return Point(z, 1e5 * (radius - 2) ** 2, 2e5 * (radius - 2) * z / radius, {"z": z})

    def map(self, function, items, bar=None):
        return [function(self, item) for item in items]


def test_laplace_says_when_it_cannot_fit():
    sampled = sample_laplace(Shell(), Run(4, 0, 100, 0, False, 0.9))
    assert "could not fit" in sampled.warnings[0] and "method='nuts'" in sampled.warnings[0]
