"""The text formats of GeoDa, spdep and INLA: GAL, GWT and INLA's graph files."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from spartan_bayes._checks import listing, warn
from spartan_bayes.io.decoding import find_encoding, open_text
from spartan_bayes.io.layout import WHITESPACE, Row, split_rows
from spartan_bayes.io.spelling import is_number
from spartan_bayes.io.tables import unpacked_content

_SUFFIXES = (".gal", ".gwt")
_NO_NAME = ("unknown", "na", "null")


class NeighbourLists(NamedTuple):
    """What a file says.

    Attributes:
        neighbours: From each label that the file has to those of its neighbours.
        size: The number of areas. A GWT file does not list those without neighbours.
        is_numbered: Whether the labels count from 0 or 1, and are not said to be a column's.
        is_positional: Whether those numbers are surely positions, as INLA's are, and not labels.
    """

    neighbours: dict[str, list[str]]
    size: int
    is_numbered: bool
    is_positional: bool = False


def read_neighbour_lists(path: Path) -> NeighbourLists | None:
    """None for a file in some other format."""
    content, is_declared = unpacked_content(path), path.suffix.lower() in _SUFFIXES
    # Latin-1 reads any bytes, and a first look needs only the digits.
    glance = _rows(content[:2000].translate(None, b"\0\xef\xbb\xbf\xfe\xff"), "latin-1", path)
    start = [cells for _, cells in islice(glance, 2)]
    if len(start) < 2 or _size(start[0], is_declared) is None or not _begins_a_record(start[1]):
        return None
    (_, header), *body = _rows(content, find_encoding(content, path, None), path)
    size = _size(header, is_declared) or 0
    names_a_column = len(header) > 3 and header[-1].casefold() not in _NO_NAME
    # An INLA file has three numbers in every line only if each area has one neighbour.
    if all(len(cells) == 3 for _, cells in body) and any(cells[1] != "1" for _, cells in body):
        neighbours = _from_triples(body, size, path)
        numbers = [] if names_a_column else _numbering(neighbours, size)
        neighbours = {label: neighbours.get(label, []) for label in numbers or neighbours}
        return NeighbourLists(neighbours, size, bool(numbers))
    try:
        neighbours = _from_lists(body, size, path)
    except ValueError:
        if not is_declared and all(len(cells) == 2 for _, cells in body):
            return None  # a table of edges under its count
        raise
    numbers = [] if names_a_column else _numbering(neighbours, size)
    neighbours = {label: neighbours[label] for label in numbers or neighbours}
    # INLA's numbers are those of a GAL file, but with an area's neighbours on its own line.
    is_inla = bool(numbers) and len(body) == size
    return NeighbourLists(neighbours, size, bool(numbers), is_inla)


def _rows(content: bytes, encoding: str, path: Path) -> Iterator[Row]:
    rows = split_rows(open_text(content, encoding), WHITESPACE, path)
    return (row for row in rows if row[1] and not row[1][0].startswith(("#", "\x1a")))


def _size(header: list[str], is_declared: bool) -> int | None:
    """The number of areas, from "49" or from "0 49 columbus POLYID"."""
    if len(header) == 1 and header[0].isdecimal():
        return int(header[0])
    if len(header) < 2 or header[0] not in ("0", "1") or not header[1].isdecimal():
        return None
    # "0 49" and "0 49 1.5" may be the first row of a table of edges.
    return int(header[1]) if is_declared or not all(map(is_number, header)) else None


def _begins_a_record(cells: list[str]) -> bool:
    return (len(cells) > 1 and cells[1].isdecimal()) or (len(cells) == 3 and is_number(cells[2]))


def _numbering(neighbours: dict[str, list[str]], size: int) -> list[str]:
    """The numbers of all the areas, if the labels can only be a count from 0 or from 1."""
    if size > 2 * len(neighbours) + 1000:
        return []
    counts = [[str(number) for number in range(first, first + size)] for first in (0, 1)]
    fitting = [count for count in counts if neighbours.keys() <= set(count)]
    return fitting[0] if len(fitting) == 1 else []


def _from_lists(body: list[Row], size: int, path: Path) -> dict[str, list[str]]:
    """Each record is a label, a count, and that many labels, and it starts a line."""
    neighbours: dict[str, list[str]] = {}
    rows = iter(body)
    for line, cells in rows:
        if len(cells) < 2 or not cells[1].isdecimal():
            raise ValueError(
                f"Line {line} of {path} should give an area and its number of neighbours, but "
                f"has {' '.join(cells)[:40]!r}. Correct it, or the count in the record before it."
            )
        label, count, near = cells[0], int(cells[1]), cells[2:]
        while len(near) < count and (more := next(rows, None)):
            near += more[1]
        if len(near) != count:
            raise ValueError(
                f"Line {line} of {path} gives the area {label!r} {count} neighbours, but the list "
                "that follows has another length. Correct the count or the list."
            )
        if label in neighbours:
            raise ValueError(f"Line {line} of {path} lists the area {label!r} again. Keep one.")
        neighbours[label] = near
    if len(neighbours) != size:
        raise _miscounted(size, len(neighbours), path)
    unknown = sorted({label for near in neighbours.values() for label in near} - set(neighbours))
    if unknown:
        raise ValueError(
            f"{path} names {listing(map(repr, unknown))} as a neighbour, but not as an area. "
            "Correct the label, or give that area a record of its own."
        )
    return neighbours


def _from_triples(body: list[Row], size: int, path: Path) -> dict[str, list[str]]:
    neighbours: dict[str, list[str]] = {}
    for _, (label, other, _) in body:
        neighbours.setdefault(label, []).append(other)
    for _, (_, other, _) in body:
        neighbours.setdefault(other, [])
    if len(neighbours) > size:
        raise _miscounted(size, len(neighbours), path)
    if len({value for _, (label, other, value) in body if label != other}) > 1:
        warn(
            f"The third column of {path} was not used: in a GWT file it usually holds distances, "
            "which as weights would favour the farthest neighbours. If it holds weights, replace "
            "the file's first line by the words 'from to weight'."
        )
    return neighbours


def _miscounted(size: int, found: int, path: Path) -> ValueError:
    return ValueError(
        f"The first line of {path} announces {size:,} areas, but the file lists {found:,}. "
        "Correct that line, or write the file again if it was cut short."
    )
