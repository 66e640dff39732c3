"""The terms that a formula can name, beside its coefficients and offsets."""

from collections.abc import Callable
from typing import NamedTuple

from spartan_bayes.model.terms.base import Term
from spartan_bayes.model.terms.groups import Groups
from spartan_bayes.model.terms.smooth import Smooth
from spartan_bayes.model.terms.varying import Varying


class TermKind(NamedTuple):
    build: Callable[..., Term]  # from what the formula says, and a `Setting`
    adds_coefficient: bool = False  # whether its covariate also gets an ordinary one


TERM_KINDS = {
    "|": TermKind(Groups.build),
    "s": TermKind(Smooth.build),
    "vary": TermKind(Varying.build, adds_coefficient=True),
}
TERM_CALLS = {
    name: kind.adds_coefficient for name, kind in TERM_KINDS.items() if name.isidentifier()
}
