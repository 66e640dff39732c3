"""What every term must do. A new term adds a line to CASES, with its covariance written out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.special import k1

import spartan_bayes as sb
from spartan_bayes._numerics import quick_jit
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.model.draws import flat_draws, one_draw
from spartan_bayes.model.parts import whole
from spartan_bayes.model.terms.fields import FIELD_KINDS
from spartan_bayes.model.terms.table import TERM_KINDS

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")

COUNT, DRAWS = 105, 300
FITTED, NEW = slice(COUNT), slice(COUNT, None)
BETA_MEAN, BETA_SD, NOISE_SD = 0.3, 0.8, 0.4
SHAPE, STEPS = (5, 4), (2.0, 1.5)
# Two components and the island 13. Area 3 has no data.
EDGES = np.array(
    [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0], [1, 4], [4, 5], [5, 6], [6, 7], [7, 2], [7, 8]]
)
EDGES = np.vstack([EDGES, [[9, 10], [10, 11], [11, 12]]])
AREAS = 14
RUNGS = [0.5, 1.5, 5.0]


def make_rows():
    """The fitted rows, and then 10 targets: fitted places and levels among new ones."""
    rng, size = np.random.default_rng(0), COUNT + 10
    site, cell = np.arange(size) % 21, rng.permutation(size) % 20
    table = pd.DataFrame(rng.uniform(0, 10, (size, 2)), columns=["x", "y"]).assign(
        east=rng.uniform(0, 10, 21)[site],
        north=rng.uniform(0, 10, 21)[site],
        i=cell // SHAPE[1] * STEPS[0],
        j=cell % SHAPE[1] * STEPS[1],
        area=rng.choice(np.delete(np.arange(AREAS), 3), size),
        w=rng.normal(0.3, 1.0, size),
        u=rng.normal(size=size),
        day=rng.uniform(2, 16, size),
        few=rng.choice(list("abcde"), size),
        inner=rng.integers(0, 3, size),
        many=np.r_[rng.permutation(COUNT) % 70, [4, 4, 9, 200, 200, 201, 30, 202, 0, 69]],
        z=rng.normal(1.0, 1.0, size),
        cases=rng.poisson(4.0, size),
    )
    table.loc[COUNT + 1, ["x", "y"]] = table.loc[7, ["x", "y"]]
    table.loc[COUNT + 5 :, "east"] += 0.7
    table.loc[COUNT + 2 : COUNT + 4, ["area", "few", "day"]] = [
        [3, "new", -1.0],
        [13, "new", 19.0],
        [3, "other", 3.0],
    ]
    table.loc[COUNT + 6 : COUNT + 7, ["few", "inner"]] = ["a", 7]
    return table


ROWS = make_rows()
DATA, TARGETS = ROWS[FITTED], ROWS[NEW].drop(columns=["z", "cases"])
MATRIX = np.column_stack([np.ones(len(ROWS)), ROWS["w"]])


def distances(*columns):
    return cdist(ROWS[list(columns)], ROWS[list(columns)])


def exponential(sd, length, columns=("x", "y")):
    return sd**2 * np.exp(-distances(*columns) / length)


def whittle(sd, length):
    scaled = np.maximum(distances("x", "y") / length, 1e-12)
    return sd**2 * scaled * k1(scaled)


def ladder(sds):
    scaled = distances("x", "y") / np.reshape(RUNGS, (-1, 1, 1))
    return np.tensordot(np.square(sds), (1 + scaled) * np.exp(-scaled), 1)


def laplacian(edges, size):
    adjacency = np.zeros((size, size))
    adjacency[tuple(edges.T)] = 1
    adjacency += adjacency.T
    return np.diag(adjacency.sum(axis=1)) - adjacency


def at_areas(covariance):
    return covariance[np.ix_(ROWS["area"], ROWS["area"])]


def leroux(tau, rho):
    precision = tau * (rho * laplacian(EDGES, AREAS) + (1 - rho) * np.eye(AREAS))
    return at_areas(np.linalg.inv(precision))


def besag(tau):
    return at_areas(np.linalg.pinv(laplacian(EDGES, AREAS), 1e-10) / tau)


def bym2(tau, rho):
    structure = laplacian(EDGES, AREAS)
    scaled, labels = np.linalg.pinv(structure, 1e-10), connected_components(structure != 0)[1]
    scaled[13, 13] = 1
    for label in set(labels):
        block = np.ix_(labels == label, labels == label)
        scaled[block] /= stats.gmean(scaled[block].diagonal())
    return at_areas((rho * scaled + (1 - rho) * np.eye(AREAS)) / tau)


def on_lattice(*coefficients):
    """The precision is the cell's volume times this polynomial in the Laplacian."""
    lines = [
        laplacian(np.c_[: n - 1, 1:n], n) / step**2 for n, step in zip(SHAPE, STEPS, strict=True)
    ]
    both = np.kron(lines[0], np.eye(SHAPE[1])) + np.kron(np.eye(SHAPE[0]), lines[1])
    precision = sum(c * np.linalg.matrix_power(both, k) for k, c in enumerate(coefficients))
    cells = np.rint(ROWS["i"] / STEPS[0] * SHAPE[1] + ROWS["j"] / STEPS[1]).astype(int)
    return np.linalg.inv(np.prod(STEPS) * precision)[np.ix_(cells, cells)]


