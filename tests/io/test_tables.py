import csv
import gzip
import io
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spartan_bayes as sb
from spartan_bayes.io import limits
from spartan_bayes.io.columns import as_numbers, check_numeric, find_column

pytestmark = pytest.mark.filterwarnings("error::spartan_bayes.SpartanWarning")

CLEAN = """\
id,x,Zn (µg/g),use
01001,0.5,1022,Grünland
01002,-1.25,,Acker
02003,1207.5,640,Wald
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["01001", "01002", "02003"],
        "x": [0.5, -1.25, 1207.5],
        "Zn (µg/g)": [1022, np.nan, 640],
        "use": ["Grünland", "Acker", "Wald"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sb.read_table(path, **options)

    return read


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "german excel": GERMAN.encode("cp1252"),
    "grouped thousands": GERMAN.replace("1207,5", "1.207,5").replace("1022", "1.022"),
    "spaced thousands": GERMAN.replace("1207,5", "1\u202f207,5"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "titles": "Soil survey, spring 2024\nLab:,Delft\n\n" + CLEAN,
    "padded titles": "Bodenproben;;;\r\nJahr;2024;;\r\n;;;\r\n" + GERMAN,
    "comments": "# made by a logger, v2\n" + CLEAN.replace("Acker\n", "Acker\n# new battery\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "stray spaces": CLEAN.replace(",", " ,\u00a0 "),
    "units row": CLEAN.replace("use\n", "use\n,m,µg/g,\n"),
    "dashes for units": CLEAN.replace("use\n", "use\n,-,-,\n"),
    "repeated header": CLEAN.replace("Acker\n", "Acker\nid,x,Zn (µg/g),use\n"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "full width": CLEAN.replace("640", "\uff16\uff14\uff10"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "guarded code": CLEAN.replace("01001", '="01001"'),
    "aligned": ' id   x  "Zn (µg/g)" use\n01001 0.5 1022 Grünland\n'
    "01002  -1.25 NA\tAcker\n02003 1.2075D+03 640 Wald",
    **{
        f"missing {word}": CLEAN.replace(",,", f",{word},")
        for word in ["NA", "n/a", "NaN", "#N/A", "NULL", "-", ".", "None", "?"]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED)


@pytest.mark.parametrize(
    ("word", "page"),
    [("Forêt à l'été", "cp1252"), ("Łódź Wrocław", "cp1250"), ("Пашня и луг", "cp1251")],
)
def test_a_guessed_code_page_is_announced_and_can_be_given(read, word, page):
    content = f"x,use\n1,{word}\n".encode(page)
    with pytest.warns(sb.SpartanWarning, match="encoding="):
        assert read(content)["use"][0] == word
    assert read(content, encoding=page)["use"][0] == word


def test_one_stray_byte_does_not_garble_a_utf8_file(read):
    with pytest.warns(sb.SpartanWarning, match="mixes UTF-8"):
        table = read("x,a\n1,Grünland\n2,Rhône\n".encode() + "3,Forêt\n".encode("cp1252"))
    assert list(table["a"]) == ["Grünland", "Rhône", "Forêt"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("z\n1,5\n2,25\n", {"z": [1.5, 2.25]}),
        ("z\n1\n2\n3\n", {"z": [1, 2, 3]}),
        ("x,z\n1,5", {"x": [1], "z": [5]}),
        ("x y\n1,5 2,5\n3,5 4,5\n", {"x": [1.5, 3.5], "y": [2.5, 4.5]}),
        ("# x y\n1 2\n3 4\n", {"x": [1, 3], "y": [2, 4]}),
        ("from,to\nNew York,New Jersey\nOhio,Utah\n", {"from": ["New York", "Ohio"]}),
        ("a,tags\n1,b;c\n2,d;e\n", {"tags": ["b;c", "d;e"]}),
        ("name,2019,2020\na,1,2\nb,3,4\n", {"2019": [1, 3]}),
        ("x,y,2019,2020,2021\n1,2,3,4,5\n6,7,8,9,10\n", {"2021": [5, 10]}),
        ("Na,Nd\n1,2\n3,4\n", {"Na": [1, 3], "Nd": [2, 4]}),
        ("x,y,z\nm,m,ppm\n1,2,3\n4,5,6\n", {"z": [3, 6]}),
        ("Survey of 2024\nm s z\n1 2 3\n4 5 6\n", {"m": [1, 4]}),
        (",Place,,Metals,\nid,x,y,Zn,Pb\na,1,2,3,4\nb,5,6,7,8\n", {"Zn": [3, 7]}),
        ('"x" "z"\n"1" 5 6\n"2" 7 8\n', {"x": [5, 7], "z": [6, 8]}),
        ("id,z\n#1,5\n#2,6\n", {"id": ["#1", "#2"]}),
        ("id,z\n2A004,1\n01001,2\n75056,3\n", {"id": ["2A004", "01001", "75056"]}),
        ("id\n12345678901234567890\n1\n", {"id": ["12345678901234567890", "1"]}),
        ("care,z\nNone,1\nSome,2\n", {"care": ["None", "Some"]}),
        ("age,z\n<5,1\n5-10,2\n>10,3\n", {"age": ["<5", "5-10", ">10"]}),
        ("wet,z\nTRUE,1\nFALSE,2\n", {"wet": [True, False]}),
        ('x,note\n1,"two\nlines, ""quoted"""\n2,b\n', {"note": ['two\nlines, "quoted"', "b"]}),
        ("x;z\n1;1,234\n2;5,678\n", {"z": [1.234, 5.678]}),
        ("x,z\n1,12.5%\n2,7%\n", {"z": [12.5, 7]}),
        ("area,z\nNorth,1\nSouth,2\nEast,\n", {"area": ["North", "South", "East"]}),
    ],
)
def test_layouts_that_are_easy_to_misread(read, content, expected):
    table = read(content)
    assert {name: table[name].tolist() for name in expected} == expected


