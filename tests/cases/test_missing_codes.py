"""A number that stands for a missing value is named, and a long tail is not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import spartan_bayes as sb
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model

CODES = [-9999, -999, -99, 999, 9999, -99.99, -9999.9, -32768, 65535, 1e20, 9.96921e36, -3.4028e38]


def table(**changes):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.normal(size=150) for name in ("x", "y", "z", "w")})
    data["count"], data["people"] = rng.poisson(3, 150), rng.integers(50, 90, 150)
    for name, cells in changes.items():
        data.loc[list(cells), name] = list(cells.values())
    return data


def notices(formula, data, **options):
    model = build_model(as_inputs(formula, data, coords=["x", "y"], field="exponential", **options))
    return " ".join(model.notices)


def test_a_fit_warns_and_names_the_row():
    priors = {"sd": 1.0, "scale": 1.0, "noise_sd": 0.5}
    with pytest.warns(sb.SpartanWarning, match="'z' is -9999 in row 17, .* code for a missing"):
        sb.fit(
            "z ~ 1", table(z={17: -9999}), ["x", "y"], field="exponential", priors=priors, draws=5
        )


@pytest.mark.parametrize("column", ["z", "w", "x"])
@pytest.mark.parametrize("code", CODES)
def test_each_code_is_found_in_each_role(code, column):
    told = notices("z ~ w", table(**{column: {17: code}}))
    assert f"Column {column!r} is" in told and "in row 17," in told


def test_several_codes_do_not_hide_each_other_and_rows_keep_their_numbers():
    data = table(z={0: np.nan, 3: -9999, 8: -999, 20: 1e20, 21: -9999}).astype(np.float32)
    assert "-9999, -999, 1e+20 in row 3, 8, 20, 21," in notices("z ~ 1", data)
    assert "and 95 more" in notices("z ~ 1", table(z=dict.fromkeys(range(100), -9999)))


def test_codes_are_found_under_a_transform_and_in_counts():
    assert "in row 4," in notices("log(people) ~ 1", table(people={4: 9999}))
    told = notices(
        "count ~ 1", table(count={2: 999}, people={4: 9999}), family="poisson", exposure="people"
    )
    assert "'count' is 999 in row 2," in told and "'people' is 9999 in row 4," in told


def test_a_negative_code_is_found_beside_a_long_tail():
    data = table().assign(z=lambda data: np.exp(5 + 2 * data["z"]))
    data.loc[5, "z"] = -999
    assert "in row 5," in notices("z ~ 1", data)


def test_a_category_an_unused_column_and_a_code_among_the_values_are_let_be():
    data = table(count={2: -9999, 3: -9999}, w={4: -9999})
    assert notices("z ~ C(count)", data) == ""
    for scale in (1e3, 1e4, 1e19, 1e22):
        data = table().assign(z=lambda data, scale=scale: scale * np.exp(2 * data["z"]))
        data.loc[5, "z"] = 9999
        assert notices("z ~ 1", data) == ""


def test_the_classical_functions_warn_too():
    data, kernel = table(z={17: -9999}, w={3: 1e20}, y={9: -999}), sb.Exponential(1.0, 1.0)
    with pytest.warns(sb.SpartanWarning) as seen:
        problem = kernel, data[["x", "y"]], data["z"], [[0.0, 0.0]], 0.5
        sb.krige(*problem, covariates=data[["w"]], new_covariates=[[0.0]])
    told = " ".join(str(each.message) for each in seen)
    assert all(f"in row {row}," in told for row in (17, 3, 9))


def test_no_column_of_the_public_data_raises_an_alarm(shared_data):
    from spartan_bayes.classical.missing_codes import code_notices

    tables = [pd.read_csv(path) for path in sorted(shared_data.glob("*.csv*"))]
    surveys = [each for _, each in pd.read_csv(shared_data / "surveys.csv").groupby("survey")]
    assert len(tables) > 20 and len(surveys) == 15
    for data in tables + surveys:
        for name, column in data.select_dtypes("number").items():
            assert code_notices(name, column.to_numpy(float), np.arange(len(data))) == []
    with warnings.catch_warnings():
        warnings.simplefilter("error", sb.SpartanWarning)
        for data in surveys:
            assert notices("z ~ 1", data[["x", "y", "z"]]) == ""
        assert notices("density ~ depth", pd.read_csv(shared_data / "pcod.csv")) == ""