def spartan_lattice(eta0, eta1, xi):
    return eta0 * xi**2 * on_lattice(1, eta1 * xi**2, xi**4)


def same(*columns):
    return np.all([np.equal.outer(*[ROWS[name].to_numpy()] * 2) for name in columns], axis=0)


def lines(column, sd, slope_sd, correlation=0.0):
    between = correlation * sd * slope_sd
    return same(column) * (MATRIX @ [[sd**2, between], [between, slope_sd**2]] @ MATRIX.T)


def times(column):
    return np.outer(ROWS[column], ROWS[column])


def spline(sd, knots, period=None):
    """The inverse of the penalty on curvature, less what the unpenalised part can give."""
    x, values = ROWS["day"].to_numpy(), np.eye(knots - bool(period))
    if period:
        at = x[FITTED].min() + np.linspace(0, period, knots)
        curves = CubicSpline(at, np.vstack([values, values[0]]), bc_type="periodic")
        basis, free = curves(x), MATRIX[:, :1]
    else:
        at = np.quantile(x[FITTED], np.linspace(0, 1, knots))
        curves, inside = CubicSpline(at, values, bc_type="natural"), np.clip(x, at[0], at[-1])
        basis = curves(inside) + (x - inside)[:, None] * curves(inside, 1)
        free = np.column_stack([MATRIX[:, 0], x])
    halves = np.diff(at) / 2
    bends = [curves(at[:-1] + halves * (1 + side / np.sqrt(3)), 2) for side in (-1, 1)]
    penalty = sum(bend.T * halves @ bend for bend in bends)
    basis = basis - free @ np.linalg.lstsq(free[FITTED], basis[FITTED])[0]
    covariance = basis @ np.linalg.pinv(penalty, 1e-10) @ basis.T
    return sd**2 * covariance / covariance.diagonal()[FITTED].mean()


class Case(NamedTuple):
    """A model `z ~ w + term`, whose covariance takes the parameters in their order here."""

    term: str
    parameters: dict[str, tuple[float, float]]  # two values of each
    covariance: Callable[..., np.ndarray]
    options: dict = {"field": "none"}  # noqa: RUF012
    is_trend: bool = False

    def values(self, which):
        return {name: pair[which] for name, pair in self.parameters.items()}


def on_points(field, coords=("x", "y")):
    return {"field": field, "coords": list(coords)}


def on_graph(field):
    return {"field": field, "id": "area", "graph": sb.Graph.from_edges(EDGES, ids=range(AREAS))}


