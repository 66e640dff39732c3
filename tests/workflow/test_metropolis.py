"""Independence Metropolis: its parts, known densities, its fallback, and NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import logsumexp

import spartan_bayes as sb
from spartan_bayes.inference import metropolis, pseudo_marginal
from spartan_bayes.inference.convergence import convergence
from spartan_bayes.inference.interpolant import Evaluated, Interpolant
from spartan_bayes.inference.metropolis import sample_metropolis
from spartan_bayes.inference.proposal import Proposal
from spartan_bayes.inference.run import Run
from spartan_bayes.inference.screening import Screened
from spartan_bayes.inference.target import ByDifferences, Point, Target
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model

RUN = Run(4, 50, 500, 0, False, None)
NUTS_STATISTICS = {
    "diverging",
    "energy",
    "acceptance_rate",
    "n_steps",
    "tree_depth",
    "step_size",
    "lp",
}


class Given(Target):
    """From a potential. With noise, the density is an unbiased estimate."""

    def __init__(self, potential, size, is_multimodal=False, noise=0.0):
        self.potential, self.size = potential, size
        self.is_multimodal, self.noise = is_multimodal, noise

    def at(self, z, gradient=True):
        return Point(z, self.potential(z), np.empty(0), {"z": z})

    def values_at(self, z, seed):
        # More noise on one side, so that a sampler which mishandled it would lean.
        sd = self.noise * (z[0, 0] > 0)
        error = np.random.default_rng(seed).normal(sd**2 / 2, sd)
        return [self.at(z[0])._replace(potential=self.potential(z[0]) + error)]

    def for_search(self):
        return ByDifferences(Given(self.potential, self.size))


def checked_draws(target):
    z = sample_metropolis(target, RUN).draws["z"]
    bulk, _, r_hat = convergence(z.reshape(RUN.chains, RUN.draws, -1))
    assert bulk.min() > 1200 and r_hat.max() < 1.01
    return z


def test_a_curved_skewed_valley():
    def straightened(z):
        return z[..., 0], (z[..., 1] - z[..., 0] ** 2 / 2) / 0.2, z[..., 2]

    def potential(z):
        along, across, skewed = straightened(z)
        return (along**2 + across**2) / 2 + np.exp(min(skewed, 50)) - 2 * skewed

    laws = stats.norm, stats.norm, stats.loggamma(2)
    for found, law in zip(straightened(checked_draws(Given(potential, 3))), laws, strict=True):
        assert stats.kstest(found[::2], law.cdf).pvalue > 0.003


def test_modes_that_no_trajectory_would_cross_get_their_shares():
    centres, shares = np.array([[-1.0, 0.0], [1.0, 0.5]]), np.array([0.8, 0.2])

    def potential(z):
        return -logsumexp(-((z - centres) ** 2).sum(axis=1) / 0.02, b=shares)

    z = checked_draws(Given(potential, 2, is_multimodal=True)).reshape(4, -1, 2)
    np.testing.assert_allclose((z[..., 0] > 0).mean(axis=1), 0.2, atol=0.06)


def test_an_unbiased_estimate_of_the_density_is_as_good():
    z = checked_draws(Given(lambda z: z @ z / 2, 2, noise=0.7))
    assert stats.kstest(z[::2, 0], stats.norm.cdf).pvalue > 0.003


def test_it_gives_up_on_a_thin_shell():
    shell = Given(lambda z: 1e5 * (np.linalg.norm(z) - 2) ** 2, 6)
    assert sample_metropolis(shell, Run(4, 0, 100, 0, False, None)) is None


def test_a_screen_knows_its_density_however_wrong_its_interpolant():
    rng = np.random.default_rng(0)
    base = Proposal.around(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
    z = base.draw(200, rng)
    heights = 2 * (z[:, 0] - 1) ** 2 + np.sin(3 * z[:, 1]) + 1
    known = Evaluated(z, heights, np.zeros(200), np.ones(200), base.log_density(z))
    screened = Screened.of(base, Interpolant.fit(known, np.ones(2), 0, 0.0, rng), 0.8, 0.1, rng)
    z = screened.draw(20_000, rng)
    weights = np.exp(stats.norm.logpdf(z).sum(axis=1) - screened.log_density(z))
    assert z[:, 0].mean() > 0.5
    np.testing.assert_allclose(np.average(z, 0, weights), 0, atol=0.06)
    np.testing.assert_allclose(np.average(z**2, 0, weights), 1, atol=0.1)


def test_the_default_keeps_the_names_of_nuts_and_falls_back_on_it(
    soil, quick_fit, monkeypatch, capsys
):
    options = {"method": "auto", "draws": 10, "warmup": 5, "chains": 2}
    usual = quick_fit("log(zinc) ~ 1", soil, **options)
    assert usual.info["method"] == "metropolis" and usual.info["evaluations"] > 20
    assert quick_fit("log(zinc) ~ 1", soil, target_accept=0.8, **options).info["method"] == "nuts"
    monkeypatch.setattr(metropolis, "_tries_needed", lambda *_: np.inf)
    other = quick_fit("log(zinc) ~ 1", soil, progress=True, **options)
    assert other.info["method"] == "nuts" and "using nuts" in capsys.readouterr().err
    assert list(usual.idata["posterior"]) == list(other.idata["posterior"])
    assert set(usual.idata["sample_stats"]) == set(other.idata["sample_stats"]) == NUTS_STATISTICS


def test_counts_fall_back_on_gibbs_where_estimates_are_noisy(quick_fit, square_graph, monkeypatch):
    data = {"cases": np.random.default_rng(0).poisson(4, 9)}
    options = {"graph": square_graph(3), "family": "poisson", "draws": 10, "warmup": 5}
    usual = quick_fit("cases ~ 1", data, **options)
    monkeypatch.setattr(pseudo_marginal, "_MOST_NOISE", 0.0)
    other = quick_fit("cases ~ 1", data, **options)
    assert (usual.info["method"], other.info["method"]) == ("metropolis", "gibbs")
    assert list(usual.idata["posterior"]) == list(other.idata["posterior"])
    assert set(usual.idata["sample_stats"]) >= set(other.idata["sample_stats"])


def test_no_time_goes_on_new_proposals_for_estimates_with_heavy_tails(monkeypatch):
    judged = []
    monkeypatch.setattr(metropolis, "_tries_needed", lambda *_: judged.append(1) or 12.0)
    assert sample_metropolis(Given(lambda z: z @ z / 2, 2, noise=0.1), RUN) is None
    assert len(judged) == 1


@pytest.mark.parametrize(("trials", "method"), [(1, "gibbs"), (5, "metropolis")])
def test_presences_go_straight_to_gibbs(soil, trials, method):
    data = soil.assign(found=soil["wet"].round(), trials=trials)
    inputs = as_inputs("found ~ 1", data, coords=["x", "y"], family="binomial", trials="trials")
    assert build_model(inputs).engine.default_method == method


def assert_agree(ours, theirs):
    """In the share of draws below three quantiles, within four Monte Carlo errors."""
    for name, expected in theirs.items():
        both = [np.reshape(x, (*x.shape[:2], -1)) for x in (ours[name].values, expected)]
        for level in (0.05, 0.5, 0.95):
            below = [1.0 * (x < np.quantile(both[1], level, axis=(0, 1))) for x in both]
            error = np.sqrt(level * (1 - level) * sum(1 / convergence(x)[0] for x in below))
            scores = (below[0].mean(axis=(0, 1)) - level) / error
            assert np.abs(scores).max() < 4, (name, level)


def by_numpyro(model, draws, **options):
    mcmc = MCMC(NUTS(model, **options), num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
def test_meuse_agrees_with_numpyros_nuts(shared_data):
    data = pd.read_csv(shared_data / "meuse.csv")
    priors = {
        "sd": dist.HalfNormal(0.7),
        "xi": dist.LogNormal(5.0, 1.0),
        "eta1": dist.LogNormal(0.5, 1.0),
        "noise_sd": dist.HalfNormal(0.4),
    }

    def model():
        sd, xi, eta1, noise_sd = (numpyro.sample(*each) for each in priors.items())
        beta = numpyro.sample("beta", dist.Normal(0.0, 10.0).expand([2]))
        unit, mean = sb.Spartan(1.0, eta1, xi), beta[0] + beta[1] * np.sqrt(data["dist"].values)
        kernel = sb.Spartan(sd**2 / unit.variance, eta1, xi)
        process = sb.GaussianProcess(kernel, data[["x", "y"]].to_numpy(float), mean, noise_sd)
        numpyro.sample("z", process, obs=np.log(data["zinc"].values))

    given = priors | {"beta": dist.Normal(0.0, 10.0)}
    fit = sb.fit(
        "log(zinc) ~ sqrt(dist)", data, ["x", "y"], priors=given, draws=1000, seed=0, progress=False
    )
    assert fit.info["method"] == "metropolis"
    assert_agree(fit.idata["posterior"], by_numpyro(model, 1500, dense_mass=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
def test_scotland_agrees_with_numpyros_nuts(shared_data):
    data = pd.read_csv(shared_data / "scotland_lip.csv")
    graph = sb.Graph.from_edges(pd.read_csv(shared_data / "scotland_edges.csv"), data["district"])
    priors = {"tau": dist.LogNormal(1.0, 1.0), "rho": dist.Uniform(0.0, 0.95)}
    eigenvalues, modes = np.linalg.eigh(graph.laplacian.toarray())

    def model():
        tau, rho = (numpyro.sample(*each) for each in priors.items())
        beta = numpyro.sample("beta", dist.Normal(0.0, 2.0).expand([2]))
        white = numpyro.sample("white", dist.Normal().expand([len(data)]))
        field = modes @ (white / jnp.sqrt(tau * (1 - rho + rho * eigenvalues)))
        eta = beta[0] + beta[1] * data["aff"].values + numpyro.deterministic("field", field)
        numpyro.sample(
            "y", dist.Poisson(data["expected"].values * jnp.exp(eta)), obs=data["cases"].values
        )

    options = {"graph": graph, "id": "district", "family": "poisson", "exposure": "expected"}
    given = priors | {"beta": dist.Normal(0.0, 2.0)}
    fit = sb.fit("cases ~ aff", data, priors=given, draws=1500, seed=0, progress=False, **options)
    assert fit.info["method"] == "metropolis"
    theirs = by_numpyro(model, 10_000, target_accept_prob=0.9)
    assert_agree(fit.idata["posterior"], {name: theirs[name] for name in (*given, "field")})
