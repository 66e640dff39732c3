"""Telling a file that a later version wrote from one that is damaged."""

import itertools
import re
from collections.abc import Collection, Iterable
from dataclasses import fields

from spartan_bayes._version import __version__
from spartan_bayes.io.packing import restore
from spartan_bayes.model.formula.functions import FUNCTIONS
from spartan_bayes.model.formula.tokens import tokenise
from spartan_bayes.model.likelihoods.table import FAMILIES
from spartan_bayes.model.priors.defaults import Defaults
from spartan_bayes.model.terms.dynamics import DYNAMICS
from spartan_bayes.model.terms.fields import FIELD_KINDS, NO_FIELD
from spartan_bayes.model.terms.table import TERM_CALLS
from spartan_bayes.options import Spec
from spartan_bayes.results.storage import stored_priors
from spartan_bayes.results.storage.description import Description

_OTHER_CALLS = ("offset", "Q", "and", "or", "not", "in")
_FIELD_OF_A_TERM = re.compile(r"""\bfield\s*=\s*['"]([^'"]*)""")


class NewerFile(Exception):
    """Its text follows the file's name in a sentence."""


def refuse_unknown(what: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"{name!r} is not a name")
        if name not in known:
            raise NewerFile(f"{what} {name!r}, which spartan-bayes {__version__} does not know")


def check_names(stated: Description) -> None:
    """To ignore any of these would be to predict with another model."""
    spec, priors = stated["spec"], [*stated["priors"].values(), *stated["settled"].values()]
    refuse_unknown("has the entry", stated, Description.__annotations__)
    refuse_unknown("has the option", spec, [each.name for each in fields(Spec)])
    refuse_unknown("has the default", stated["defaults"], [each.name for each in fields(Defaults)])
    refuse_unknown("has the field", restore(spec["fields"]), [*FIELD_KINDS, NO_FIELD])
    refuse_unknown("has the family", [restore(spec.get("family", Spec.family))], FAMILIES)
    refuse_unknown("has the dynamics", [restore(spec.get("dynamics", Spec.dynamics))], DYNAMICS)
    refuse_unknown("has the distribution", stored_priors.classes_in(priors), stored_priors.CLASSES)


def explain_failure(stated: Description, error: Exception) -> None:
    """Raise `NewerFile` if a later version could have written what could not be rebuilt."""
    formula = stated["spec"]["formula"]
    if isinstance(formula, str):
        tokens = itertools.pairwise(tokenise(formula))
        called = [name.text for name, after in tokens if name.kind == "word" and after.text == "("]
        refuse_unknown("calls", called, [*FUNCTIONS, *TERM_CALLS, *_OTHER_CALLS])
        refuse_unknown("has the field", _FIELD_OF_A_TERM.findall(formula), FIELD_KINDS)
    if _release(stated["version"]) > _release(__version__):
        raise NewerFile(
            f"was saved by spartan-bayes {stated['version']}, and {__version__} cannot rebuild "
            f"its model ({str(error).rstrip('.')})"
        )


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
