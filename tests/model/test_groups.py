"""Group terms against dense matrices, and their levels across types."""

import datetime

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

from tests.model.term_setup import SPREAD, build_term, build_terms

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({name: RNG.normal(size=48) for name in "zwv"}).assign(
    g=RNG.permutation(np.arange(48) % 4 * 10),
    h=RNG.choice(["b", "a", "c"], 48),
    row=np.arange(48),
    one="all",
)


def dense(term, loading):
    """Z, with the effects of each level side by side."""
    indicators = np.eye(term.component.count)[loading.where]
    return (indicators[:, :, None] * loading.weights[:, None, :]).reshape(len(indicators), -1)


def covariance(term, values):
    matrix, prior = dense(term, term.fitted), term.prior(values)
    np.testing.assert_allclose(prior.log_det, np.linalg.slogdet(prior.precision)[1])
    assert isinstance(prior.precision, np.ndarray) and not prior.mean.any()
    return matrix @ np.kron(np.eye(term.component.count), np.linalg.inv(prior.precision)) @ matrix.T


def same(*names):
    return np.all(
        [DATA[name].to_numpy()[:, None] == DATA[name].to_numpy() for name in names], axis=0
    )


def test_rows_of_one_group_covary_as_in_a_mixed_model():
    w = DATA["w"].to_numpy()
    values = {"sd_g": 2.0, "sd_g_w": 0.5, "correlation_g_w": -0.6, "sd_g_h": 3.0}
    independent = same("g") * (4 + 0.25 * np.outer(w, w))
    for right, expected in {
        "(1 | g)": 4 * same("g"),
        "(1 | g:h)": 9 * same("g", "h"),
        "(1 | g/h)": 4 * same("g") + 9 * same("g", "h"),
        "(1 + w || g)": independent,
        "(1 | g) + (0 + w | g)": independent,
        "(w | g)": independent - 0.6 * same("g") * np.add.outer(w, w),
    }.items():
        found = sum(covariance(term, values) for term in build_terms(f"z ~ {right}", DATA))
        np.testing.assert_allclose(found, expected, atol=1e-8, err_msg=right)


def test_wider_terms_have_partial_correlations():
    term = build_term("z ~ (1 + w + h | g)", DATA)
    assert term.sd_names == ("sd_g", "sd_g_w", "sd_g_h_b", "sd_g_h_c")
    sds, partials = [1.0, 2.0, 0.3, 4.0], [0.5, -0.3, 0.7, 0.2, -0.8, 0.4]
    prior = term.prior(dict(zip(term.declared.shown, sds + partials, strict=True)))
    matrix, endings = np.linalg.inv(prior.precision), ["", "_w", "_h_b", "_h_c"]
    np.testing.assert_allclose(np.sqrt(matrix.diagonal()), sds)
    np.testing.assert_allclose(prior.log_det, -np.linalg.slogdet(matrix)[1])
    for name, partial, i, j in zip(
        term.correlation_names, partials, *np.tril_indices(4, -1), strict=True
    ):
        assert name == f"correlation_g{endings[j]}{endings[i]}"
        kept = [*range(j + 1), i]
        given = np.linalg.inv(matrix[np.ix_(kept, kept)])[-2:, -2:]
        assert -given[0, 1] / np.sqrt(given[0, 0] * given[1, 1]) == pytest.approx(partial)


@pytest.mark.parametrize("values", [(0.0, 0.0, 0.0), (1.0, 0.0, 1.0), (0.5, 2.0, -1.0)])
def test_the_prior_is_finite_and_differentiable_at_its_edges(values):
    term = build_term("z ~ (w | g)", DATA)

    def total(vector):
        prior = term.prior(dict(zip(term.declared.shown, vector, strict=True)))
        return (
            jax.numpy.log(jax.numpy.linalg.cholesky(prior.precision).diagonal()).sum()
            + prior.log_det
        )

    value, gradient = jax.jit(jax.value_and_grad(total))(np.array(values))
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(value, total(np.array(values)), rtol=1e-4)


