"""When sites count as fixed stations, and how large a field in slices may be."""

from spartan_bayes.solvers.time.components import Slices

_MOST_STATIONS_BY_DEFAULT, _STATIONS_AT_ANY_FILL = 300, 50
_LEAST_FILL = 0.2  # the share of the stations' times that have a value
# Places squared times the times. A map's factorisation takes about 120 bytes for each.
_MOST_DENSE_ENTRIES = 6e7
_MOST_NODES_THAT_RELAX, _MOST_SPARSE_EFFECTS = 2500, 1_000_000


def suits_slices(sites: int, times: int, cells: int, request: str) -> bool:
    """`cells` counts the distinct pairs of a site and a time, and `request` is the solver's."""
    is_cheaper = times * sites**3 <= cells**3 and times * sites**2 <= _MOST_DENSE_ENTRIES
    if request != "auto":
        return request == "exact" and is_cheaper
    is_full = cells >= _LEAST_FILL * sites * times or sites <= _STATIONS_AT_ANY_FILL
    return is_cheaper and is_full and sites <= _MOST_STATIONS_BY_DEFAULT


def check_slices(slices: Slices) -> None:
    places, times = slices.places, len(slices.times)
    size = f"{places:,} places at {times:,} times"
    is_large = places**2 * times > _MOST_DENSE_ENTRIES
    if slices.relaxes and (is_large or places > _MOST_NODES_THAT_RELAX):
        raise ValueError(
            f"dynamics='relaxation' takes dense algebra for each time, which {size} are too many "
            f"for. It serves up to {_MOST_NODES_THAT_RELAX:,} places, and while their square "
            f"times the times is below {_MOST_DENSE_ENTRIES / 1e6:.0f} million. Use dynamics='ar1'."
        )
    if slices.space.is_kriged and is_large:
        raise ValueError(
            f"time_start='innovation' takes dense algebra for each time, which {size} are too many "
            "for. Drop it."
        )
    if not slices.space.is_kriged and places * times > _MOST_SPARSE_EFFECTS:
        raise ValueError(
            f"A field on nodes has a value at every place and time, and {size} are more than "
            f"{_MOST_SPARSE_EFFECTS:,}. Round the times, as to months; or give coords and a field "
            "on points, such as 'spartan'."
        )
