"""Names in the posterior for the special terms: word characters only, and none twice."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from spartan_bayes.model.formula.specials import Special


def as_word(*parts: str) -> str:
    """`as_word("station", "log(w)")` is "station_log_w", and "soil[T.clay]" gives "soil_clay"."""
    return "_".join(re.findall(r"\w+", " ".join(parts).replace("[T.", " "))) or "unnamed"


def stem_of(special: Special, specials: Sequence[Special]) -> str:
    """What follows `sd_`. A term whose names an earlier one has taken gets a number."""
    taken: set[str] = set()
    for each in specials:
        for stem in _numbered(as_word(*each.stem)):
            names = {as_word(stem, ending) for ending in each.endings}
            if taken.isdisjoint(names):
                break
        if each is special:
            return stem
        taken |= names
    raise LookupError(f"{special.label} is not a term of this formula")


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after each that an earlier one equals."""
    chosen: dict[str, None] = {}
    for name in names:
        chosen[next(each for each in _numbered(name) if each not in chosen)] = None
    return list(chosen)


def _numbered(name: str) -> Iterator[str]:
    return itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
