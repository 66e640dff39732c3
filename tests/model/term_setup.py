"""Build the special terms of a formula without a model around them."""

from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.priors.declaration import PriorSource
from spartan_bayes.model.spaces.base import Nowhere
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.groups import Groups
from spartan_bayes.model.terms.smooth import Smooth
from spartan_bayes.options import Spec

SPREAD = 1.5


def build_terms(formula, table, *, has_dispersion=True, **priors):
    design = Design(formula, table, calls={"s": False})
    source, spec = PriorSource(**priors), Spec(formula, ("none",))
    space = Nowhere.build(Inputs(spec, None, None, source), design.rows)
    setting = Setting(table, design, source, SPREAD, has_dispersion, spec, space)
    kinds = {"|": Groups, "s": Smooth}
    return [kinds[special.function].build(special, setting) for special in design.specials]


def build_term(formula, table, **options):
    (term,) = build_terms(formula, table, **options)
    return term