def test_default_priors_follow_the_units_and_can_be_replaced():
    term = build_term("z ~ (w + h || g)", DATA.assign(w=1000 * DATA["w"]))
    size = 1000 * np.sqrt(np.mean(DATA["w"] ** 2))
    scales = [term.declared.priors[name].value.scale for name in term.sd_names]
    np.testing.assert_allclose(scales, 2 * SPREAD / np.array([1, size, 1, 1]))
    assert term.jitter(
        dict(zip(term.sd_names, [2, 1 / size, 0, 0], strict=True))
    ) / 5e-10 == pytest.approx(1)
    given = {"correlation_g_w": 0.0, "sd_g": dist.Uniform(7.0, 8.0)}
    values = numpyro.handlers.seed(build_term("z ~ (w | g)", DATA, given=given).sample, 0)()
    assert values["correlation_g_w"] == 0 and 7 < values["sd_g"] < 8 and values["sd_g_w"] > 0


@pytest.mark.parametrize(
    "right",
    [
        "(1 | g) + (0 + w | g) + (0 + v | g)",
        "(1 + w | g) + (1 | g:w) + (1 | g_w)",
        "(1 | s_v) + s(v)",
        "(1 | `g w`) + (1 | g_w) + (w | term) + (1 | chain)",
        "(`w+` + `w-` | g)",
    ],
)
def test_names_are_words_and_never_collide(right):
    copies = dict.fromkeys(["g_w", "g w", "s_v", "term", "chain"], DATA["h"])
    table = DATA.assign(w=DATA["w"].round(), **copies, **{"w+": DATA["w"], "w-": DATA["v"]})
    names = ["chain", "draw", "term", "node", "axis", "observation"]
    for term in build_terms(f"z ~ {right}", table):
        names += [term.effect_name, *term.declared.shown, *term.declared.coords]
    assert len(set(names)) == len(names) and all(name.isidentifier() for name in names)


DAYS = pd.date_range("2021-03-01", periods=3)
LEVELS = {
    "whole": ([1, 2, 30], [[1.0, 2.0, 30.0], ["1", "2.0", " 30"], [1, "2", 30.0]]),
    "text": (["1", "2", "30"], [[1, 2, 30], [1.0, 2.0, 30.0]]),
    "padded": (["007", "010", "020"], [[7, 10, 20]]),
    "mixed": ([1, 2.0, "x"], [["1", "2", "x"]]),
    "long": ([2**60, 2**60 + 1, 2**60 + 2], [[str(2**60 + step) for step in range(3)]]),
    "fractions": ([0.1, 0.2, 0.7], [np.float32([0.1, 0.2, 0.7]), ["0.10", "0.2", ".7"]]),
    "truth": ([False, True], [[0.0, 1.0], ["FALSE", "True"]]),
    "dates": (DAYS, [DAYS.astype(str), DAYS.date, DAYS.as_unit("s"), DAYS.tz_localize("UTC")]),
    "dates as text": ([datetime.date(2021, 3, day) for day in (1, 2, 3)], [DAYS]),
    "intervals": (pd.interval_range(0, 3), []),
}


@pytest.mark.parametrize(("fitted", "others"), LEVELS.values(), ids=LEVELS)
def test_levels_match_across_types_and_survive_netcdf(fitted, others, tmp_path):
    count = len(fitted)
    column = pd.Series(fitted).iloc[np.arange(48)[::-1] % count].reset_index(drop=True)
    for given in (column, column.astype("category")):
        term = build_term("z ~ (1 | g)", DATA.assign(g=given))
        np.testing.assert_array_equal(term.fitted.where, np.arange(48)[::-1] % count)
        for other in (fitted, *others):
            for target in (pd.Series(other), pd.Series(other).astype("category")):
                assert term.loading(target.to_frame("g")).where.tolist() == list(range(count))
    assert term.loading(term.profile().at).where.tolist() == list(range(count))
    effects = xr.DataArray(np.zeros(count), term.declared.coords, term.declared.dims["effect_g"])
    effects.to_netcdf(tmp_path / "effects.nc")
    assert xr.load_dataarray(tmp_path / "effects.nc").identical(effects)


