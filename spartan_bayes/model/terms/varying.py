"""`vary(w)`: a coefficient that changes over space, as the ordinary one plus a field."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from spartan_bayes._types import Array, Real, Values
from spartan_bayes.model.formula.regressors import Regressors
from spartan_bayes.model.formula.specials import TermCall
from spartan_bayes.model.terms.base import FAR_FROM_ZERO, Loader, Setting, Term
from spartan_bayes.model.terms.field import FieldTerm
from spartan_bayes.model.terms.fields import FIELD_KINDS, fields_on
from spartan_bayes.model.terms.multiscale_field import MULTISCALE
from spartan_bayes.model.terms.names import stem_of
from spartan_bayes.solvers.components import Loading, Prior


@dataclass(frozen=True, eq=False)
class Varying(Term):
    """The field's parameters are in the units of the coefficient.

    Attributes:
        slope_label: The fixed term that holds the coefficient's mean.
    """

    needs_places: ClassVar[bool] = True

    field: FieldTerm
    covariate: Regressors
    slope_label: str

    @classmethod
    def build(cls, call: TermCall, setting: Setting) -> Self:
        if len(call.arguments) != 1 or set(call.options) - {"field"}:
            raise ValueError(
                f"The term {call.label} needs one covariate, and takes no option but the kind of "
                "field, as in vary(rain, field='matern')."
            )
        (expression,) = call.arguments
        covariate = Regressors.of(expression, setting.table, setting.design.rows, call.label)
        values, name = covariate.fitted, _field_name(call, setting)
        suffix = "_" + stem_of(call, setting.design.specials)
        own = replace(
            setting,
            spread=setting.spread / float(np.sqrt(np.mean(values**2))),
            spec=replace(setting.spec, anisotropy=False),
        )
        field = FIELD_KINDS[name].build([name], own, suffix)
        notices = list(field.declared.notices)
        if abs(values.mean()) > FAR_FROM_ZERO * values.std():
            notices.append(
                f"In {call.label} the covariate lies far from zero, so its coefficient's field "
                f"can hardly be told from a field of the level. Write "
                f"{call.function}(center({expression.label}))."
            )
        declared = replace(
            field.declared, columns=covariate.columns, amounts=covariate.amounts, notices=notices
        )
        fitted = Loading(field.fitted.where, values)
        parts = call.label, field.effect_name, declared, field.component, fitted
        return cls(*parts, field, covariate, expression.label)

    @property
    def is_multimodal(self) -> bool:
        return self.field.is_multimodal

    def sample(self) -> dict[str, Array]:
        return self.field.sample()

    def prior(self, values: Values) -> Prior:
        return self.field.prior(values)

    def loading(self, table: pd.DataFrame) -> Loading:
        return Loading(self.field.loading(table).where, self.covariate.at(table))

    def covariances(self, values: Values, first: Loading, second: Loading) -> np.ndarray:
        return self.field.covariances(values, first, second)

    def slopes(self) -> dict[str, Loader]:
        return {self.slope_label: self.field.loading}

    def jitter(self, values: Values) -> Real:
        return self.field.jitter(values) * float(np.mean(self.fitted.weights**2))


def _field_name(call: TermCall, setting: Setting) -> str:
    """By default the kind of the model's own field, or else the default on its space."""
    choices = [name for name in fields_on(type(setting.space)) if FIELD_KINDS[name].has_level]
    if not choices:
        raise ValueError(f"The term {call.label} needs to know where the rows lie. Give coords.")
    # The data seldom tell the spectrum of a slope, which would double the parameters.
    own = [name for name in setting.spec.fields if name != MULTISCALE]
    default = next(name for name in (*own, *choices) if name in choices)
    name = str(call.options.get("field", default))
    if name not in choices:
        raise ValueError(
            f"The term {call.label} needs a field with a mean of its own. Use one of "
            f"{', '.join(choices)}."
        )
    return name