SD, OTHER_SD, LENGTH, TAU, RHO = (0.7, 1.6), (0.5, 0.2), (3.0, 1.2), (1.5, 0.4), (0.8, 0.3)
REPEATED = ("east", "north")
CASES = {
    "coefficients": Case("1", {}, lambda: 0 * times("w")),
    "points": Case("1", {"sd": SD, "scale": LENGTH}, exponential, on_points("exponential")),
    "sum of fields": Case(
        "1",
        {"sd_1": SD, "scale_1": LENGTH, "sd_2": OTHER_SD, "scale_2": (1.0, 2.0)},
        lambda a, b, c, d: exponential(a, b) + whittle(c, d),
        on_points(["exponential", "matern"]),
    ),
    "multiscale": Case(
        "1",
        {"length": (RUNGS, RUNGS), "scale_sd": ([0.3, 0.6, 0.4], [0.9, 0.2, 1.1])},
        lambda _, sds: ladder(sds),
        on_points("multiscale"),
    ),
    "leroux": Case("1", {"tau": TAU, "rho": RHO}, leroux, on_graph("leroux")),
    "besag": Case("1", {"tau": TAU}, besag, on_graph("besag")),
    "bym2": Case("1", {"tau": TAU, "rho": RHO}, bym2, on_graph("bym2")),
    "bg-lattice": Case(
        "1", {"alpha0": (0.2, 0.6), "alpha1": TAU}, on_lattice, on_points("bg-lattice", "ij")
    ),
    "spartan-lattice": Case(
        "1",
        {"eta0": (4.0, 9.0), "eta1": (-1.0, 3.0), "xi": LENGTH},
        spartan_lattice,
        on_points("spartan-lattice", "ij"),
    ),
    "few groups": Case("(1 | few)", {"sd_few": SD}, lambda sd: sd**2 * same("few")),
    "many groups": Case("(1 | many)", {"sd_many": SD}, lambda sd: sd**2 * same("many")),
    "few correlated slopes": Case(
        "(1 + w | few)",
        {"sd_few": SD, "sd_few_w": OTHER_SD, "correlation_few_w": (0.7, -0.4)},
        functools.partial(lines, "few"),
    ),
    "many correlated slopes": Case(
        "(1 + w | many)",
        {"sd_many": SD, "sd_many_w": OTHER_SD, "correlation_many_w": (-0.7, 0.4)},
        functools.partial(lines, "many"),
    ),
    "uncorrelated slopes": Case(
        "(1 + w || few)", {"sd_few": SD, "sd_few_w": OTHER_SD}, functools.partial(lines, "few")
    ),
    "nested": Case(
        "(1 | few/inner)",
        {"sd_few": SD, "sd_few_inner": OTHER_SD},
        lambda a, b: a**2 * same("few") + b**2 * same("few", "inner"),
    ),
    "crossed": Case(
        "(1 | few) + (1 | many)",
        {"sd_few": SD, "sd_many": OTHER_SD},
        lambda a, b: a**2 * same("few") + b**2 * same("many"),
    ),
    "many groups beside a field": Case(
        "(1 | many)",
        {"sd": SD, "scale": LENGTH, "sd_many": OTHER_SD},
        lambda a, b, c: exponential(a, b, REPEATED) + c**2 * same("many"),
        on_points("exponential", REPEATED),
    ),
    "smooth": Case("day + s(day, k=7)", {"sd_s_day": SD}, lambda sd: spline(sd, 7), is_trend=True),
    "cyclic smooth": Case(
        "s(day, k=7, period=9)", {"sd_s_day": SD}, lambda sd: spline(sd, 7, 9), is_trend=True
    ),
    "vary on points": Case(
        "vary(w)",
        {"sd": SD, "scale": LENGTH, "sd_vary_w": OTHER_SD, "scale_vary_w": (5.0, 2.0)},
        lambda a, b, c, d: exponential(a, b) + times("w") * exponential(c, d),
        on_points("exponential"),
    ),
    "vary on repeated sites": Case(
        "vary(w, field='exponential')",
        {"sd_vary_w": SD, "scale_vary_w": LENGTH},
        lambda a, b: times("w") * exponential(a, b, REPEATED),
        on_points("none", REPEATED),
    ),
    "vary on a graph": Case(
        "vary(w, field='bym2')",
        {"tau": TAU, "tau_vary_w": (3.0, 1.0), "rho_vary_w": RHO},
        lambda a, b, c: besag(a) + times("w") * bym2(b, c),
        on_graph("besag"),
    ),
    "vary on a lattice": Case(
        "vary(w, field='bg-lattice')",
        {"alpha0_vary_w": (0.2, 0.6), "alpha1_vary_w": TAU},
        lambda a, b: times("w") * on_lattice(a, b),
        on_points("none", "ij"),
    ),
}


