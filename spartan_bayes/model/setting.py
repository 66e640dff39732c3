"""The places and times of a model's rows, and the parts that are built on them."""

from collections.abc import Sequence
from typing import NamedTuple

from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.formula.specials import TermCall
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.likelihoods.table import family_for
from spartan_bayes.model.predictor import LinearPredictor
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.field import FieldTerm
from spartan_bayes.model.terms.fields import space_for
from spartan_bayes.model.time_axis import TimeAxis


class Built(NamedTuple):
    """All of a model but its engine. The `notices` are of its data."""

    setting: Setting
    predictor: LinearPredictor
    field: FieldTerm | None
    likelihood: Likelihood
    notices: Sequence[str]


def setting_for(inputs: Inputs, names: Sequence[str], design: Design, spread: float) -> Setting:
    """`names` are those of the model's own field."""
    spec = inputs.spec
    options = [each.options for each in design.specials if isinstance(each, TermCall)]
    in_formula = [str(each["field"]) for each in options if "field" in each]
    space = space_for(inputs, [*names, *in_formula]).build(inputs, design.rows)
    time = None if spec.time is None else TimeAxis.build(inputs, design.rows)
    has_dispersion = family_for(spec).has_dispersion
    return Setting(
        inputs.source.table, design, inputs.priors, spread, has_dispersion, spec, space, time
    )
