"""Every way in which CF and GDAL mark a value as missing, and their packing of numbers."""

from collections import ChainMap
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spartan_bayes._checks import warn

_MARKS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_APPLIED = (*_MARKS, *_LIMITS, "scale_factor", "add_offset", "_Unsigned")
# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def unpacked(name: object, variable: xr.Variable, is_coordinate: bool = False) -> xr.Variable:
    """True values, with NaN for the missing, whether or not xarray has decoded the variable."""
    if variable.dtype.kind not in "iuf":
        return variable
    attrs, encoding = variable.attrs, variable.encoding
    stated = ChainMap(attrs, encoding)
    stored_type = np.dtype(encoding.get("dtype", variable.dtype))
    is_unsigned = str(stated.get("_Unsigned")).lower() == "true" and stored_type.kind == "i"
    span = 2 ** (8 * stored_type.itemsize) if is_unsigned else 0

    def as_stored(numbers: ArrayLike) -> np.ndarray:
        numbers = np.asarray(numbers)
        if span:
            return np.where(numbers < 0, numbers.astype(float) + span, numbers)
        with np.errstate(over="ignore"):
            return numbers.astype(stored_type) if stored_type.kind == "f" else numbers

    # Marks and limits are stated before scaling, so undo what xarray has scaled.
    values = stored = variable.to_numpy()
    if (done := _scaling(encoding)) != (1, 0):
        stored = (values.astype(float) - done[1]) / done[0]
        stored = np.rint(stored) if stored_type.kind in "iu" else stored
    elif span:
        values = stored = as_stored(values)
    if (scaling := _scaling(attrs)) != (1, 0):
        values = values.astype(float) * scaling[0] + scaling[1]

    marks = [mark for key in _MARKS for mark in _numbers(stated.get(key))]
    # Only NetCDF files fill by default, and only they give an encoding with "dtype".
    if "dtype" in encoding and not marks and (fill := _DEFAULT_FILL.get(stored_type.str[1:])):
        marks = [fill]
    is_missing = np.isin(stored, as_stored(marks))

    low, high = _limits(attrs)
    # Longitudes that were shifted often keep their old range, and a position is never out of one.
    if (low, high) != (-np.inf, np.inf) and not is_coordinate:
        # Against CF, many files of packed integers state their limits as true values.
        is_true = stored_type.kind in "iu" and _limit_kind(attrs) == "f"
        tested = values if is_true else stored
        least, most = (x if is_true or np.isinf(x) else as_stored(x) for x in (low, high))
        is_invalid = ((tested < least) | (tested > most)) & ~is_missing
        if is_invalid.any() and _limits_hold(name, values[is_invalid], values[~is_missing]):
            is_missing |= is_invalid
    if is_missing.any():
        values = np.where(is_missing, np.nan, values)
    kept = {key: value for key, value in attrs.items() if key not in _APPLIED}
    return xr.Variable(variable.dims, values, kept)


def _limits_hold(name: object, invalid: np.ndarray, values: np.ndarray) -> bool:
    """xarray keeps attributes through arithmetic, so kelvins' limits may sit on degrees Celsius."""
    count, total = len(invalid), int(np.isfinite(values).sum())
    are_codes = len(np.unique(invalid)) <= max(3, min(count // 10, 20))
    if are_codes and count < total:
        return True
    holds = count <= total / 2
    outcome = "count as missing" if holds else "are kept, as the range seems out of date"
    warn(
        f"{count:,} of the {total:,} values of {name!r} lie outside the valid range in its "
        f"attributes, and {outcome}. If that is wrong, correct the values or the attributes."
    )
    return holds


def _scaling(stated: Mapping[Hashable, ArrayLike]) -> tuple[float, float]:
    scale, offset = (_numbers(stated.get(key)) for key in ("scale_factor", "add_offset"))
    return float(scale[0]) if scale else 1.0, float(offset[0]) if offset else 0.0


def _limits(attrs: Mapping[Hashable, ArrayLike]) -> tuple[float, float]:
    both, low, high = (_numbers(attrs.get(key)) for key in _LIMITS)
    if len(both) == 2:
        return both[0], both[1]
    return low[0] if low else -np.inf, high[0] if high else np.inf


def _limit_kind(attrs: Mapping[Hashable, ArrayLike]) -> str:
    return next(np.asarray(attrs[key]).dtype.kind for key in _LIMITS if key in attrs)


def _numbers(attribute: ArrayLike | None) -> list[float]:
    """Some programs write numbers as text, such as "-9999" or "0, 100"."""
    if isinstance(attribute, str):
        try:
            return [float(word.rstrip("f")) for word in attribute.replace(",", " ").split()]
        except ValueError:
            return []
    return [
        each for each in np.asarray(attribute).ravel().tolist() if isinstance(each, int | float)
    ]
