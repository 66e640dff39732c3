"""The fields that `field=` and `time=` give a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.changing_field import ChangingField
from spartan_bayes.model.terms.field import FieldTerm
from spartan_bayes.model.terms.fields import FIELD_KINDS
from spartan_bayes.solvers.components import Markov

LASTING = "lasting"
# From a setting and a suffix to a field.
Builder: TypeAlias = Callable[[Setting, str], FieldTerm]


def builders_for(names: Sequence[str], setting: Setting) -> list[Builder]:
    """The model's own field, and then any lasting one, which shares its anisotropy."""
    if not names:
        return []
    kind = FIELD_KINDS[names[0]]

    def in_space(setting: Setting, suffix: str) -> FieldTerm:
        return kind.build(names, setting, suffix)

    def changing(setting: Setting, suffix: str) -> FieldTerm:
        return ChangingField.of(in_space(setting, suffix), setting)

    def lasting(setting: Setting, suffix: str) -> FieldTerm:
        field = in_space(replace(setting, owns_anisotropy=False), f"_{LASTING}{suffix}")
        if isinstance(field.component, Markov):
            field = replace(field, component=replace(field.component, shares_level=True))
        return replace(field, label=LASTING)

    if setting.time is None:
        return [in_space]
    return [changing, lasting] if setting.spec.lasting else [changing]
