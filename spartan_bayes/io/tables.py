"""Tables as people save them: CSV, TSV, whitespace-separated text, GeoEAS/GSLIB and xlsx."""

import gzip
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TypedDict, Unpack

import pandas as pd

from spartan_bayes._checks import check_choice, check_count, warn
from spartan_bayes.io import layout, limits
from spartan_bayes.io.decoding import find_encoding, open_text
from spartan_bayes.io.records import Records, gather
from spartan_bayes.io.typed import Conventions, LabelColumns, MissingMarks, typed_table
from spartan_bayes.io.types import FilePath
from spartan_bayes.io.workbooks import open_sheet, sheet_rows, warn_of_merged_cells

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


class TableOptions(TypedDict, total=False):
    """The options of `read_table`."""

    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_line: int | None
    missing: MissingMarks | None
    labels: LabelColumns | None
    dayfirst: bool | None


def read_table(
    path: FilePath,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    missing: MissingMarks = (),
    labels: LabelColumns = (),
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated, GeoEAS/GSLIB or xlsx file.

    The encoding, delimiter, decimal mark and header are found from the content. The options are
    for files that can be read in two ways; the message then names the one to give.

    A column of numbers with odd cells gives a warning with their rows, and keeps them as text
    among the numbers. A fit takes a limit such as "<0.5" in its response as censored, and refuses
    any other odd cell in a column that it uses.

    Args:
        path: The file, which may be compressed with gzip.
        sheet: The name of a workbook's sheet, or its position from 0.
        encoding: Such as "cp1250". A byte-order mark takes precedence.
        delimiter: One character. A space stands for any run of white space.
        decimal: "." or ",".
        header_line: The line with the column names, counted from 1; 0 if there is none.
        missing: Further values that mean missing, such as -9999 or "lost".
        labels: Columns to keep as text, whatever they look like.
        dayfirst: Whether 01/02/2024 is the first of February.

    Returns:
        One row a record. Columns hold numbers, dates, truth values or text; missing is NaN.

    Raises:
        ValueError: If the file is absent, too large, not a table, or ambiguous.
    """
    table, odd_cell_reports = read_with_reports(
        path,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        header_line=header_line,
        decimal=decimal,
        missing=missing,
        labels=labels,
        dayfirst=dayfirst,
    )
    for report in odd_cell_reports:
        warn(report)
    return table


def read_quietly(path: FilePath, **options: Unpack[TableOptions]) -> pd.DataFrame:
    """As `read_table`, but odd cells are left to be reported by whatever uses their column."""
    return read_with_reports(path, **options)[0]


def read_with_reports(
    path: FilePath,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    missing: MissingMarks | None = (),
    labels: LabelColumns | None = (),
    dayfirst: bool | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    conventions = Conventions.checked(decimal, missing, labels, dayfirst)
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file; got {type(path).__name__}.")
    if header_line is not None:
        check_count("header_line", header_line, least=0)
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        check_choice("delimiter", delimiter, [",", ";", "\t", "|", " "])
    file = Path(path).expanduser()
    content = unpacked_content(file)
    if content.startswith(b"PK\x03\x04"):
        kind = "workbook"
        for name, value in {"encoding": encoding, "delimiter": delimiter}.items():
            if value is not None:
                warn(f"{name}={value!r} has no effect, because {file} is a workbook.")
        records = _workbook_records(content, sheet, header_line, file)
    elif sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {file} is not an xlsx workbook.")
    else:
        encoding = find_encoding(content, file, encoding)
        kind, records = _text_records(content, encoding, delimiter, header_line, file)
    del content
    if not len(records.lines):
        raise ValueError(f"{file} has no rows of data.")
    records.names[:] = [unicodedata.normalize("NFC", name) for name in records.names]
    return typed_table(records, conventions, kind, file)


def unpacked_content(file: Path) -> bytes:
    limits.check_input_file(file)
    content = file.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(file) as packed:
                content = b"".join(_limited(iter(partial(packed.read, 2**24), b""), file))
        except (OSError, EOFError, zlib.error):
            raise ValueError(f"{file} is a damaged gzip file. Copy it again.") from None
    if content.startswith(_OLD_OFFICE):
        raise ValueError(f"{file} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return content


def _limited(blocks: Iterable[bytes], file: Path) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        size += len(block)
        limits.check_bytes(size, f"{file}, unpacked,")
        yield block


def _workbook_records(
    content: bytes, sheet: str | int | None, header_line: int | None, file: Path
) -> Records:
    with open_sheet(content, file, sheet) as opened:
        records = _records(sheet_rows(opened), None, header_line, file)
        warn_of_merged_cells(opened, records, file)
    return records


def _text_records(
    content: bytes, encoding: str, delimiter: str | None, header_line: int | None, file: Path
) -> tuple[str, Records]:
    """The kind of file ("gslib", or else its delimiter) and its cells."""
    limits.check_rows(max(content.count(b"\n"), content.count(b"\r")) - 1, str(file))
    first = open_text(content, encoding).readline().lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
    declared = re.fullmatch(r'"?sep=(.)"?\1*\s*', first, re.IGNORECASE)

    def lines() -> Iterable[str]:
        return chain(["" if declared else first], islice(open_text(content, encoding), 1, None))

    if delimiter is None and header_line is None and (gslib := layout.find_gslib(lines())):
        spaced = (line.replace(",", " ") for line in lines())
        rows = layout.split_rows(spaced, layout.WHITESPACE, file)
        return "gslib", gather(rows, gslib, layout.WHITESPACE, file)
    delimiter = delimiter or (declared[1] if declared else layout.find_delimiter(lines, file))
    rows = layout.split_rows(lines(), delimiter, file)
    return delimiter, _records(rows, delimiter, header_line, file, lines())


def _records(
    rows: Iterator[layout.Row],
    delimiter: str | None,
    header_line: int | None,
    file: Path,
    lines: Iterable[str] = (),
) -> Records:
    start = list(islice(rows, 10 * layout.SAMPLE_ROWS))
    sample = layout.sample(start)
    if not sample:
        raise ValueError(f"{file} is empty.")
    found = layout.find_header(sample, header_line)
    if delimiter is not None:
        found = layout.with_names_split_anew(found, lines, delimiter)
    if found.names is None and header_line is None:
        warn(
            f"{file} seems to have no header, so its columns are named column_1, column_2, ... "
            "Give read_table's option header_line=: the line with the names, or 0 for none."
        )
    return gather(chain(start, rows), found, delimiter, file)
