"""Numbers such as -9999, which often stand for a missing value.

A number is named only if it is a customary code and also lies far from all the others, so the long
tail of skewed data raises no alarm.
"""

import numpy as np

from spartan_bayes._checks import listing

_NINES = [10.0**whole - 10.0**-decimals for whole in range(2, 11) for decimals in range(5)]
_OTHERS = [999.25, 7777, 8888, 9998, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1]
_CODES = np.array([*_NINES, *_OTHERS], np.float32)  # many files hold single precision
# Fill values such as 1e20, NetCDF's 9.97e36, and the largest numbers of a type.
_HUGE, _TIMES_THE_REST = 9e18, 1e6
_FEWEST_OTHERS = 5
# How many times their range a code must lie from the other values. A true 99 is not rare.
_RANGES_AWAY, _RANGES_AWAY_BELOW_100 = 3, 10


def code_notices(what: str, values: np.ndarray, rows: np.ndarray) -> list[str]:
    """A warning if some of `values`, which are those of `rows`, look like codes for missing."""
    is_coded, others = _find_codes(values)
    if not is_coded.any():
        return []
    codes = listing(f"{code:.7g}" for code in np.unique(values[is_coded]))
    return [
        f"{what} is {codes} in row {listing(rows[is_coded])}, while its other values lie between "
        f"{others.min():.7g} and {others.max():.7g}. That looks like a code for a missing value, "
        "but it is used as a number. If it is a code, remove those rows."
    ]


def _find_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Marks the codes, and gives the values that are surely none."""
    sizes = np.abs(values)
    is_huge = sizes >= _HUGE
    is_customary = np.isin(np.minimum(sizes, _HUGE).astype(np.float32), _CODES)
    others = values[~(is_huge | is_customary | np.isnan(values))]
    if len(others) < _FEWEST_OTHERS or not (is_huge | is_customary).any():
        return np.zeros(len(values), bool), others
    low, high = others.min(), others.max()
    ranges_away = np.where(sizes < 100, _RANGES_AWAY_BELOW_100, _RANGES_AWAY)
    is_far = np.maximum(low - values, values - high) > ranges_away * (high - low)
    if low >= 0:  # a long upper tail does not excuse a negative amount
        is_far |= (values < 0) & (low - values > np.quantile(others, 0.25) - low)
    is_huge &= sizes[is_huge].min(initial=np.inf) > _TIMES_THE_REST * max(-low, high)
    is_coded = is_huge | (is_customary & is_far)
    return is_coded, values[~(is_coded | np.isnan(values))]