class Dense:
    """The model's Gaussian over all of ROWS, conditioned by the textbook formulas."""

    def __init__(self, case, observed, noise_var, which=0):
        matrix = np.c_[MATRIX, ROWS["day"]] if case.term.startswith("day") else MATRIX
        own = case.covariance(*case.values(which).values())
        self.prior_mean = BETA_MEAN * matrix.sum(axis=1) + 0.5 * ROWS["u"].to_numpy()
        self.trend = BETA_SD**2 * matrix @ matrix.T + own * case.is_trend
        self.rest = own * (not case.is_trend)
        self.noise = np.diag(np.broadcast_to(noise_var, COUNT))
        self.total = (self.trend + self.rest)[FITTED, FITTED] + self.noise
        self.gap = np.asarray(observed) - self.prior_mean[FITTED]

    @property
    def log_likelihood(self):
        return stats.multivariate_normal(cov=self.total).logpdf(self.gap)

    def posterior(self, rows, trend_only=False):
        prior = self.trend if trend_only else self.trend + self.rest
        weights = np.linalg.solve(self.total, prior[FITTED, rows]).T
        mean = self.prior_mean[rows] + weights @ self.gap
        return mean, prior[rows, rows] - weights @ prior[FITTED, rows]

    def leave_one_out(self):
        """Each row less its prediction from the others, and the variance of that."""
        precision = np.linalg.inv(self.total)
        return precision @ self.gap / precision.diagonal(), 1 / precision.diagonal()


def arguments(case, response, priors):
    formula = f"{response} ~ w + {case.term} + offset(0.5 * u)"
    priors = {"beta": dist.Normal(BETA_MEAN, BETA_SD), **priors}
    return {"formula": formula, "data": DATA, "priors": priors, **case.options}


def model_of(case, priors, response="z", **options):
    return build_model(as_inputs(**arguments(case, response, priors), **options))


def assert_drawn_from(draws, mean, covariance):
    """Each moment within its Monte Carlo error, and the squared distances as a whole."""
    gaps, count = np.asarray(draws) - mean, len(draws)
    variances = covariance.diagonal() + 1e-7  # the jitter of a field at points
    assert np.all(np.abs(gaps.mean(axis=0)) <= 4.5 * np.sqrt(variances / count))
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert np.all(np.abs(gaps.T @ gaps / count - covariance) <= 5.5 * errors)
    sizes, axes = np.linalg.eigh(covariance)
    is_free = sizes > 1e-7
    np.testing.assert_allclose(gaps @ axes[:, ~is_free], 0, atol=2e-3)
    squares = (gaps @ axes[:, is_free]) ** 2 / sizes[is_free]
    assert abs(squares.sum() - squares.size) <= 4.5 * np.sqrt(2 * squares.size)


QUICK = [
    "coefficients",
    "points",
    "multiscale",
    "leroux",
    "bg-lattice",
    "few groups",
    "many correlated slopes",
    "nested",
    "smooth",
    "cyclic smooth",
    "vary on points",
]


