"""The rows of an Excel workbook, as the text that a CSV file would hold."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from spartan_bayes._checks import listing, suggestion, warn
from spartan_bayes._silence import silenced
from spartan_bayes.io.columns import matching_names
from spartan_bayes.io.layout import Row, sample
from spartan_bayes.io.limits import check_bytes
from spartan_bayes.io.records import Records
from spartan_bayes.io.spelling import is_number

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_UNCOMPUTED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+(\d+):[A-Z]+(\d+))""")
# Laboratories store the limit as a number, and let its format show the sign.
_SHOWN_AS_A_LIMIT = re.compile(r'["\\]?([<>≤≥])[^;]*')
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, EOFError)


@contextmanager
def open_sheet(
    content: bytes, path: Path, sheet: str | int | None
) -> Iterator["ReadOnlyWorksheet"]:
    """The sheet is unpacked as it is read, so damage may come to light only then."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_bytes(
                sum(member.file_size for member in archive.infolist()), f"{path}, unpacked,"
            )
            _warn_of_uncomputed_formulas(archive, path)
        with silenced(UserWarning):
            # It warns of styles and extensions that it skips, which hold no data.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        yield _choose_sheet(book, path, sheet)
    except _DAMAGE:
        raise ValueError(
            f"{path} is not an xlsx workbook, or is cut short. Save it again as xlsx or CSV."
        ) from None


def warn_of_merged_cells(sheet: "ReadOnlyWorksheet", records: Records, path: Path) -> None:
    """Merged titles and notes do no harm; merged data and names leave cells empty."""
    if not len(records.lines):
        return
    # Read-only sheets do not offer their merged cells, which are listed after all the rows.
    with sheet._get_source() as source:
        merged = _MERGED.findall(source.read())
    start, end = records.lines[0], records.lines[-1]
    spans = [(cells.decode(), int(top), int(bottom)) for cells, top, bottom in merged]
    in_data = [cells for cells, top, bottom in spans if bottom >= start and top <= end]
    in_header = [cells for cells, _, bottom in spans if start - 2 <= bottom < start]
    unnamed = [name for name in records.names if re.fullmatch(r"column_\d+", name)]
    if in_data:
        warn(
            f"{path} has merged cells among its data: {listing(in_data)}. Only the first cell of "
            "each holds the value, and the others were read as missing. If the value holds for "
            "them all, unmerge the cells and fill each one."
        )
    if in_header and unnamed:
        warn(
            f"{path} has merged cells above its data ({listing(in_header)}), and no name was "
            f"found for {listing(unnamed)}. Unmerge them, and put all the names in one row."
        )


def _warn_of_uncomputed_formulas(archive: zipfile.ZipFile, path: Path) -> None:
    for name in archive.namelist():
        if name.startswith("xl/worksheets/sheet"):
            xml = archive.read(name)
            for found in _UNCOMPUTED.finditer(xml):
                # A formula whose result is empty text has no value either.
                if b't="str"' not in xml[xml.rfind(b"<c ", 0, found.start()) : found.start()]:
                    warn(
                        f"{path} has formulas without a stored result, which read as missing. "
                        "Open it in a spreadsheet and save it."
                    )
                    return


def _choose_sheet(book: "Workbook", path: Path, sheet: str | int | None) -> "Worksheet":
    titles = [each.title for each in book.worksheets]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return book.worksheets[sheet]
    if sheet is not None:
        found = matching_names(titles, sheet)
        if not found:
            raise ValueError(
                f"{path} has no sheet {sheet!r}.{suggestion(sheet, titles)} "
                f"Its sheets are {listing(titles, 20)}."
            )
        return book[found[0]]
    visible = [each for each in book.worksheets if each.sheet_state == "visible"] or book.worksheets
    if len(visible) == 1:
        return visible[0]
    samples = {each.title: sample(sheet_rows(each)) for each in visible}
    tables = [title for title, rows in samples.items() if _holds_a_table(rows)]
    tables = tables or [title for title, rows in samples.items() if rows] or titles[:1]
    if len(tables) > 1:
        warn(
            f"{path} has tables on the sheets {listing(tables, 20)}; {tables[0]!r} was read. "
            "Choose with read_table's option sheet=."
        )
    return book[tables[0]]


def _holds_a_table(rows: list[Row]) -> bool:
    return sum(sum(map(bool, cells)) > 1 and any(map(is_number, cells)) for _, cells in rows) > 1


def sheet_rows(sheet: "ReadOnlyWorksheet") -> Iterator[Row]:
    # Other programs often store a wrong size for the sheet, which would cut the table short.
    sheet.reset_dimensions()
    width = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        yield number, cells + [""] * (width - len(cells))


def _text(cell: "Cell") -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if type(value) in (int, float) and (
        sign := _SHOWN_AS_A_LIMIT.fullmatch(cell.number_format or "")
    ):
        return sign[1] + _number(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return _number(value)


def _number(value: object) -> str:
    if type(value) is float and str(value)[-4:-3] == "." and "e" not in str(value):
        return f"{value}0"  # Unlike the text 1.234, a stored number is not ambiguous.
    return str(value)
