"""Gather the rows of a file into columns of text, accounting for every line that holds data."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spartan_bayes._checks import listing, warn
from spartan_bayes.io.cells import TEXT
from spartan_bayes.io.layout import WHITESPACE, Layout, Row, is_comment
from spartan_bayes.io.limits import check_rows
from spartan_bayes.io.spelling import is_number, is_word

_BLOCK_ROWS = 20_000
_INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{WORD JOINER}\u200e\u200f\x1a\0"
# Full-width digits and no-break spaces look like the plain ones, and mean the same.
_AS_SEEN: dict[int, str | None] = {
    **dict.fromkeys(map(ord, _INVISIBLE)),
    **{ord(plain) + 0xFEE0: plain for plain in "0123456789.+-"},
    ord("\N{NO-BREAK SPACE}"): " ",
}
_FIND_UNSEEN = re.compile(f"[{''.join(map(chr, _AS_SEEN))}]")
_CODE_FENCE = "```"
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|mittelwert):?", re.I)


class Records(NamedTuple):
    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray


def gather(rows: Iterable[Row], layout: Layout, delimiter: str | None, path: Path) -> Records:
    """`delimiter` is None for a workbook, whose cells cannot slip into another column."""
    header = layout.names or [""] * layout.width
    if len(header) == layout.width - 1 and delimiter in (WHITESPACE, "\t"):
        header = ["", *header]  # R writes no name over the row names.
    while delimiter == "," and len(header) > layout.width and not header[-1]:
        header = header[:-1]
    width = len(header)
    blocks, line_blocks, short = [], [], []
    block: list[list[str]] = []
    lines: list[int] = []
    for line, cells in rows:
        if line <= layout.after or not cells:
            continue
        if "#" in cells[0] and is_comment(cells, width):
            continue
        if len(cells) != width:
            if not "".join(cells).translate(_AS_SEEN).strip():
                continue
            if len(cells) < width:
                short.append(line)
            elif "".join(cells[width:]).strip():
                if delimiter is None:
                    short.append(-line)
                else:
                    raise _uneven(line, len(cells), width, path)
            cells = (cells + [""] * width)[:width]
        block.append(cells)
        lines.append(line)
        if len(block) == _BLOCK_ROWS:
            blocks.append(_compact(block, width))
            line_blocks.append(np.array(lines))
            check_rows(len(blocks) * _BLOCK_ROWS, f"The start of {path}")
            block, lines = [], []
    blocks.append(_compact(block, width))
    all_lines = np.concatenate([*line_blocks, np.array(lines, dtype=int)])
    columns = [np.concatenate([each[:, at] for each in blocks]) for at in range(width)]
    records = _without_extras(Records(header, columns, all_lines), path)
    _report_uneven(records, short, delimiter, path)
    return _named(records, path)


def _compact(block: list[list[str]], width: int) -> np.ndarray:
    if _FIND_UNSEEN.search("".join(map("".join, block))):
        block = [[cell.translate(_AS_SEEN) for cell in cells] for cells in block]
    return np.strings.strip(np.array(block, dtype=TEXT).reshape(-1, width))


def _uneven(line: int, count: int | None, width: int, path: Path) -> ValueError:
    return ValueError(
        f"Line {line} of {path} has {count or 'fewer'} cells, but the header has {width}. Put "
        "quotes round a cell that holds the delimiter, and write NA in an empty one. If the "
        "layout was misjudged, give read_table's option delimiter= or header_line=."
    )


def _report_uneven(records: Records, uneven: list[int], delimiter: str | None, path: Path) -> None:
    """`uneven` has the short lines, and with a minus sign those that run beyond the header."""
    beyond = [-line for line in uneven if line < 0]
    if beyond:
        warn(f"Cells to the right of the header of {path} were left out: line {listing(beyond)}.")
    short = np.intersect1d(uneven, records.lines).astype(int)
    if short.size and delimiter == WHITESPACE:
        raise _uneven(short[0], None, len(records.names), path)
    if short.size and delimiter is not None and records.names[-1]:
        warn(
            f"Line {listing(short)} of {path} has fewer cells than the header. "
            "The last columns are missing there."
        )
    if delimiter not in (None, WHITESPACE) and len(records.columns) > 1:
        for cells in records.columns:
            for row in np.flatnonzero(np.strings.find(cells, "\n") >= 0):
                if cells[row].count(delimiter) >= max(2, len(records.columns) - 1):
                    warn(
                        f"A quoted cell on line {records.lines[row]} of {path} seems to hold "
                        'whole rows. If so, remove the stray quote (").'
                    )
                    return


def _without_extras(records: Records, path: Path) -> Records:
    """Drop empty rows, repeats of the header, and notes and totals under the table."""
    names, columns, lines = records
    filled = sum((cells != "").astype(np.int32) for cells in columns)
    repeats = np.logical_and.reduce([c == name for c, name in zip(columns, names, strict=True)])
    kept = np.flatnonzero((filled > 0) & ~repeats)
    used = [cells for cells in columns if (cells != "").any()]
    end = len(kept)
    while end > 1 and len(kept) - end < 30 and _is_footer(used, kept[:end]):
        end -= 1
    if end < len(kept):
        text = next(cells[kept[end]] for cells in used if cells[kept[end]])
        warn(
            f"Line {listing(lines[kept[end:]])} of {path} ({text[:40]!r}) was taken for a note "
            "or a total under the table, and left out."
        )
    if end == len(lines):
        return records
    return Records(names, [cells[kept[:end]] for cells in columns], lines[kept[:end]])


def _is_footer(columns: list[np.ndarray], rows: np.ndarray) -> bool:
    cells = [column[rows[-1]] for column in columns]
    if cells[0] == _CODE_FENCE and not any(cells[1:]):
        return True
    if len(cells) < 2 or not is_word(cells[0]):
        return False
    under_numbers = is_number(columns[0][rows[0]])
    if _SUMMARY.fullmatch(cells[0]):
        return under_numbers or not (columns[0][rows[:-1]] == cells[0]).any()
    # A lone label may be an area without data, so more is asked of it than being alone.
    prose = ":" in cells[0] or cells[0].count(" ") >= 3
    return not any(cells[1:]) and (under_numbers or prose)


def _named(records: Records, path: Path) -> Records:
    """Give every column one name of its own, and drop those with neither a name nor a cell."""
    names: list[str] = []
    columns = []
    for position, (text, cells) in enumerate(zip(records.names, records.columns, strict=True), 1):
        if not text and not (cells != "").any():
            continue
        wanted = " ".join(text.translate(_AS_SEEN).split()) or f"column_{position}"
        name, copy = wanted, 1
        while name in names or (copy > 1 and name in records.names):
            copy += 1
            name = f"{wanted}_{copy}"
        if copy > 1:
            warn(f"{path} has the column {wanted!r} twice. The later one is named {name!r}.")
        names.append(name)
        columns.append(cells)
    return Records(names, columns, records.lines)