@pytest.fixture(
    scope="module",
    params=[
        name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES
    ],
)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def fit(case):
    given = arguments(case, "z", case.values(0) | {"noise_sd": NOISE_SD})
    return sb.fit(**given, chains=1, draws=DRAWS, seed=0, progress=False)


@pytest.fixture(scope="module")
def terms(fit):
    return fit._model.predictor.terms


@pytest.fixture(scope="module")
def dense(case):
    return Dense(case, DATA["z"], NOISE_SD**2)


def test_every_kind_of_term_has_a_case():
    kinds = {kind.build.__self__ for kind in (*TERM_KINDS.values(), *FIELD_KINDS.values())}
    built = {type(term) for each in CASES.values() for term in model_of(each, {}).predictor.terms}
    assert kinds <= built


def test_it_is_immutable(terms):
    for term in terms:
        for part in (term, term.declared, term.component):
            for field in dataclasses.fields(part):
                with pytest.raises(dataclasses.FrozenInstanceError):
                    setattr(part, field.name, None)


def test_it_samples_what_it_declares(case):
    for term in model_of(case, {}).predictor.terms:
        sites = {}

        def sample(key, term=term, sites=sites):
            with handlers.trace() as trace:
                values = handlers.seed(term.sample, key)()
            sites.update(dict.fromkeys(trace))
            return values

        shapes, priors = jax.eval_shape(sample, jax.random.key(0)), term.declared.priors
        assert set(priors.free) <= set(shapes) <= set(term.declared.shown)
        vectors = [name for name, each in shapes.items() if each.shape]
        assert len(sites) == len(priors.free) + len(vectors)
        for name in vectors:
            labels = [term.declared.coords[dim] for dim in term.declared.dims[name]]
            assert name in priors.described and shapes[name].shape == tuple(map(len, labels))


def test_the_posterior_holds_the_fixed_values(case, fit):
    for name, value in case.values(0).items():
        found = fit._posterior[name].astype(float)
        np.testing.assert_allclose(found, np.broadcast_to(value, found.shape))


def test_a_loading_depends_on_its_row_alone(terms):
    order = np.random.default_rng(1).permutation(COUNT)
    for term in terms:
        for rows in (np.arange(COUNT), order, order[:1]):
            loading = term.loading(DATA.iloc[rows])
            np.testing.assert_allclose(loading.where, term.fitted.where[rows])
            np.testing.assert_allclose(loading.weights, term.fitted.weights[rows], atol=1e-12)
        among_new = term.loading(ROWS[::-1])
        np.testing.assert_allclose(among_new.where[::-1][FITTED], term.fitted.where)
        np.testing.assert_allclose(
            among_new.weights[::-1][NEW], term.loading(TARGETS).weights, atol=1e-12
        )


def test_the_marginal_likelihood_has_all_its_constants(case, fit, dense):
    assert fit._stats["lp"][0, 0] == pytest.approx(dense.log_likelihood, abs=1e-4)
    # The same model at other values, so that none can be baked in.
    other = model_of(case, case.values(1) | {"noise_sd": 0.9}).engine
    engine, expected = fit._model.engine, Dense(case, DATA["z"], 0.9**2, 1).log_likelihood
    found = quick_jit(lambda y: engine.log_likelihood(other.parameters(), y))(DATA["z"].to_numpy())
    assert float(found) == pytest.approx(expected, abs=1e-4)


def test_leave_one_out(fit, dense):
    error, variance = dense.leave_one_out()
    found = fit._model.engine.pointwise(one_draw(flat_draws(fit._posterior), 0))
    np.testing.assert_allclose(found, stats.norm(0, np.sqrt(variance)).logpdf(error), atol=1e-4)


