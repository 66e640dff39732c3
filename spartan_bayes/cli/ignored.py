"""Flags that were typed but have no effect. They get a warning, so that scripts go on working."""

from collections.abc import Iterable
from types import SimpleNamespace

from spartan_bayes._checks import warn
from spartan_bayes.cli.wording import flags


def warn_if_given(options: SimpleNamespace, names: Iterable[str], reason: str) -> None:
    """`reason` ends the sentence "--flag has no effect ..."."""
    given = [_as_typed(options, name) for name in names if name in options.given]
    if len(given) == 1:
        warn(f"{given[0]} has no effect {reason}.")
    elif given:
        warn(f"{', '.join(given[:-1])} and {given[-1]} have no effect {reason}.")


def _as_typed(options: SimpleNamespace, name: str) -> str:
    flag = flags()[name]
    return flag.opposite if flag.opposite and getattr(options, name) is False else flag.name
