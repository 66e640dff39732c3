"""Where the table is in a file: its delimiter, its header, and the rows that hold data."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from spartan_bayes.io.dates import looks_like_date
from spartan_bayes.io.spelling import is_number, is_word

WHITESPACE = " "
SAMPLE_ROWS = 300

Row = tuple[int, list[str]]  # the line, counted from 1, and its cells

_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_MARKS = (",", ";", "\t", "|")
_END = "\ue000"
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%‰°]|°\s?[CFENW]|deg\w*|pp[mbt]|(wt|vol)\.? ?%|[kcmµμun]?[mglLsSV][23²³]?"
    r"|ft|feet|ha|met(er|re)s|[^\W\d]{1,4}[23²³]? ?/ ?\d*[^\W\d]{1,3}[23²³]?|units?"
)


class Layout(NamedTuple):
    """The column names, and the line after which the data begin."""

    names: list[str] | None
    after: int
    width: int


def split_rows(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[Row]:
    """Split lines into cells. Quotes protect delimiters and line breaks."""
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, 1):
            if '"' not in line:
                yield number, line.split()
            else:
                tokens = _TOKEN.findall(line)
                yield number, [bare or quoted.replace('""', '"') for quoted, bare in tokens]
        return
    # The reader accepts a quote that is never closed. It then swallows the mark of the end.
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                break
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        pass
    raise ValueError(f'Line {number} of {path} opens a quote (") that is never closed. Remove it.')


def sample(rows: Iterable[Row]) -> list[Row]:
    """The first rows that hold anything, without stray spaces."""
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return list(islice((row for row in stripped if any(row[1])), SAMPLE_ROWS))


def is_comment(cells: list[str], width: int) -> bool:
    """A line behind a "#", unless it is a whole row whose first label begins with one."""
    first = cells[0].lstrip()
    if not first.startswith("#") or not is_word(first):
        return False
    return first[1:2] in ("", " ", "#") or len(cells) != width or not any(cells[1:])


def find_delimiter(open_lines: Callable[[], Iterable[str]], path: Path) -> str:
    """The delimiter under which the first rows look most like a table."""
    scores, failures = {}, []
    for delimiter in ("\t", ";", ",", "|", WHITESPACE):
        rows: list[Row] = []
        try:
            rows.extend(islice(split_rows(open_lines(), delimiter, path), 10 * SAMPLE_ROWS))
        except ValueError as error:
            failures.append(error)
        scores[delimiter] = _score(sample(rows), delimiter)
    if failures and max(scores.values()) <= 0:
        raise failures[0]
    return max(scores, key=lambda delimiter: scores[delimiter])


def _score(rows: list[Row], delimiter: str) -> float:
    if not rows:
        return 0.0
    layout = find_header(rows)
    body = [cells for line, cells in rows if line > layout.after] or [rows[-1][1]]
    body = [cells for cells in body if not is_comment(cells, layout.width)] or body
    cells = [cell for row in body[:50] for cell in row if cell]
    even = sum(len(row) == layout.width for row in body) / len(body)
    numbers = sum(not is_word(cell) or looks_like_date(cell) for cell in cells) / len(cells)
    unsplit = sum(";" in cell or "\t" in cell for cell in cells) / len(cells)
    names = layout.names or []
    named = len(names) > 0 and abs(len(names) - layout.width) <= (layout.width > 2)
    if layout.width == 1:
        unsplit += any(mark in name for name in names for mark in ",;\t|")
    handicap = 0.4 * (layout.width == 1) + 0.1 * (delimiter == WHITESPACE)
    return 1 + even + numbers + 0.75 * named - 0.9 * unsplit - handicap


def find_header(rows: list[Row], header_line: int | None = None) -> Layout:
    """Find the row of names among titles, comments and units."""
    plain = [row for row in rows if not row[1][0].startswith("#")] or rows
    widths = Counter(len(cells) for _, cells in plain[len(plain) // 3 :])
    width = max(widths, key=lambda width: (widths[width], width))
    if header_line is not None:
        names = [_without_hash(cells) for line, cells in rows if line == header_line]
        if header_line and not names:
            raise ValueError(f"header_line={header_line} is an empty line, or far down the file.")
        return Layout(names[0] if names else None, header_line, width)
    plain = [row for row in rows if not is_comment(row[1], width)] or rows
    numeric = _numeric_columns([cells for _, cells in plain[max(1, len(plain) // 3) :]], width)
    at = _header_position(plain, numeric, width)
    if at is None:
        # numpy.savetxt and gnuplot put the names behind a "#".
        above = [_without_hash(cells) for line, cells in rows if line < plain[0][0]]
        names = [cells for cells in above if len(cells) == width and all(map(is_word, cells))]
        first = next((line for line, cells in plain if len(cells) >= width), plain[0][0])
        return Layout(names[-1] if names else None, first - 1, width)
    after = plain[at][0]
    if at + 1 < len(plain) and _is_units(plain[at + 1][1], numeric):
        after = plain[at + 1][0]
    return Layout(_without_hash(plain[at][1]), after, width)


def with_names_split_anew(layout: Layout, lines: Iterable[str], delimiter: str) -> Layout:
    """Allow the header a delimiter of its own, as in "# id, lat, lon" above spaced numbers."""
    names = layout.names or []
    has_stray_marks = len(names) > 1 and all(name.endswith(_MARKS) for name in names[:-1])
    if layout.width == 1 or (len(names) == layout.width and not has_stray_marks):
        return layout
    above = [line.strip() for line in islice(lines, layout.after) if line.strip("#-= \t\n")]
    if not above or (delimiter != WHITESPACE and delimiter in above[-1]):
        return layout
    text = above[-1].lstrip("#%").strip()
    splits = [next(csv.reader([text], delimiter=mark, skipinitialspace=True)) for mark in _MARKS]
    # Any title has spaces, so they part names only in a comment, where programs write those.
    for cells in [*splits, text.split() if above[-1][0] in "#%" else []]:
        cells = [cell.strip() for cell in cells]
        if len(cells) == layout.width and all(map(_is_name, cells)):
            return layout._replace(names=cells)
    return layout


def _numeric_columns(rows: list[list[str]], width: int) -> list[int]:
    columns = [[row[at] for row in rows[:60] if at < len(row) and row[at]] for at in range(width)]
    return [
        at
        for at, cells in enumerate(columns)
        if sum(map(_is_value, cells)) > sum(_is_name(cell) for cell in cells)
    ]


def _header_position(rows: list[Row], numeric: list[int], width: int) -> int | None:
    """The row with most names over columns of numbers, before the data have clearly begun."""
    fills = [sum(map(bool, cells)) for _, cells in rows]
    usual_fill = sorted(fills)[len(fills) // 2]
    best, best_key, data_run = None, (0, 0), 0
    for at, (line, cells) in enumerate(rows):
        # R writes no name over the row names, so the header may be one cell short.
        aligned = [""] * (len(cells) == width - 1) + cells
        over = [aligned[column] for column in numeric if column < len(aligned)]
        names, values = sum(map(_is_name, over)), sum(map(_is_value, over))
        data_run = data_run + 1 if values > names and fills[at] >= usual_fill else 0
        if data_run == 2:
            break
        # A title split at its spaces or commas has more cells than the table has columns.
        fitting = fills[at] <= width or cells[0] == "#"
        if names < max(values, 1) or 2 * fills[at] < usual_fill:
            continue
        if best is not None and cells == rows[best][1]:
            continue  # the header again, where two files were joined
        is_under_names = best == at - 1 and not any(map(is_number, rows[at - 1][1]))
        if is_under_names and _is_units(cells, numeric):
            continue
        key = (names * fitting, min(len(set(cells) - {""}), width) + (len(cells) == width))
        after_gap = at > 0 and line > rows[at - 1][0] + 1
        if key > best_key or (key == best_key and (after_gap or names > 1)):
            best, best_key = at, key
    if best is not None:
        return best
    first = next(at for at, fill in enumerate(fills) if fill >= usual_fill)
    cells = rows[first][1]
    over = [cells[column] for column in numeric if column < len(cells)]
    years = all(re.fullmatch(r"(19|20)\d\d", cell) or not _is_value(cell) for cell in over)
    return first if years and any(map(_is_name, cells)) else None


def _is_value(cell: str) -> bool:
    return is_number(cell) or looks_like_date(cell)


def _is_name(cell: str) -> bool:
    # Sodium and neodymium are names, although "NA" and "nd" are not.
    return cell in ("Na", "Nd") or (is_word(cell) and not looks_like_date(cell))


def _is_units(cells: list[str], numeric: list[int]) -> bool:
    over = [cells[column] for column in numeric if column < len(cells) and cells[column]]
    if len(cells) > 1 and all(re.fullmatch(":?[-=]+:?", cell) for cell in cells if cell):
        return True  # a rule under the header
    known = sum(bool(_UNIT.fullmatch(cell)) and _is_name(cell) for cell in over)
    return not any(map(_is_value, cells)) and 2 * known > sum(map(_is_name, over))


def _without_hash(cells: list[str]) -> list[str]:
    if cells[0] == "#":
        return cells[1:]
    return [re.sub(r"^#+ +", "", cells[0]), *cells[1:]]


def find_gslib(lines: Iterable[str]) -> Layout | None:
    """GeoEAS and GSLIB: a title, the number of variables, one name a line, then the rows."""
    lines = iter(lines)
    next(lines, "")
    counts = next(lines, "").split()
    if not counts or not counts[0].isdecimal() or not 0 < int(counts[0]) <= 10_000:
        return None
    width = int(counts[0])
    names = [line.strip() for line in islice(lines, width)]
    first = next((line.replace(",", " ").split() for line in lines if line.strip()), [])
    if len(first) != width or sum(map(is_word, first)) > width / 2:
        return None
    # In a plain table whose first cell happens to be a small number, the "names" are rows of data.
    if not all(name and _is_name(name.split()[0]) for name in names):
        return None
    # GeoEAS puts the unit on the same line, set off by padding.
    short = [re.split(r"\s{2,}|\t", name)[0] for name in names]
    return Layout(short if len(set(short)) == width else names, width + 2, width)