def test_predictions(fit, dense):
    mean, covariance = dense.posterior(slice(None))
    found = fit.predict(ROWS, noise=False, draws=1)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-5)
    np.testing.assert_allclose(found["sd"], np.sqrt(covariance.diagonal()), atol=1e-5)
    alone = fit.predict(TARGETS[3:4], draws=1)
    np.testing.assert_allclose(alone["mean"], mean[NEW][3], atol=1e-5)
    np.testing.assert_allclose(alone["sd"], np.hypot(found["sd"][NEW][3], NOISE_SD))


def test_joint_draws(fit, dense):
    assert_drawn_from(fit.simulate(TARGETS, DRAWS), *dense.posterior(NEW))


def test_replicates_keep_the_trend_and_draw_the_rest_anew(fit, dense):
    mean, covariance = dense.posterior(FITTED, trend_only=True)
    covariance = covariance + dense.rest[FITTED, FITTED] + dense.noise
    assert_drawn_from(fit.replicate(DRAWS), mean, covariance)


def test_recorded_effects_give_the_fitted_values(fit, terms, dense):
    draws = flat_draws(fit._posterior)
    if all(term.effect_name in draws for term in terms):
        etas = [eta_from_effects(terms, one_draw(draws, index)) for index in range(DRAWS)]
        assert_drawn_from(etas, *dense.posterior(FITTED))
    else:  # Gaussian fits keep no field
        assert_drawn_from(draws["beta"] @ MATRIX[:2].T, *without_offset(dense))


def without_offset(dense):
    mean, covariance = dense.posterior(slice(2), trend_only=True)
    return mean - 0.5 * ROWS["u"].to_numpy()[:2], covariance


def eta_from_effects(terms, draw):
    parts = [t.component.contribution(t.effects(draw[t.effect_name]), t.fitted) for t in terms]
    return sum(parts) + 0.5 * DATA["u"].to_numpy()


def test_counts_get_the_posterior_under_their_stand_ins(case):
    """The effects are affine in the white noise, so one draw for each axis gives their law."""
    model = model_of(case, case.values(0), "cases", family="poisson")
    engine, terms, y = model.engine, model.predictor.terms, DATA["cases"].to_numpy(float)
    stand_ins = model.likelihood.first_stand_ins(y)
    dense = Dense(case, stand_ins.value, stand_ins.variance)

    def run(whites):
        values = engine.hyperparameters()
        approximation = engine.approximate(values, stand_ins)
        each = jax.lax.map(lambda w: (values, *engine.correct(approximation, w, stand_ins)), whites)
        return approximation.log_likelihood, *each

    whites = np.vstack([np.zeros(engine.white_size), np.eye(engine.white_size)])
    log_likelihood, values, corrections, (eta, effects) = jax.device_get(quick_jit(run)(whites))
    assert log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-3)
    mean, covariance = dense.posterior(slice(None))
    np.testing.assert_allclose(eta[0], mean[FITTED], atol=1e-4)
    gaps = eta[1:] - eta[0]
    np.testing.assert_allclose(gaps.T @ gaps, covariance[FITTED, FITTED], atol=1e-4)
    stand_in = stats.norm(eta, np.sqrt(stand_ins.variance)).logpdf(stand_ins.value)
    ratio = np.sum(stats.poisson(np.exp(eta)).logpmf(y) - stand_in, axis=1)
    np.testing.assert_allclose(corrections - corrections[0], ratio - ratio[0], atol=1e-8)

    draws = values | effects
    last = one_draw(draws, -1)
    np.testing.assert_allclose(eta_from_effects(terms, last), eta[-1], atol=1e-8)
    for term in terms:
        recorded = last[term.effect_name]
        np.testing.assert_allclose(term.record(term.effects(recorded)), recorded, atol=1e-10)
        dims = term.declared.dims[term.effect_name]
        assert recorded.shape == tuple(len(term.declared.coords[dim]) for dim in dims)

    targets = whole(model.predictor).at(terms, ROWS, np.arange(len(ROWS)))
    ((_, means, variances),) = engine.predictive(targets, draws)
    np.testing.assert_allclose(means[:, FITTED], eta, atol=1e-4)
    np.testing.assert_allclose(means[0], mean, atol=1e-4)
    total = np.sum((means[1:] - means[0]) ** 2, axis=0) + variances[0]
    np.testing.assert_allclose(total, covariance.diagonal(), atol=1e-4)

    sampler, rng = engine.surface_sampler(targets.take(NEW)), np.random.default_rng(2)
    gaps = means[1:, NEW] - means[0, NEW]
    given_effects = covariance[NEW, NEW] - gaps.T @ gaps
    assert_drawn_from([sampler(last, rng) for _ in range(100)], means[-1, NEW], given_effects)