@pytest.mark.parametrize(
    ("content", "message", "column", "values"),
    [
        ("1.5 2\n3.5 4\n", "no header", "column_1", [1.5, 3.5]),
        ("x,z\n1,2\n3,4\nTotal,6\n", "Line 4 .* total", "z", [2, 4]),
        ("x,z\n1,2\n3,4\n\nSource: the lab\n", "Line 5 .* note", "x", [1, 3]),
        ("x,z,z\n1,2,3\n", "'z' twice", "z_2", [3]),
        ("x,y,z\n1,2,3\n4,5,6\n7,8", "Line 4 .* fewer cells", "x", [1, 4, 7]),
        ("x,z\n1,-9999\n2,3\n", r"missing=\[-9999\]", "z", [-9999, 3]),
        ("iso,z\nNA,1\nZA,2\n", "kept as a label", "iso", ["NA", "ZA"]),
    ],
)
def test_a_judgement_is_announced(read, content, message, column, values):
    with pytest.warns(sb.SpartanWarning, match=message):
        assert read(content)[column].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("x,y\n", "no rows"),
        ('x,z\n1,"1,234"\n2,"5,678"\n', "'1,234'.* decimal="),
        ("x;z\n1;1.022\n2;640\n", "'1.022'.* decimal="),
        ("x,z\n1,2\n3,4\n5,6,5\n7,8\n", "Line 4 .* 3 cells"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n9 9 9\n", "Line 3 .* fewer cells"),
        ('x,a\n1,b\n2,"c\n3,d\n', "Line 3 .* never closed"),
        (bytes(range(256)) * 4, "not a text table"),
        (b"PK\x03\x04 cut short", "not an xlsx"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as xlsx"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged gzip"),
    ],
)
def test_what_cannot_be_read_says_why(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("x;z\n1;1.022\n2;640\n", decimal=",")["z"].tolist() == [1022, 640]
    assert read("x;z\n1;1.022\n2;640\n", decimal=".")["z"].tolist() == [1.022, 640]
    assert read("x,z\n1,2\n", labels="X")["x"].tolist() == ["1"]
    assert read("1,2\n3,4\n", header_line=1).to_dict("list") == {"1": [3], "2": [4]}
    assert read("a,b\nc,d\n", header_line=0)["column_2"].tolist() == ["b", "d"]
    assert read("x:z\n1:2\n", delimiter=":")["z"].tolist() == [2]
    table = read("x,z\n1,-9999.0\n2,n.d.\n3,4\n", missing=[-9999, "n.d."])
    np.testing.assert_array_equal(table["z"], [np.nan, np.nan, 4])


@pytest.mark.parametrize("cell", ["<0.5", "n.d.", "#DIV/0!", "1O.5"])
def test_an_odd_cell_is_reported_with_its_row_and_never_makes_categories(read, cell):
    where = f"'{cell}' in row 1 \\(line 4 of data.csv\\)"
    with pytest.warns(sb.SpartanWarning, match=where):
        table = read(f"Title\nx;z\n1;1,5\n2;{cell}\n3;2,5\n")
    assert table["z"].tolist() == [1.5, cell, 2.5]
    with pytest.raises(ValueError, match=where):
        check_numeric(table["z"])
    with pytest.raises(ValueError, match=where):
        as_numbers(table["z"], "formula")


@pytest.mark.parametrize(
    "cells", [["<0.5", "<0.5", "<0.5", "0.7"], ["1.5", "2.5"], ["1.5 m", "2 m"], [1.5, 2, "x"]]
)
def test_measurements_held_as_text_are_refused(cells):
    with pytest.raises(ValueError, match="'z'"):
        check_numeric(pd.Series(cells, name="z"))


@pytest.mark.parametrize(
    "cells", [["a", "b", None], ["1", "2"], ["01", "02", "2A"], ["10 cm", "20 cm"], ["1", "a"]]
)
def test_labels_pass(cells):
    assert check_numeric(pd.Series(cells, name="z")) is None


def test_labels_that_differ_in_case_only_are_pointed_out():
    with pytest.warns(sb.SpartanWarning, match="'Clay', 'clay'"):
        check_numeric(pd.Series(["Clay", "clay", "sand"], name="soil"))


def test_columns_are_found_whatever_their_case():
    table = pd.DataFrame(columns=["Zinc ", "x", "X"])
    assert find_column(table, "zinc", "formula") == "Zinc "
    assert find_column(table, "X", "coords") == "X"
    with pytest.raises(ValueError, match="Did you mean 'Zinc '"):
        find_column(table, "zink", "formula")
    with pytest.raises(ValueError, match="matches 2 columns"):
        find_column(table, " x", "coords")


@pytest.mark.parametrize(
    "dates",
    [
        ("1970-01-02", "1970-01-14 12:00"),
        ("1970/1/2", "1970/1/14 12:00"),
        ("02.01.1970", "14.01.1970 12:00"),
        ("2/1/1970", "14/1/1970 12:00"),
        ("1/2/70", "1/14/70 12:00 PM"),
        ("2-Jan-1970", "14 January 1970 12:00"),
        ("1970-01-02T01:00+01:00", "1970-01-14T12:00:00Z"),
    ],
)
def test_dates_become_days_since_1970(read, dates):
    table = read(f"t,z\n{dates[0]},1\n,2\n{dates[1]},3\n")
    assert table["t"].dtype.kind == "M"
    np.testing.assert_array_equal(as_numbers(table["t"], "coords"), [1, np.nan, 13.5])
    np.testing.assert_array_equal(as_numbers(pd.Series(dates), "coords"), [1, 13.5])


def test_dates_that_read_both_ways_ask_which(read):
    content = "t,z\n01/02/2024,1\n03/04/2024,2\n"
    with pytest.warns(sb.SpartanWarning, match="dayfirst"):
        table = read(content)
    with pytest.raises(ValueError, match="dayfirst"):
        as_numbers(table["t"], "coords")
    assert read(content, dayfirst=True)["t"].dt.month.tolist() == [2, 4]
    assert read(content, dayfirst=False)["t"].dt.month.tolist() == [1, 3]


def test_an_impossible_date_is_an_odd_cell(read):
    with pytest.warns(sb.SpartanWarning, match="'2024-02-30' in row 1"):
        table = read("t,z\n2024-01-30,1\n2024-02-30,2\n2024-03-30,3\n")
    with pytest.raises(ValueError, match="'2024-02-30' in row 1"):
        as_numbers(table["t"], "coords")


def test_gslib(read):
    content = "Wells, 2 of them\n3 2 1 1\nEasting    m\nY location\nV\n1.5 2 1.0E21\n3.5\t4 6\n"
    expected = pd.DataFrame({"Easting": [1.5, 3.5], "Y location": [2, 4], "V": [np.nan, 6]})
    pd.testing.assert_frame_equal(read(content), expected)
    with pytest.warns(sb.SpartanWarning, match="-999 .* read as missing"):
        pd.testing.assert_frame_equal(read(content.replace("1.0E21", "-999")), expected)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def as_bytes(book):
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_a_workbook_with_notes_titles_formatted_codes_and_numbers_as_text(read):
    book = workbook(
        Notes=[["Sampled in spring"]],
        Data=[
            ["Survey"],
            [],
            list(EXPECTED),
            [1001, 0.5, "1022", "Grünland "],
            ["01002", -1.25, "#N/A", "Acker"],
            [2003, 1207.5, 640, "Wald"],
        ],
    )
    for cell in ("A4", "A6"):
        book["Data"][cell].number_format = "00000"
    pd.testing.assert_frame_equal(read(as_bytes(book)), EXPECTED)


def test_choosing_a_sheet(read):
    content = as_bytes(workbook(A=[["x", "z"], [1, 2], [3, 4]], B=[["x", "z"], [5, 6], [7, 8]]))
    with pytest.warns(sb.SpartanWarning, match="sheet="):
        assert read(content)["x"][0] == 1
    assert read(content, sheet="b")["x"][0] == read(content, sheet=1)["x"][0] == 5
    with pytest.raises(ValueError, match="Its sheets are A, B"):
        read(content, sheet="C")


def test_formulas_that_were_never_computed_are_reported(read):
    with pytest.warns(sb.SpartanWarning, match="formulas without a stored result"):
        read(as_bytes(workbook(A=[["x", "z"], [1, "=A2*2"], [2, 4]])))


def test_limits_and_absent_files(read, tmp_path, monkeypatch):
    read(CLEAN)
    with pytest.raises(FileNotFoundError, match="Did you mean 'data.csv'"):
        sb.read_table(tmp_path / "dta.csv")
    with pytest.raises(ValueError, match="folder"):
        sb.read_table(tmp_path)
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(ValueError, match="3 rows, over the limit"):
        read(CLEAN)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    for content in (CLEAN * 100, gzip.compress(CLEAN.encode() * 100, mtime=0)):
        with pytest.raises(ValueError, match="GB, over the limit"):
            read(content)


def test_a_long_file_is_typed_by_all_its_rows(read):
    rows = [f"{10_000 + row},{row}\n" for row in range(70_000)]
    table = read("id,z\n" + "".join(rows) + "01001,0.5\n")
    assert table["id"].iloc[[0, -1]].tolist() == ["10000", "01001"]
    np.testing.assert_array_equal(table["z"], [*range(70_000), 0.5])


def test_reading_does_not_import_jax():
    code = (
        "import sys, spartan_bayes.io.maps, spartan_bayes.io.overlay; print('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@st.composite
def tables(draw):
    rows = draw(st.integers(2, 8))
    cells = {
        "Zn (mg/kg)": st.floats(allow_infinity=False) | st.floats(-1e4, 1e4),
        "n": st.integers(-50, 10**12),
        "Höhe ü. NN": st.integers(-(10**6), 10**6).map(lambda whole: whole / 100),
        "code": st.integers(0, 9999).map("{:05d}".format),
        "land use": st.text("abcü ,;|\"'", max_size=8).map("L{}x".format),
        "when": st.dates(pd.Timestamp("1900-03-01").date(), pd.Timestamp("2100").date()),
    }
    names = draw(st.lists(st.sampled_from(list(cells)), min_size=1, unique=True))
    columns = {name: draw(st.lists(cells[name], min_size=rows, max_size=rows)) for name in names}
    table = pd.DataFrame(columns).assign(x=np.arange(rows) + 0.5)
    if "when" in table:
        table["when"] = pd.to_datetime(table["when"]).dt.as_unit("us")
    return table[draw(st.permutations(list(table)))]


@settings(max_examples=150)
@given(
    table=tables(),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", ",,", "|.", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    title=st.sampled_from(["", "Survey of the Meuse\n", "# logger 7, unit 2\n", "Lab: A\n\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    gap=st.sampled_from(["NA", "n/a", "NaN", "-"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_is_written_in_a_dialect_reads_back_equal(
    tmp_path_factory, table, marks, encoding, title, end, gap, quoting
):
    path = tmp_path_factory.getbasetemp() / "dialect.xlsx"
    if marks == "xlsx":
        if "Zn (mg/kg)" in table:  # a workbook holds no larger number
            table["Zn (mg/kg)"] = table["Zn (mg/kg)"].clip(-9.9e307, 9.9e307)
        table.to_excel(path, index=False, startrow=len(title) % 3)
    else:
        spelt = table.copy()
        for name in table.select_dtypes(float):
            spelt[name] = [gap if v != v else repr(v).replace(".", marks[1]) for v in table[name]]
        text = spelt.to_csv(sep=marks[0], index=False, quoting=quoting, lineterminator="\n")
        path.write_bytes((title + text).replace("\n", end).encode(encoding))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*If it means missing")
        read = sb.read_table(path)
    # A workbook holds 16 digits, and does not tell 1 from 1.0.
    exact = {"check_exact": True} if marks != "xlsx" else {"rtol": 1e-15, "check_dtype": False}
    pd.testing.assert_frame_equal(read, table, **exact)
