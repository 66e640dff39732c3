"""Rows that share a site, against dense algebra on all the rows."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import spartan_bayes as sb
from spartan_bayes.inference.gibbs import ParameterDensity
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.solvers.choice import choose_solver

KERNEL = sb.Exponential(1.0, 30.0)
FIELD = {"sd": 1.0, "scale": 30.0}
SOLVERS = [("exact", 2), ("vecchia", 2), ("exact", 1)]


def covariance(first, second):
    return np.exp(-cdist(first, second) / 30.0)


def visits(dim, sites=12, rows=70):
    """Shuffled rows at a few sites, one of which is visited only once."""
    rng = np.random.default_rng(dim)
    places = rng.uniform(0, 100, (sites, dim))
    which = np.append(np.arange(sites), rng.integers(1, sites, rows - sites))
    return places[rng.permutation(which)], rng.uniform(0, 100, (5, dim)), rng


def survey(count=100):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 100, (count, 2))
    field = np.linalg.cholesky(covariance(sites, sites)) @ rng.standard_normal(count)
    return pd.DataFrame(
        {"x": sites[:, 0], "y": sites[:, 1], "z": field + rng.normal(0, 0.7, count)}
    )


def stations(days, noise_sd=2.0):
    data = pd.concat([survey(25).assign(day=day) for day in range(days)], ignore_index=True)
    return data.assign(z=10 + data["z"] + np.random.default_rng(1).normal(0, noise_sd, len(data)))


def again(data, rows=3):
    return pd.concat([data, data.head(rows)], ignore_index=True)


def model_of(data, formula="z ~ 1", **options):
    options = options if "graph" in options else {"coords": ["x", "y"], **options}
    return build_model(as_inputs(formula, data, **options))


def fit_and_warnings(formula, data, coords=("x", "y"), **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = sb.fit(formula, data, coords, seed=0, progress=False, **options)
    return fit, " ".join(str(each.message) for each in seen)


@pytest.mark.parametrize(("solver", "dim"), SOLVERS)
def test_solvers_agree_with_dense_algebra_on_all_rows(solver, dim):
    sites, targets, rng = visits(dim)
    noise_var, columns = rng.uniform(0.1, 2, 70), rng.normal(size=(70, 3))
    noise_var[7] = 0.0
    algebra = choose_solver(KERNEL, sites, solver, neighbors=11)

    @jax.jit
    def everything(noise_var):
        problem = KERNEL, noise_var, columns
        slope = jax.grad(lambda v: sum(x.sum() for x in algebra.gram(KERNEL, v, columns)))
        root = algebra.colour(KERNEL, noise_var, np.eye(70))
        found = *algebra.gram(*problem), *algebra.precision_terms(*problem)
        return *found, slope(noise_var), root @ root.T

    matrix = covariance(sites, sites) + np.diag(noise_var)
    inverse = np.linalg.inv(matrix)
    solved, diagonal = inverse @ columns, inverse.diagonal()
    slope = diagonal - solved.sum(axis=1) ** 2
    expected = np.linalg.slogdet(matrix)[1], columns.T @ solved, solved, diagonal, slope, matrix
    for found, right in zip(everything(noise_var), expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-6)

    noise_vars, cross = np.array([noise_var, noise_var[::-1]]), covariance(targets, sites)
    (chunk,) = algebra.krige_chunks([KERNEL] * 2, noise_vars, columns, targets)
    for mean, variance, own in zip(chunk.mean, chunk.variance, noise_vars, strict=True):
        weights = np.linalg.solve(covariance(sites, sites) + np.diag(own), cross.T).T
        np.testing.assert_allclose(mean, weights @ columns, atol=0.01)
        np.testing.assert_allclose(variance, 1 - np.sum(weights * cross, axis=1), atol=0.01)


@pytest.mark.parametrize(("solver", "dim"), SOLVERS)
def test_a_fit_agrees_with_dense_algebra_with_a_covariate_that_varies_at_a_site(solver, dim):
    sites, targets, rng = visits(dim)
    coords, w = ["x", "y"][:dim], rng.normal(size=70)
    data = pd.DataFrame(sites, columns=coords).assign(w=w, z=w + rng.normal(size=70))
    priors = FIELD | {"noise_sd": 0.8, "beta": dist.Normal(0.0, 2.0)}
    options = {"field": "exponential", "solver": solver, "neighbors": 11, "priors": priors}
    fit, _ = fit_and_warnings("z ~ w", data, coords, draws=100, **options)

    points, terms = np.vstack([sites, targets]), np.column_stack([np.ones(75), [*w, *[1] * 5]])
    joint = covariance(points, points) + 4 * terms @ terms.T
    inverse = np.linalg.inv(joint[:70, :70] + 0.64 * np.eye(70))
    mean = joint[70:, :70] @ inverse @ data["z"]
    spread = joint[70:, 70:] - joint[70:, :70] @ inverse @ joint[:70, 70:]
    new = pd.DataFrame(targets, columns=coords).assign(w=1.0)
    found = fit.predict(new, noise=False, draws=1)
    np.testing.assert_allclose(found["mean"], mean, atol=0.01)
    np.testing.assert_allclose(found["sd"] ** 2, spread.diagonal(), atol=0.01)
    sd = inverse.diagonal() ** -0.5
    terms = norm.logpdf(inverse @ data["z"] * sd**2, 0, sd)
    np.testing.assert_allclose(fit.loo().pointwise, terms, atol=1e-6)
    maps = fit.simulate(new, 300).to_numpy()
    np.testing.assert_allclose(maps.mean(axis=0), mean, atol=0.2)
    np.testing.assert_allclose(maps.std(axis=0), spread.diagonal() ** 0.5, rtol=0.2)
    model = fit._model
    priors = model.predictor.priors(one_draw(fit))
    fields = np.asarray(jax.jit(model.engine.solver.prior_draw)(priors, jax.random.key(0)))
    assert len(np.unique(fields)) == 12


def one_draw(fit):
    return {name: values[0] for name, values in fit._draws.items()}


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_year_at_25_stations_is_fitted_exactly_in_any_order(is_shuffled):
    data = stations(365).sample(frac=1, random_state=0) if is_shuffled else stations(365)
    priors = FIELD | {"noise_sd": 2.0, "beta": 10.0}
    fit, told = fit_and_warnings("z ~ 1", data, field="exponential", priors=priors, draws=10)
    assert (fit.info["solver"], fit.info["method"], told) == ("exact", "metropolis", "")
    means = data.groupby(["x", "y"], as_index=False)["z"].mean()
    prior = covariance(means[["x", "y"]], means[["x", "y"]])
    weights = np.linalg.solve(prior + 4 / 365 * np.eye(25), prior)
    found = fit.predict(means, noise=False, draws=1)
    np.testing.assert_allclose(found["mean"], 10 + (means["z"] - 10) @ weights, atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(prior - prior @ weights), atol=1e-6)


def test_kriging_and_the_distribution_count_every_row_under_vecchia():
    sites, targets, rng = visits(2, rows=200)
    z, cross = rng.normal(size=200), covariance(targets, sites)
    matrix = covariance(sites, sites) + np.eye(200)
    system = np.block([[matrix, np.ones((200, 1))], [np.ones(200), 0]])
    ordinary = np.linalg.solve(system, np.vstack([cross.T, np.ones(5)]))[:200].T @ z
    for solver in ("exact", "vecchia"):
        found = sb.krige(KERNEL, sites, z, targets, 1.0, solver=solver)[0]
        np.testing.assert_allclose(found, ordinary, atol=0.01)
    process = sb.GaussianProcess(KERNEL, sites, noise_sd=1.0, solver="vecchia")
    assert float(process.log_prob(z)) == pytest.approx(multivariate_normal.logpdf(z, cov=matrix))
    simple = cross @ np.linalg.solve(matrix, z)
    np.testing.assert_allclose(process.predict(z, targets)[0], simple, atol=0.01)


def test_maximum_likelihood_is_that_of_all_the_rows():
    data = stations(6, noise_sd=0.5).sample(120, random_state=0)
    sites, z = data[["x", "y"]].to_numpy(), data["z"].to_numpy()
    found = sb.estimate(sites, z, "exponential", "ml")

    def cost(variance, scale, noise_sd):
        matrix = variance * np.exp(-cdist(sites, sites) / scale) + noise_sd**2 * np.eye(120)
        weights = np.linalg.solve(matrix, np.ones(120))
        return -multivariate_normal.logpdf(z - weights @ z / weights.sum(), cov=matrix)

    best = found.parameters[["variance", "scale", "noise_sd"]].to_numpy()
    assert found.objective == pytest.approx(cost(*best), abs=1e-6)
    for step in (*0.01 * np.eye(3), *-0.01 * np.eye(3)):
        assert cost(*best * (1 + step)) > found.objective


@pytest.mark.parametrize("method", ["ml", "composite"])
def test_a_point_estimate_leaves_out_rows_that_are_listed_twice(method):
    def noise_sd(data):
        return sb.estimate(data[["x", "y"]], data["z"], "exponential", method).noise_sd

    with pytest.warns(sb.SpartanWarning, match="Row 100, 101, 102 repeats"):
        assert noise_sd(again(survey())) == pytest.approx(noise_sd(survey()))


def test_two_rows_without_noise_at_one_site_have_no_density():
    algebra = choose_solver(KERNEL, np.array([[0.0, 0], [0, 0], [1, 1]]))
    log_det, gram = jax.jit(algebra.gram)(KERNEL, np.zeros(3), np.arange(3.0)[:, None])
    assert log_det == np.inf and np.isfinite(gram).all()


def test_counts_at_a_few_sites_have_the_density_of_dense_algebra():
    data = again(survey(20), 8).assign(ill=np.arange(28) % 5)
    for table in (data, data.head(20)):
        priors = FIELD | {"beta": 0.0}
        model = model_of(table, "ill ~ 1", family="poisson", field="exponential", priors=priors)
        density = ParameterDensity(model)
        _, stand_in, variance = density.observed
        matrix = covariance(table[["x", "y"]], table[["x", "y"]]) + np.diag(variance)
        expected = multivariate_normal.logpdf(stand_in, cov=matrix)
        assert -density.approximate(np.zeros(0))[0].potential == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_counts_have_one_field_value_a_site_and_agree_with_their_totals():
    rng, villages = np.random.default_rng(0), survey(20)
    children = villages.loc[rng.permutation(np.repeat(np.arange(20), 160))]
    children["ill"] = (rng.random(3200) < 1 / (1 + np.exp(-children["z"]))).astype(int)
    totals = children.groupby(["x", "y"], as_index=False)["ill"].sum().assign(n=160)
    options = {"family": "binomial", "field": "exponential", "priors": FIELD, "chains": 2}
    options |= {"warmup": 40, "draws": 150}
    fit, told = fit_and_warnings("ill ~ 1", children, **options)
    summed, _ = fit_and_warnings("ill ~ 1", totals, trials="n", **options)
    assert "repeat" not in told and len(np.unique(one_draw(fit)["field"])) == 20
    found, expected = (each.predict(totals) for each in (fit, summed))
    np.testing.assert_allclose(found["prevalence"], expected["prevalence"], atol=0.02)
    np.testing.assert_allclose(found["prevalence_sd"], expected["prevalence_sd"], rtol=0.4)
    # With 160 children a village, leaving one out changes its prevalence by little.
    chance = children.groupby(["x", "y"])["ill"].transform("mean")
    by_village = np.log(np.where(children["ill"], chance, 1 - chance)).sum()
    assert fit.loo().elpd == pytest.approx(by_village - 20, abs=8)


def test_rows_listed_twice_leave_the_noise_as_it_is_and_are_named(tmp_path):
    options = {"field": "exponential", "method": "laplace", "priors": FIELD, "draws": 100}
    fit, told = fit_and_warnings("z ~ 1", again(survey()), **options)
    assert fit.summary().loc["noise_sd", "median"] == pytest.approx(0.7, abs=0.12)
    assert "Row 100, 101, 102 repeats row 0, 1, 2" in told
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert loaded.warnings == fit.warnings
    np.testing.assert_array_equal(loaded.predict(draws=5)["sd"], fit.predict(draws=5)["sd"])


def on_areas(square_graph):
    return survey().assign(area=np.arange(100)), {"graph": square_graph(10), "id": "area"}


def on_cells(_):
    cells = np.arange(100.0)
    return survey().assign(x=cells // 10, y=cells % 10), {"field": "bg-lattice"}


def on_points(_):
    return survey(), {"field": "exponential"}


def at_stations(_):
    return stations(4), {"field": "exponential"}


@pytest.mark.parametrize("kind", [on_areas, on_cells, on_points, at_stations])
def test_the_likelihood_of_duplicates_is_that_of_the_table_without_them(kind, square_graph):
    data, options = kind(square_graph)
    values = {"sd": 1.0, "variance": 1.0, "scale": 30.0, "tau": 1.0, "rho": 0.5}
    values |= {"alpha0": 1.0, "alpha1": 1.0, "alpha2": 1.0}

    def contrast(table):
        model = model_of(table, "z ~ 0", **options)
        found = jax.jit(lambda sd: model.engine.log_likelihood(values | {"noise_sd": sd}, z))
        z = model.design.response
        return float(found(0.7) - found(0.01)), " ".join(model.notices)

    expected, told = contrast(data)
    assert told == ""
    for rows in (3, 100):
        found, told = contrast(again(data, rows))
        assert "Row 100, 101, 102" in told
        assert found == pytest.approx(expected, rel=1e-6)


def test_ties_that_another_column_tells_apart_do_not_turn_the_noise_off():
    data = again(survey()).assign(day=np.arange(103))
    options = {"field": "exponential", "method": "laplace", "priors": FIELD, "draws": 100}
    fit, told = fit_and_warnings("z ~ 1", data, **options)
    assert fit.summary().loc["noise_sd", "median"] == pytest.approx(0.7, abs=0.12)
    assert told == ""


def test_a_rounded_reading_that_is_listed_twice_for_one_day_is_named():
    data = stations(40).round({"z": 1}).assign(notes=[[]] * 1000)
    assert "Row 1000, 1001, 1002" in " ".join(model_of(again(data, 5)).notices)


HONEST = {
    "whole numbers": np.round,
    "two decimals": lambda z: z.round(2),
    "four decimals": lambda z: z.round(4),
    "other units": lambda z: (z.round(1) - 32) / 1.8,
    "coarser than the noise": lambda z: 8 * np.round(z / 8),
    "binary": lambda z: 1.0 * (z > 10),
    "a detection limit": lambda z: np.maximum(z, 9.0),
    "a rare detection limit": lambda z: np.maximum(z, z.quantile(0.04)),
    "two limits": lambda z: np.where(z < 8, 4.0, np.where(z < 9, 8.0, z)),
    "one station rounds": lambda z: z.where(z.index % 25 > 0, z.round(1)),
    "means of a few": lambda z: ((z * (22 + z.index % 3)).round() / (22 + z.index % 3)).round(3),
    "skewed": lambda z: np.exp(z - 10).round(1),
}


@pytest.mark.parametrize("days", [2, 5, 365])
@pytest.mark.parametrize("reading", HONEST)
def test_honest_ties_count_in_full_and_are_not_warned_of(reading, days):
    data = stations(days)
    model = model_of(data.assign(z=HONEST[reading](data["z"])).drop(columns="day"))
    assert model.notices == [] and len(model.design.rows) == len(data)
    assert (model.engine._ties.listings == 1).all()


def test_public_data_with_repeated_sites_give_no_warning(shared_data):
    pm10 = pd.read_csv(shared_data / "germany_pm10.csv")
    for table in (pm10, pm10[["x", "y", "pm10"]]):
        model = model_of(table.dropna(), "pm10 ~ 1")
        assert model.notices == [] and model.declared.facts["solver"] == "exact"
    gambia = model_of(pd.read_csv(shared_data / "gambia.csv"), "pos ~ age", family="binomial")
    assert gambia.notices == [] and gambia.engine.solver.white_size == 65