@pytest.mark.parametrize("kind", ["default", "fixed", "absent", "flat in the level"])
def test_other_priors_of_the_coefficients_beside_groups(kind):
    case, formula = CASES["crossed"], "z ~ w + (1 | few) + (1 | many) + offset(0.5 * u)"
    dense, options = Dense(case, DATA["z"], NOISE_SD**2), {"field": "none"}
    priors, mean = case.values(0) | {"noise_sd": NOISE_SD}, 0.5 * ROWS["u"].to_numpy()
    working, prior = (DATA["z"] - mean[FITTED]).to_numpy(), dense.rest
    if kind == "fixed":
        priors["beta"], mean = [0.8, -0.2], mean + MATRIX @ [0.8, -0.2]
    elif kind == "absent":
        formula = formula.replace("w +", "0 +", 1)
    else:
        hat = MATRIX @ np.linalg.inv(MATRIX[FITTED].T @ MATRIX[FITTED]) @ MATRIX.T
        mean, prior = mean + working.mean(), prior + 25 * working.var() * COUNT * hat
    if kind == "flat in the level":
        options, priors = on_points("power"), priors | {"slope": 0.2, "alpha": 1.0}
        prior = prior + 1e7 - 0.2 * distances("x", "y")
    fit = sb.fit(formula, DATA, priors=priors, chains=1, draws=4, seed=0, progress=False, **options)
    total = prior[FITTED, FITTED] + dense.noise
    weights = np.linalg.solve(total, prior[FITTED, NEW]).T
    found = fit.predict(TARGETS, noise=False, draws=1)
    expected = mean[NEW] + weights @ (DATA["z"] - mean[FITTED])
    np.testing.assert_allclose(found["mean"], expected, atol=1e-4)
    variance = np.diagonal(prior[NEW, NEW] - weights @ prior[FITTED, NEW])
    np.testing.assert_allclose(found["sd"] ** 2, variance, atol=1e-4)
    if kind != "flat in the level":
        expected = stats.multivariate_normal(mean[FITTED], total).logpdf(DATA["z"])
        np.testing.assert_allclose(fit._stats["lp"], expected, atol=1e-4)


def test_a_varying_coefficient_is_the_fixed_one_plus_its_field():
    case = CASES["vary on points"]
    dense, values = Dense(case, DATA["z"], NOISE_SD**2), case.values(0)
    given = arguments(case, "z", values | {"noise_sd": NOISE_SD})
    fit = sb.fit(**given, chains=1, draws=4, seed=0, progress=False)
    found = fit.predict(TARGETS[["x", "y"]], part="coefficient(w)", draws=1)
    prior = BETA_SD**2 + exponential(values["sd_vary_w"], values["scale_vary_w"])
    with_data = prior[NEW, FITTED] * DATA["w"].to_numpy()
    weights = np.linalg.solve(dense.total, with_data.T).T
    np.testing.assert_allclose(found["mean"], BETA_MEAN + weights @ dense.gap, atol=1e-5)
    variance = np.diagonal(prior[NEW, NEW] - weights @ with_data.T)
    np.testing.assert_allclose(found["sd"] ** 2, variance, atol=1e-5)
