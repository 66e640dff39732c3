"""Terms and errors that cannot work are refused, through `sb.fit` and `predict`, in plain words."""

import numpy as np
import pandas as pd
import pytest

import spartan_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore:The chains are too short")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(24, 7)), columns=["x", "y", "z", "depth", "rain", "w", "u"])
DATA = DATA.assign(
    station=list("abcd") * 6,
    country="Wales",
    sample=[f"s{number}" for number in range(24)],
    dose=[1.0, 2.0, 5.0] * 8,
    lab_sd=0.1,
    cases=RNG.poisson(3.0, 24),
)


def fit(formula, data=DATA, coords=None, **options):
    defaults = {"field": "none", "chains": 1, "draws": 5, "seed": 0, "progress": False}
    return sb.fit(formula, data, coords, **defaults | options)


def with_cell(column, value, table=DATA):
    return table.assign(**{column: table[column].where(np.arange(len(table)) != 2, value)})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z ~ (1 | country)", r"\(1 \| country\) has only one level, Wales.*Drop it"),
        ("z ~ (1 | sample)", r"\(1 \| sample\) has one row a level.*column whose values repeat"),
        ("z ~ (1 | depth)", r"levels look like measurements.*s\(depth\)"),
        ("z ~ (1 | staton)", r"'staton'.*Did you mean 'station'"),
        ("z ~ s(dose)", r"at least 4 distinct values, but dose has 3.*C\(dose\)"),
        ("z ~ s(station)", r"s\(station\)"),
        ("z ~ vary(rain)", r"vary\(rain\) needs to know where the rows lie. Give coords"),
        ("z ~ 0", "nothing to fit"),
    ],
)
def test_terms_that_cannot_work(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("vary(rain, w)", "needs one covariate"),
        ("vary(station)", r"vary\(station\)"),
        ("vary(lab_sd)", "lab_sd"),
        ("vary(rain, field='power')", "needs a field with a mean of its own"),
        ("vary(rain, field='leroux')", "needs graph="),
    ],
)
def test_coefficients_that_cannot_vary(term, message):
    with pytest.raises(ValueError, match=message):
        fit(f"z ~ {term}", coords=["x", "y"], field="exponential")


def test_a_level_whose_rows_are_all_left_out_does_not_count():
    data = DATA.assign(z=DATA["z"].where(DATA["station"] == "a"))
    with pytest.raises(ValueError, match="has only one level, a"):
        fit("z ~ (1 | station)", data)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-0.5, r"'lab_sd' \(error\) is negative or infinite in row 2 \(first -0.5\)"),
        (np.inf, r"'lab_sd' \(error\) is negative or infinite in row 2"),
        (np.nan, r"'lab_sd' \(error\) is missing in row 2. Fill in"),
        ("high", "error.*'high'"),
    ],
)
def test_bad_errors(value, message):
    with pytest.raises(ValueError, match=message):
        fit("z ~ 1", with_cell("lab_sd", value), error="lab_sd")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": "labsd"}, "error.*'labsd'.*Did you mean 'lab_sd'"),
        ({"error": np.ones(24)}, "error must be the name of a column"),
        ({"error": 0.1}, "error.*0.1"),
        ({"error": "lab_sd", "family": "poisson"}, "error goes with family='gaussian'"),
        ({"priors": {"noise_sd": 0.0}}, "this model needs noise"),
    ],
)
def test_bad_uses_of_error(options, message):
    with pytest.raises(ValueError, match=message):
        fit("cases ~ 1", **options)


@pytest.fixture(scope="module")
def of_every_term():
    priors = dict.fromkeys(["sd_s_depth", "sd_station", "sd_station_w", "noise_sd"], 0.5)
    priors |= {"sd_vary_rain": 0.5, "scale_vary_rain": 1.0}
    formula = "z ~ s(depth, k=5) + (1 + w || station) + vary(rain, field='exponential') + offset(u)"
    return fit(formula, coords=["x", "y"], error="lab_sd", priors=priors)


COLUMNS = ["depth", "station", "w", "rain", "u"]


@pytest.mark.parametrize("column", [*COLUMNS, "x"])
def test_targets_that_lack_a_column(of_every_term, column):
    remedy = ".*new_groups=True" if column == "station" else ""
    for method in (of_every_term.predict, of_every_term.simulate):
        with pytest.raises(ValueError, match=f"'{column}'{remedy}"):
            method(DATA.drop(columns=column))


@pytest.mark.parametrize("column", COLUMNS)
def test_a_target_that_lacks_a_cell_is_nan_and_named(of_every_term, column):
    with pytest.warns(sb.SpartanWarning, match="1 of 4 targets lack a covariate.*row 2"):
        found = of_every_term.predict(with_cell(column, np.nan, DATA[:4]), draws=1)["mean"]
    expected = of_every_term.predict(DATA[:4], draws=1)["mean"]
    np.testing.assert_allclose(found, expected * [1, 1, np.nan, 1])


@pytest.mark.parametrize("column", ["depth", "w", "rain", "u", "lab_sd"])
@pytest.mark.parametrize("value", [np.inf, "high"])
def test_a_target_that_is_no_number_is_refused(of_every_term, column, value):
    with pytest.raises(ValueError, match=column):
        of_every_term.predict(with_cell(column, value, DATA[:4]), draws=1)
