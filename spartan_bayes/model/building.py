"""Which model serves a field and a family."""

from spartan_bayes._checks import check_choice
from spartan_bayes.model import ignored
from spartan_bayes.model.count_model import CountModel
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods.families import FAMILIES
from spartan_bayes.model.markov_model import MarkovModel
from spartan_bayes.model.model import Model
from spartan_bayes.model.point_model import PointModel
from spartan_bayes.model.terms.fields import field_class
from spartan_bayes.model.terms.point_field import PointField


def build_model(inputs: Inputs) -> Model:
    """Validate the inputs and build their model. The same inputs always give the same one."""
    spec = inputs.spec
    check_choice("family", spec.family, ["gaussian", *FAMILIES])
    for option in ("exposure", "trials"):
        takers = [name for name, family in FAMILIES.items() if family.size_option == option]
        if getattr(spec, option) is not None and spec.family not in takers:
            raise ValueError(
                f"{option} goes with family={' or '.join(map(repr, takers))}; got {spec.family!r}."
            )
    kind = field_class(inputs)
    model: Model
    if spec.family != "gaussian":
        model = CountModel(inputs, kind)
    else:
        model = PointModel(inputs) if kind is PointField else MarkovModel(inputs, kind)
    model.notices[:0] = inputs.source.notices
    model.notices += ignored.by_model(model)
    return model
