"""The parts of a model with several responses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods.base import Response
from spartan_bayes.model.likelihoods.gaussian import Gaussian
from spartan_bayes.model.predictor import LinearPredictor
from spartan_bayes.model.priors.declaration import PriorSource
from spartan_bayes.model.responses.coefficients import JointCoefficients
from spartan_bayes.model.responses.design import JointDesign
from spartan_bayes.model.responses.likelihood import JointGaussian
from spartan_bayes.model.responses.mixed_field import MixedField, Responses
from spartan_bayes.model.responses.own_terms import OfOneResponse
from spartan_bayes.model.responses.shared_noise import SharedNoise
from spartan_bayes.model.setting import Built, setting_for
from spartan_bayes.model.terms.base import Term
from spartan_bayes.model.terms.coefficients import Coefficients
from spartan_bayes.model.terms.model_fields import builders_for
from spartan_bayes.model.terms.table import TERM_CALLS, TERM_KINDS
from spartan_bayes.options import Spec

_FOR_ONE_RESPONSE = ("family", "error", "censored", "flexible", "warp", "varying_sd")
_ALONE = "Fit each response by itself"


def joint_parts(inputs: Inputs, names: Sequence[str]) -> Built:
    spec, table, source = inputs.spec, inputs.source.table, inputs.priors
    responses = [_read(formula, inputs) for formula in spec.formulas]
    design, alone = JointDesign([each.design for each in responses]), PriorSource()
    _refuse_twins(design.members, inputs)
    members = [Coefficients.build(r.design, table, alone, r.working, r.scale) for r in responses]
    pairs = zip(responses, members, strict=True)
    gaussians = [Gaussian.build(response, alone, own.residual_sd) for response, own in pairs]
    spreads = np.array([each.spread for each in gaussians])
    order = np.lexsort([np.array(design.names), -np.bincount(design.which)])
    shared, setting = (
        Responses(design, order, spreads[order]),
        setting_for(inputs, names, design, 1.0),
    )
    fields = [MixedField.of(build, shared, setting) for build in builders_for(names, setting)]
    others: list[Term] = []
    for at, member in enumerate(design.members):
        own = replace(setting, design=member, spread=spreads[at], suffix=f"_{design.names[at]}")
        terms = [TERM_KINDS[each.function].build(each, own) for each in member.specials]
        others += [OfOneResponse.of(term, at, design) for term in terms]
    noise = SharedNoise.of(shared, fields, setting)
    predictor = LinearPredictor(
        JointCoefficients.of(design, members, source), [*fields, *others, noise]
    )
    notices = list(_notices(design, inputs))
    likelihood = JointGaussian.of(design, gaussians, source)
    return Built(setting, predictor, fields[0] if fields else None, likelihood, notices)


def check_options(spec: Spec) -> None:
    for name in _FOR_ONE_RESPONSE if spec.more_formulas else ():
        if (value := getattr(spec, name)) not in (getattr(Spec, name), False):
            raise ValueError(
                f"{name}={value!r} is for one response: several must be plain Gaussian ones, "
                f"after any transform on their left sides. {_ALONE}, or drop {name}."
            )


def _read(formula: str, inputs: Inputs) -> Response:
    try:
        response = Gaussian.read(formula, inputs.source.table, None, TERM_CALLS)
    except ValueError as error:
        raise ValueError(f"In {formula!r}: {error}") from None
    design = response.design
    if design.sides.any():
        raise ValueError(
            f"{design.label} is censored in row {listing(design.rows[design.sides != 0])}, and a "
            f"fit of several responses cannot take limits. {_ALONE}."
        )
    for special in design.specials:
        if TERM_KINDS[special.function].adds_coefficient:
            raise ValueError(f"The term {special.label} is for one response. {_ALONE}, or drop it.")
    return response


def _refuse_twins(members: Sequence[Design], inputs: Inputs) -> None:
    seen: dict[frozenset, str] = {}
    for member in members:
        table = inputs.source.table
        columns = frozenset(find_column(table, name, "The formula") for name in member.responses)
        if columns in seen:
            raise ValueError(
                f"The formulas have the same response twice, as {seen[columns]} and "
                f"{member.label}. Keep one."
            )
        seen[columns] = member.label


def _notices(design: JointDesign, inputs: Inputs) -> Iterator[str]:
    """A row may lack some of the responses, which is what a joint fit is for."""
    table = inputs.source.table
    is_empty = np.all([np.isnan(each.left_side) for each in design.members], axis=0)
    if (empty := np.flatnonzero(is_empty)).size:
        yield (
            f"Left out {len(empty):,} of {len(table):,} rows, in which every response is missing: "
            f"row {listing(empty)}."
        )
    for member in design.members:
        yield from (each for each in member.notices if each not in member.gap_notices)
