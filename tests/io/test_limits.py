"""Reading censored values: cells such as "<0.5", and a column of sides."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from spartan_bayes.io.limit_cells import blanked, read_bounded
from spartan_bayes.io.packing import pack, unpack
from spartan_bayes.io.sources import as_source
from spartan_bayes.model.formula.design import Design


def design(cells, left="z", flags=None):
    table = pd.DataFrame({"z": cells, "w": np.arange(1.0, len(cells) + 1), "flag": flags})
    return Design(f"{left} ~ 1", table, censored=None if flags is None else "flag")


def from_file(path):
    found = Design("z ~ 1", as_source(path).table)
    return found.response.tolist(), found.sides.tolist()


@pytest.mark.parametrize(
    ("cell", "limit", "side"),
    [
        *[(cell, 0.5, -1) for cell in ("<0.5", "< 0,5", "≤0.5", "<=.5", " <5e-1 ", "=<0,500")],
        *[(cell, 2000, 1) for cell in (">2000", "≥ 2 000", ">=2,000.0", ">2.000,0")],
        ("<1.000,5", 1000.5, -1),
        ("<\N{MINUS SIGN}3", -3, -1),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_cell_gives_its_limit_and_its_side(cell, limit, side, dtype):
    found = design(pd.Series([7.25, cell, None, 3], dtype=dtype))
    assert found.response.tolist() == [7.25, limit, 3]
    assert found.sides.tolist() == [0, side, 0]
    assert f"{cell!r} in row 1" in found.notices[-1]
    assert f"{'below' if side < 0 else 'above'} {limit:g}" in found.notices[-1]


def test_pandas_leaves_a_german_column_as_text():
    text = "x;z\n1;1,5\n2;<1.000\n3;\n4;2.300\n5;<0,5\n"
    found = Design("z ~ 1", pd.read_csv(io.StringIO(text), sep=";", decimal=","))
    assert found.response.tolist() == [1.5, 1000, 2300, 0.5]


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("x;z\n1;<1,000\n2;2,5\n3;7\n", 1),
        ("x;z\n1;<1.000\n2;2,5\n3;7\n", 1000),
        ("x;z\n1,5;<1.250\n2;2\n3;7\n", 1250),
        ('x,z\n1,"<1,000"\n2,2.5\n3,7\n', 1000),
        ("x,z\n1,<1.250\n2,2\n3,7\n", 1.25),
    ],
)
def test_the_file_settles_the_decimal_mark_for_good(tmp_path, text, limit):
    (tmp_path / "lab.csv").write_text(text)
    column = as_source(tmp_path / "lab.csv").table["z"]
    for kept in (column, pd.Series(unpack(*pack(column))), blanked(column, np.array([1]))):
        assert read_bounded(kept, "z").values[0] == limit


def test_a_workbook_has_no_decimal_mark_of_its_own(tmp_path):
    def saved(limit):
        book = openpyxl.Workbook()
        for row in [["x", "z"], [1, limit], [2, 1.234], [3, 2.5]]:
            book.active.append(row)
        book.save(tmp_path / "lab.xlsx")
        return tmp_path / "lab.xlsx"

    assert from_file(saved("<0,5")) == ([0.5, 1.234, 2.5], [-1, 0, 0])
    with pytest.raises(ValueError, match=r"'<1,000' in row 0.*decimal="):
        from_file(saved("<1,000"))


def test_a_workbook_may_show_a_number_as_a_limit(tmp_path):
    book = openpyxl.Workbook()
    for row in [["x", "z"], [1, 0.125], [2, 2000], [3, 2.5], [4, 3.5]]:
        book.active.append(row)
    for place, shown in {"B2": '"< "0.000', "B3": "\\>0", "B4": '[<1]"<1";0.0'}.items():
        book.active[place].number_format = shown
    book.save(tmp_path / "lab.xlsx")
    assert from_file(tmp_path / "lab.xlsx") == ([0.125, 2000, 2.5, 3.5], [-1, 1, 0, 0])


def test_limits_with_another_mark_than_the_numbers_follow_their_own(tmp_path):
    text = "x;z\n1;<0.5\n2;2,5\n3;7,5\n4;<1.250\n5;3,5\n"
    (tmp_path / "lab.csv").write_text(text)
    assert from_file(tmp_path / "lab.csv")[0] == [0.5, 2.5, 7.5, 1.25, 3.5]
    with pytest.raises(ValueError, match=r"'<1.250' in row 3.*decimal mark"):
        Design("z ~ 1", pd.read_csv(io.StringIO(text), sep=";"))


def test_a_category_with_only_limits_gets_a_notice():
    table = pd.DataFrame({"z": [2, "<1", 3, "<1", "<1"], "soil": [*"aaabb"]})
    assert "Only censored rows tell of soil[T.b]" in Design("z ~ soil", table).notices[-1]
    for cell in (2, ">1"):
        table.loc[4, "z"] = cell
        assert len(Design("z ~ soil", table).notices) == 1


def test_a_vector_file_may_hold_limits(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy([0, 1, 2], [0, 2, 1])
    frame = geopandas.GeoDataFrame({"z": ["1,5", "<0,5", ">9"]}, geometry=points, crs=32632)
    frame.to_file(tmp_path / "lab.gpkg")
    assert from_file(tmp_path / "lab.gpkg") == ([1.5, 0.5, 9], [0, -1, 1])


@pytest.mark.parametrize(
    ("left", "side"),
    [("log(z)", -1), ("I(-log(z))", 1), ("I(w / z)", 1), ("scale(z)", -1), ("I(z**2)", -1)],
)
def test_a_limit_goes_through_the_left_side(left, side):
    found, plain = design(["<0.5", 0.7, 2, ">9"], left), design([0.5, 0.7, 2, 9], left)
    np.testing.assert_array_equal(found.response, plain.response)
    assert found.sides.tolist() == [side, 0, 0, -side]


def test_a_limit_may_settle_the_left_side():
    assert not design(["<0.5", 0.7, 2, ">9"], "I(1 * (z > 1))").sides.any()


@pytest.mark.parametrize(
    "flags",
    [
        ["left", "none", "right", "none"],
        [" Left", None, "RIGHT", ""],
        ["<", "=", ">", "-"],
        [-1, 0, 1, 0],
        [-1.0, np.nan, 1.0, 0.0],
        pd.Categorical(["left", None, "right", "none"]),
    ],
)
def test_a_column_may_give_the_sides(flags):
    found = design([1.0, 2, 9, 4], "I(-z)", flags)
    assert (found.sides.tolist(), found.notices) == ([1, 0, -1, 0], [])


def test_cells_and_a_column_add_up():
    assert design(["<1", "<2", 9, 4], flags=["left", None, ">", 0]).sides.tolist() == [-1, -1, 1, 0]


def test_ones_beside_low_values_may_mean_the_other_side():
    assert "write -1" in design([1.0, 5, 9, 4], flags=[1, 0, 0, 0]).notices[0]
    assert not design([1.0, 5, 9, 4], flags=[0, 0, 1, 0]).notices


@pytest.mark.parametrize(
    ("cells", "left", "flags", "message"),
    [
        (["<1", "<2", ">3"], "z", None, "every value of z is censored"),
        ([1, "<0", 3], "log(z)", None, r"at the limit in row 1 \(z = 0\).*Write that limit"),
        ([1, "<0.5", 5], "I((z - 2)**2)", None, "censored in row 1.*does not only rise"),
        ([1, "<3", 5], "I(1 * (z > 2))", None, "censored in row 1.*does not only rise"),
        ([1, "<0.5", 5], "I(1 * (z > 0.01))", None, "censored in row 1"),
        (["<1", "n.d.", 3], "z", None, r"'n.d.' in row 1.*Write the limit"),
        (["<1", "1O", 3], "z", None, "'1O' in row 1.*Correct"),
        (["<0.5", "1.5", "2,5"], "z", None, "'2,5' in row 2"),
        (["<1,000", 2, 3], "z", None, "'<1,000' in row 0.*decimal mark"),
        ([1, 2, 3], "z", [True, False, False], "True in row 0.*which side.*'left'"),
        ([1, 2, 3], "z", [0, "interval", 0], "'interval' in row 1.*'left'"),
        ([1, 2, 3], "z", [0, 2, 0], "2 in row 1.*'left'"),
        ([1, "<2", 3], "z", [0, 1, 0], "'<2' in row 1.*agree"),
        ([1, "<2", 3], "z", ["none"] * 3, "'<2' in row 1.*agree"),
        ([1, None, 3], "z", [0, -1, 0], "row 1 as censored.*Write the limit"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_row(cells, left, flags, message):
    with pytest.raises(ValueError, match=message):
        design(cells, left, flags)


def test_limits_that_bound_nothing_are_refused():
    table = pd.DataFrame({"a": [1, "<2", 3], "b": [2, "<1", 1]})
    assert Design("I(a + b) ~ 1", table).sides.tolist() == [0, -1, 0]
    with pytest.raises(ValueError, match=r"row 1.*nothing is known"):
        Design("I(a / b) ~ 1", table)


@pytest.mark.parametrize("given", ["left", True, [0, -1, 0]])
def test_censored_names_a_column(given):
    with pytest.raises(ValueError, match=r"column.*holds 'left' or -1"):
        Design("z ~ 1", pd.DataFrame({"z": [1, 2, 4]}), censored=given)


@pytest.mark.parametrize(
    "cells", [["present", "absent", "present"], [True, False, True], [1, 2, 3]]
)
def test_blanking_leaves_the_other_cells_as_they_are(cells):
    found = blanked(pd.Series(cells), np.array([1]))
    assert found.isna().tolist() == [False, True, False]
    assert found.dropna().tolist() == cells[::2]
