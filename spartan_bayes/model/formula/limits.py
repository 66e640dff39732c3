"""Which rows are censored, and on which side once the formula's left side has acted."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io import spelling
from spartan_bayes.io.columns import describe_cells, find_column, folded
from spartan_bayes.io.limit_cells import read_bounded

_SIDES = {
    **dict.fromkeys(["left", "below", "-1", "<=", "=<", *spelling.BELOW], -1),
    **dict.fromkeys(["right", "above", "1", "+1", ">=", "=>", *spelling.ABOVE], 1),
    **dict.fromkeys(["none", "0", "="], 0),
}
_TRUTH_WORDS = ("true", "false", "yes", "no", "t", "f", "y", "n", "wahr", "falsch", "ja", "nein")
_FLAGS = "'left' or -1 below a limit, 'right' or 1 above one, and 'none', 0 or nothing otherwise"
_LEVELS = np.linspace(0, 1, 17)
_STEPS_BEYOND = np.array([1e-6, 0.1, 0.5, 0.9, 1.0])


class Readings(NamedTuple):
    """The columns that the left side reads, for every row of the table.

    Attributes:
        values: Numbers and limits, NaN where missing.
        sides: Of each cell.
        of_whole: The sides that `censored=` gives to a left side of several columns.
    """

    values: pd.DataFrame
    sides: pd.DataFrame
    of_whole: np.ndarray
    notices: list[str]

    @property
    def is_censored(self) -> np.ndarray:
        return np.asarray(self.sides.to_numpy().any(axis=1) | (self.of_whole != 0))


def read_responses(table: pd.DataFrame, names: list[str], censored: Hashable | None) -> Readings:
    columns = {name: table[find_column(table, name, "The formula")] for name in names}
    read = {name: read_bounded(column, "the response") for name, column in columns.items()}
    values = pd.DataFrame({name: each.values for name, each in read.items()})
    sides = pd.DataFrame({name: each.sides for name, each in read.items()})
    notices = [_of_cells(columns[name], *each) for name, each in read.items() if each.sides.any()]
    of_whole = np.zeros(len(table), int)
    if censored is None or not names:
        return Readings(values, sides, of_whole, notices)

    if np.ndim(np.asarray(censored, object)) or isinstance(censored, bool):
        raise ValueError(f"censored must be the name of a column that holds {_FLAGS}.")
    if str(censored) in ("left", "right") and str(censored) not in map(folded, table.columns):
        raise ValueError(
            f"censored must name a column, and the table has none called {censored!r}. Add one "
            f"that holds {_FLAGS}."
        )
    column = table[find_column(table, censored, "censored")]
    is_coded, column = column.dtype.kind in "iuf", column.astype(object)
    flags = _read_flags(column)
    is_flagged = np.nan_to_num(flags) != 0
    if (rows := np.flatnonzero(is_flagged & values.isna().any(axis=1))).size:
        raise ValueError(
            f"Column {column.name!r} (censored) marks row {listing(rows)} as censored, but "
            f"{listing(names)} is empty there. Write the limit in its place: leaving those rows "
            "out would bias the map."
        )
    for name, own in sides.items():
        is_at_odds = (own != 0) & ~np.isnan(flags) & ((own != flags) | (len(names) > 1))
        if (rows := np.flatnonzero(is_at_odds)).size:
            raise ValueError(
                f"Column {name!r} has {describe_cells(columns[str(name)], rows)}, but column "
                f"{column.name!r} (censored) has {describe_cells(column, rows[:1])}. Make them "
                "agree, or drop censored, since such cells are enough."
            )
    if len(names) > 1:
        of_whole[is_flagged] = flags[is_flagged]
        notices += [
            f"The left side reads several columns, so {column.name!r} (censored) is taken to speak "
            "of its value as a whole. To censor one column, write its cells as in '<0.5'."
        ] * bool(is_flagged.any())
    else:
        sides.loc[is_flagged, names[0]] = flags[is_flagged].astype(int)
        notices += _of_ones(column, flags, values[names[0]].to_numpy()) if is_coded else ()
    return Readings(values, sides, of_whole, notices)


def sides_after(
    label: str, left_side: Callable[[pd.DataFrame], np.ndarray], readings: Readings
) -> np.ndarray:
    """For every row, the side on the scale of `left_side`. One that decreases flips it."""
    found, is_complete = readings.of_whole.copy(), readings.values.notna().all(axis=1)
    for name, sides in readings.sides.items():
        for side in (-1, 1):
            if not (rows := np.flatnonzero((sides == side) & is_complete)).size:
                continue
            own = side * _directions(label, left_side, readings.values, str(name), rows, side)
            if (at_odds := rows[own * found[rows] < 0]).size:
                raise ValueError(
                    f"In row {listing(at_odds)}, one limit bounds {label} from above and another "
                    "from below, so nothing is known of it. Fit one of those columns by itself."
                )
            found[rows] = np.where(own, own, found[rows])
    return found


def of_unmeasured_terms(matrix: np.ndarray, terms: list[str], sides: np.ndarray) -> Iterator[str]:
    """A notice if only limits tell of a coefficient, as where a whole category is below one."""
    if not (sides.any() and terms):
        return
    basis, triangle = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))
    shares, axes = np.linalg.eigh(basis[sides == 0].T @ basis[sides == 0])
    if shares[0] > 1e-10:
        return
    changes = sides * (basis @ axes[:, 0])
    if changes.min() > -1e-8 or changes.max() < 1e-8:  # no limit stops it
        weights = np.abs(np.linalg.solve(triangle, axes[:, 0]))
        names = listing(np.array(terms)[weights > 1e-6 * weights.max()])
        yield (
            f"Only censored rows tell of {names}, so the data bound that on one side, and the "
            "prior decides how far beyond the limits those rows lie. Merge or drop the term, or "
            "rely there only on the chance of passing the limit."
        )


def _directions(
    label: str,
    left_side: Callable[[pd.DataFrame], np.ndarray],
    values: pd.DataFrame,
    name: str,
    rows: np.ndarray,
    side: int,
) -> np.ndarray:
    """1 or -1 where the left side rises or falls with the column, and 0 where the limit fixes it.

    Any expression may stand there, so it is tried across the data and beyond each limit.
    """
    distinct, copies = np.unique(values.iloc[rows].to_numpy(), axis=0, return_inverse=True)
    known, position = values[name].dropna().to_numpy(), list(values).index(name)
    limits, reach = distinct[:, [position]], np.ptp(known) or 1.0
    # Data that are never negative stay so. Other ends, such as 100%, are unknown.
    ends_at_zero = (limits > 0) & (side < 0) & (known.min() >= 0)
    near, far = (side * np.where(ends_at_zero, limits, share * reach) for share in (0.01, 1e6))
    across = np.tile(np.quantile(known, _LEVELS), (len(limits), 1))
    tried = np.hstack([limits, limits + near * _STEPS_BEYOND, across, limits + far])
    cells = np.repeat(distinct, tried.shape[1], axis=0)
    cells[:, position] = tried.ravel()
    results = left_side(pd.DataFrame(cells, columns=values.columns)).reshape(tried.shape)

    changes = np.where(np.isfinite(results), results, np.nan) - results[:, :1]
    is_beyond = side * (tried - limits) > 0
    is_fixed = ((changes == 0) | ~is_beyond).all(axis=1)
    slopes = np.where(tried == limits, np.nan, np.sign(changes) * np.sign(tried - limits))[:, :-1]
    rises, falls = (((slopes == sign) | np.isnan(slopes)).all(axis=1) for sign in (1, -1))
    if (bad := ~(rises | falls | is_fixed)).any():
        raise ValueError(
            f"{name} is censored in row {listing(rows[bad[copies.ravel()]])}, but {label} does "
            f"not only rise or only fall with it, so the limit {limits[bad][0, 0]:g} is no limit "
            f"of {label}. Use a left side such as {name} or log({name})."
        )
    return np.where(is_fixed, 0, np.where(rises, 1, -1))[copies.ravel()]


def _read_flags(column: pd.Series) -> np.ndarray:
    """-1, 0 or 1, and NaN where the cell is empty."""
    codes, cells = pd.factorize(column.to_numpy(dtype=object), use_na_sentinel=False)
    texts = ["" if pd.isna(cell) is True else folded(cell).removesuffix(".0") for cell in cells]
    texts = [text.replace(spelling.MINUS_SIGNS[0], "-") for text in texts]
    is_known = np.array([text in _SIDES or text in spelling.MISSING_NUMBER for text in texts], bool)
    if (rows := np.flatnonzero(~is_known[codes])).size:
        is_truth = texts[codes[rows[0]]] in _TRUTH_WORDS
        reason = "which does not say on which side of its limit a value lies" * is_truth
        raise ValueError(
            f"Column {column.name!r} (censored) has {describe_cells(column, rows)}, "
            f"{reason or 'which is no side of a limit'}. Write {_FLAGS}."
        )
    return np.array([_SIDES.get(text, np.nan) for text in texts], float)[codes]


def _of_cells(column: pd.Series, values: np.ndarray, sides: np.ndarray) -> str:
    rows = np.flatnonzero(sides)
    first = rows[0]
    return (
        f"Column {column.name!r} has a limit in {len(rows):,} of {len(column):,} rows, such as "
        f"{describe_cells(column, rows[:1])}. They are fitted as censored: that value is known "
        f"only to lie {'below' if sides[first] < 0 else 'above'} {values[first]:.12g}."
    )


def _of_ones(column: pd.Series, flags: np.ndarray, values: np.ndarray) -> Iterator[str]:
    """Many sheets mark what was not detected with a 1, which here means the other side."""
    others = values[(flags != 1) & ~np.isnan(values)]
    if (flags == -1).any() or not (flags == 1).any():
        return
    if others.size and np.median(values[flags == 1]) <= np.quantile(others, 0.25):
        yield (
            f"In column {column.name!r} (censored), 1 means that the truth lies above the value, "
            "yet those rows hold low values. If they lie below a detection limit, write -1 or "
            "'left'. If 1 is right, write 'right'."
        )
