"""Tables that were misread in silence, or that drew harmful advice."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spartan_bayes as sb
from spartan_bayes.cli import main

pytestmark = pytest.mark.filterwarnings("error::spartan_bayes.SpartanWarning")

KNOWN = {"sd": 1.0, "scale": 2.0, "noise_sd": 0.5}
LIMITS = ["<0.5", ">2000", "< 0,5", "≤0.5"]
WITHOUT_A_PLAIN_LIMIT = [
    *("n.d.", "<LOD", "ND", "BDL", "<0.5 mg/kg", "0.5 U"),
    *("not detected", "below detection limit", "<d.l.", "trace", "LOQ", "less than 1", "2000+"),
]


def workbook(path, rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def survey(path, *cells):
    values = [*cells, 1.5, 2.5, 0.7, 3.1, 0.9]
    table = pd.DataFrame({"x": range(len(values)), "y": 1, "Cd": values})
    table.to_csv(path, sep="\t", index=False)
    return path


@pytest.mark.parametrize("between_names", [", ", ",", "; ", "\t", " | ", " ", " , "])
@pytest.mark.parametrize("between_numbers", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("comments", ["# ", "#"])
def test_a_header_may_have_a_delimiter_of_its_own(
    tmp_path, between_names, between_numbers, comments
):
    path, names = tmp_path / "stations.txt", ["id", "lat", "lon", "temp"]
    values = np.random.default_rng(0).uniform(5, 50, (6, 4))
    header = "Stations of 2024\n" + between_names.join(names)
    np.savetxt(path, values, delimiter=between_numbers, header=header, comments=comments)
    table = sb.read_table(path)
    assert [name.removeprefix("#") for name in table.columns] == names
    np.testing.assert_array_equal(table, values)


@pytest.mark.parametrize("comments", ["# ", "", "% "])
@pytest.mark.parametrize("options", [{}, {"header_line": 1}])
@pytest.mark.parametrize("names", [["id", "lat", "lon"], ["station id", "lat (deg)", "lon (deg)"]])
def test_names_between_commas_may_have_spaces(tmp_path, comments, options, names):
    values = np.random.default_rng(0).uniform(5, 50, (6, 3))
    np.savetxt(tmp_path / "a.txt", values, header=", ".join(names), comments=comments)
    table = sb.read_table(tmp_path / "a.txt", **options)
    assert list(table.columns) == names
    np.testing.assert_array_equal(table, values)


def test_merged_cells_get_a_notice_on_every_path(tmp_path, capsys):
    rows = [["x", "y", "site", "z"], *([i, i % 3, "north", i**0.5] for i in range(8))]
    path = workbook(tmp_path / "lab.xlsx", rows, "C2:C4")
    with pytest.warns(sb.SpartanWarning, match="merged cells.*C2:C4"):
        assert sb.read_table(path)["site"].isna().sum() == 2
    with pytest.warns(sb.SpartanWarning) as caught:
        sb.fit("z ~ 1", path, ["x", "y"], field="exponential", priors=KNOWN, progress=False)
    assert any("C2:C4" in str(warning.message) for warning in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("always", sb.SpartanWarning)
        main(["fit", str(path), "--formula", "absent ~ 1", "--coords", "x", "y"])
    assert "C2:C4" in capsys.readouterr().err


def test_merged_names_get_a_notice(tmp_path):
    rows = [["id", "place", None], [None, "x", "y"], *([i, i + 0.5, 2 * i] for i in range(5))]
    with pytest.warns(sb.SpartanWarning, match="merged cells above.*no name.*column_"):
        sb.read_table(workbook(tmp_path / "lab.xlsx", rows, "A1:A2", "B1:C1"))


def test_a_merged_title_gets_none(tmp_path):
    rows = [["Survey of 2024"], ["x", "y", "z"], *([i, i + 0.5, 2 * i] for i in range(5))]
    assert sb.read_table(workbook(tmp_path / "lab.xlsx", rows, "A1:C1")).shape == (5, 3)


def test_options_for_text_get_a_notice_with_a_workbook(tmp_path):
    path = workbook(tmp_path / "lab.xlsx", [["x", "z"], [1, 2], [3, 4]])
    with pytest.warns(sb.SpartanWarning, match="delimiter=';' has no effect"):
        sb.read_table(path, delimiter=";")


@pytest.mark.parametrize("cell", LIMITS + WITHOUT_A_PLAIN_LIMIT)
def test_a_limit_is_never_to_be_treated_as_missing(tmp_path, cell):
    path = survey(tmp_path / "lab.tsv", *["lost"] * (cell not in LIMITS), cell)
    with pytest.warns(sb.SpartanWarning) as caught:
        sb.read_table(path)
    said = [str(caught[0].message)]
    for formula, coords in [("x ~ Cd", "x"), ("x ~ 1", "Cd")] + [("Cd ~ 1", "x")] * (
        cell not in LIMITS
    ):
        with pytest.raises(ValueError) as refusal:
            sb.fit(formula, path, coords)
        said.append(str(refusal.value))
    for message in said:
        assert repr(cell) in message and "bias" in message and "missing" not in message
        assert "fitted as censored" in message and "half" not in message


def test_only_a_word_for_a_gap_may_be_missing(tmp_path):
    with pytest.warns(sb.SpartanWarning, match=r"nothing was measured.*missing=\['lost'\]"):
        sb.read_table(survey(tmp_path / "lab.tsv", "lost"))
    with pytest.warns(sb.SpartanWarning, match=r"'1O.5'.*Correct that\.$"):
        sb.read_table(survey(tmp_path / "lab.tsv", "1O.5"))


def test_a_limit_that_is_declared_missing_gets_a_warning(tmp_path):
    with pytest.warns(sb.SpartanWarning, match="'<0.5' in 2 of its rows.*biased"):
        table = sb.read_table(survey(tmp_path / "lab.tsv", "<0.5", "<0.5"), missing="<0.5")
    assert table["Cd"].isna().sum() == 2


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_accountants_negatives_do_not_turn_numbers_into_labels(tmp_path, negative):
    path = survey(tmp_path / "lab.tsv", *(negative.format(value + 0.5) for value in range(6)))
    with pytest.raises(ValueError, match="where a number"):
        sb.fit("x ~ Cd", path, "x")


def test_a_closing_code_fence_is_no_row(tmp_path):
    (tmp_path / "pasted.csv").write_text("```csv\nsite,z\na,1\nb,2\nc,3\n```\n")
    with pytest.warns(sb.SpartanWarning, match="under the table"):
        assert sb.read_table(tmp_path / "pasted.csv")["site"].tolist() == ["a", "b", "c"]