def test_labels_that_spell_one_number_stay_apart():
    term = build_term("z ~ (1 | g)", DATA.assign(g=["1.1", "1.10", "2"] * 16))
    assert term.loading(pd.DataFrame({"g": ["1.10", "1.1", "02"]})).where.tolist() == [1, 0, 3]
    with pytest.raises(ValueError, match="could be any of them"):
        term.loading(pd.DataFrame({"g": [1.1]}))


def test_new_levels_follow_the_fitted_and_missing_cells_give_nan():
    term = build_term("z ~ (w | g:h)", DATA[(DATA["g"] != 0) | (DATA["h"] != "a")])
    assert term.declared.coords["level_g_h"][:3].tolist() == ["0:b", "0:c", "10:a"]
    targets = pd.DataFrame(
        {"g": [10, 99, 0, 99, 99, np.nan, 0], "h": [*"aaaaqab"], "w": [2, 1, 1, 1, 1, 1, np.nan]},
        index=[5] * 7,
    )
    where, weights = term.loading(targets)
    assert where.tolist() == [2, 12, 11, 12, 13, 0, 0]
    assert (
        weights[0].tolist() == [1, 2]
        and np.isnan(weights).sum(axis=1).tolist() == [0] * 5 + [2] * 2
    )
    assert len(term.loading(targets[:0]).where) == 0
    assert np.isnan(term.loading(targets.assign(g=None)).weights).all()


def test_new_groups_need_no_group_column():
    term, targets = build_term("z ~ (w | g)", DATA), DATA[["w"]][:3]
    with pytest.raises(ValueError, match=r"\(w \| g\).*column 'g'.*new_groups=True"):
        term.loading(targets)
    where, weights = term.in_new_groups(targets)
    assert where.tolist() == [4, 5, 6] and term.group_columns == ("g",)
    np.testing.assert_array_equal(weights, term.fitted.weights[:3])
    with pytest.raises(ValueError, match=r"\(w \| g\).*column 'w'"):
        term.in_new_groups(DATA[["g"]])


@pytest.mark.parametrize(
    "factor", ["C(g)", "floor(v)", "{center(v) > 0}", "where(v > 0, 'up', 'down')", "I(h == 'a')"]
)
def test_expressions_mean_the_same_on_any_rows(factor):
    term = build_term(f"z ~ (center(w) | {factor})", DATA)
    for rows in (slice(7, 8), slice(None, None, -1)):
        for found, expected in zip(term.loading(DATA[rows]), term.fitted.take(rows), strict=True):
            np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(("left", "shape"), [("1", (4,)), ("w", (4, 2))])
def test_records_and_profiles_hold_each_effect_once(left, shape):
    term = build_term(f"z ~ ({left} | g)", DATA)
    effects = RNG.normal(size=(3, 4, term.component.width))
    recorded = term.record(effects)
    sizes = [len(term.declared.coords[dim]) for dim in term.declared.dims["effect_g"]]
    assert recorded.shape[1:] == tuple(sizes) == shape
    np.testing.assert_array_equal(term.effects(recorded[2]), effects[2])
    at, loading = term.profile()[:2]
    np.testing.assert_array_equal(dense(term, loading), np.eye(len(at)))
    assert at.iloc[-1].tolist() == [30, "w"][: len(shape)]


def test_notices():
    def notices(right, table=DATA, **options):
        return " ".join(build_term(f"z ~ {right}", table, **options).declared.notices)

    far = DATA.assign(w=DATA["w"] + 2000, v=(DATA["row"] > 0) * 1.0)
    assert "center(w)" in notices("(w | g)", far)
    assert notices("(center(w) + v + h | g)", far) == notices("(w | g)") == ""
    assert "overdispersion" in notices("(1 | row)", has_dispersion=False)
    with pytest.raises(ValueError, match="look like measurements"):
        notices("(1 | w)", has_dispersion=False)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1 | one)", "only one level, all"),
        ("(1 | row)", "one row a level"),
        ("(I(0*w) | g)", "zero in every row"),
        ("(log(w) | g)", "undefined in row"),
        ("(1 | floor(log(w)))", "has no group in row"),
        ("(1 | poly(w, 2))", "one value a row"),
    ],
)
def test_groups_that_cannot_work_are_refused(right, message):
    with pytest.raises(ValueError, match=message):
        build_term(f"z ~ {right}", DATA)
