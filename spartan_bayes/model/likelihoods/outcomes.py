"""A column of two labels, as 0 and 1.

Which label counts as 1 depends on the two labels alone, so that a refit on fewer rows agrees. A
saved fit reads its labels again: never change these words or their rule, or its map turns over.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import folded
from spartan_bayes.io.spelling import MISSING, MISSING_NUMBER

_YES = {
    *("true", "t", "yes", "y", "present", "presence", "p", "positive", "pos", "+", "detected"),
    *("detect", "found", "occupied", "success", "case", "infected", "diseased", "sick", "dead"),
    *("event", "ja", "oui", "si", "sí", "sim", "wahr", "vrai"),
}
_NO = {
    *("false", "f", "no", "n", "absent", "absence", "negative", "neg", "-", "undetected", "nd"),
    *("n.d.", "unoccupied", "failure", "control", "uninfected", "healthy", "alive", "none", "nein"),
    *("non", "não", "nee", "falsch", "faux"),
}
_NEGATIONS = ("no ", "not ", "non-", "non ", "no_", "not_", "non_")


class Outcomes(NamedTuple):
    """`values` has NaN for a missing cell, and `one` and `zero` are labels as they are written."""

    values: np.ndarray
    one: str
    zero: str
    is_guess: bool


def read_outcomes(column: pd.Series) -> Outcomes:
    codes, cells = pd.factorize(column.to_numpy(dtype=object), use_na_sentinel=False)
    texts = [_text(cell) for cell in cells]
    keys = np.array([_key(text) for text in texts], object)
    labels = set(keys) - MISSING
    # "none" and "-" are outcomes only where there is no other second one.
    labels -= MISSING_NUMBER - (_NO if len(labels - MISSING_NUMBER) < 2 else set())
    written = {key: text for key, text in zip(keys[::-1], texts[::-1], strict=True)}
    if len(labels) > 2:
        raise ValueError(_too_many(column.name, keys[codes], labels, written))
    if len(labels) < 2:
        found = f"is {written[labels.pop()]!r} in every row" if labels else "is empty"
        raise ValueError(
            f"There is nothing to fit: column {column.name!r} {found}. family='bernoulli' needs "
            "rows of both outcomes, so add the absences as well as the presences."
        )
    if any(np.isfinite(_number(key)) and _number(key) % 1 for key in labels):
        raise ValueError(
            f"family='bernoulli' needs two labels or whole numbers, but column {column.name!r} has "
            f"{listing(sorted(labels))}. Give a column of 0 and 1. For shares, use family='beta'."
        )
    zero, one = sorted(labels, key=lambda key: (_leaning(key), _number(key), key))
    values = np.select([keys == one, keys == zero], [1.0, 0.0], np.nan)[codes]
    # One letter says little alone: F may stand for female.
    is_clear = _leaning(one) - _leaning(zero) == 2 or any(
        len(key) > 1 and _leaning(key) and np.isinf(_number(key)) for key in labels
    )
    is_guess = (zero, one) != ("0", "1") and (not is_clear or _leaning(one) == _leaning(zero))
    return Outcomes(values, written[one], written[zero], is_guess)


def _text(cell: object) -> str:
    if pd.isna(cell) is True:
        return ""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()


def _key(text: str) -> str:
    """The same for all ways to write one label."""
    key = folded(text)
    key = {"true": "1", "false": "0"}.get(key, key)
    return f"{number + 0:.15g}" if np.isfinite(number := _number(key)) else key


def _number(key: str) -> float:
    try:
        return float(key)
    except ValueError:
        return np.inf


def _leaning(key: str) -> int:
    """Of two numbers the greater counts as 1, whatever they are."""
    if np.isfinite(_number(key)):
        return 0 if _number(key) > 0 else -1
    return (key in _YES) - (key in _NO or key.startswith(_NEGATIONS))


def _too_many(name: object, keys: np.ndarray, labels: set[str], written: dict[str, str]) -> str:
    counts = pd.Series(keys)[lambda each: each.isin(labels)].value_counts()
    rows = np.flatnonzero(pd.Series(keys).isin(counts.index[2:]))
    remedy = "Give each row one of two labels, or leave its cell empty."
    if all(np.isfinite(_number(label)) for label in labels):
        remedy = (
            f"Correct those rows, or write a condition on the left side, such as I({name} > 0). "
            "For successes among several trials use family='binomial', and for shares, 'beta'."
        )
    first, second = (written[key] for key in counts.index[:2])
    others = listing(repr(written[key]) for key in counts.index[2:])
    return (
        f"family='bernoulli' needs two outcomes, but column {name!r} has {len(labels):,}. Beside "
        f"{first!r} and {second!r} it has {others}, in row {listing(rows)}. {remedy}"
    )
