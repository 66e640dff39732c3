"""From the inputs to a model, part by part."""

from collections.abc import Sequence
from dataclasses import replace

from spartan_bayes.model import ignored
from spartan_bayes.model.censoring import with_censoring
from spartan_bayes.model.coded_columns import coded_column_notices
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.engines.table import engine_for, is_nested, nested_by
from spartan_bayes.model.flexible import reshaped
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods.table import family_for
from spartan_bayes.model.model import Model
from spartan_bayes.model.predictor import LinearPredictor
from spartan_bayes.model.responses.building import joint_parts
from spartan_bayes.model.setting import Built, setting_for
from spartan_bayes.model.terms.coefficients import Coefficients
from spartan_bayes.model.terms.fields import FIELD_KINDS, own_fields, space_for
from spartan_bayes.model.terms.model_fields import builders_for
from spartan_bayes.model.terms.table import TERM_CALLS, TERM_KINDS


def build_model(inputs: Inputs) -> Model:
    """Validate the inputs and build their model. The same inputs always give the same one."""
    spec, table, source = inputs.spec, inputs.source.table, inputs.priors
    family, names = family_for(spec), own_fields(spec.fields)
    space_for(inputs, names)  # so that a fault in the options is named before any in the data
    levelless = next((name for name in names if not FIELD_KINDS[name].has_level), None)
    if levelless and not engine_for(family).takes_levelless_fields:
        raise ValueError(f"field={levelless!r} is for Gaussian data. For others, use 'matern'.")

    if levelless and (spec.time is not None or spec.more_formulas):
        raise ValueError(
            f"field={levelless!r} has no level and no variance, so it cannot change in time or be "
            "shared between responses. Use 'matern' or 'multiscale'."
        )
    built = joint_parts(inputs, names) if spec.more_formulas else _parts(inputs, names, levelless)
    setting, predictor, field, likelihood, of_data = built
    design, space, time, coefficients = (
        setting.design,
        setting.space,
        setting.time,
        predictor.coefficients,
    )
    if len(predictor.terms) == 1 and not design.terms:
        raise ValueError("There is nothing to fit: the model has no term. Add an intercept.")
    spec = replace(spec, nested=is_nested(spec.nested, predictor, likelihood))
    if levelless and spec.nested:
        raise ValueError(
            f"With censored values, field={levelless!r} cannot take method='laplace'. Leave the "
            "method at auto, or use field='matern'."
        )
    likelihood = with_censoring(likelihood, spec, source)

    of_terms = [term.declared for term in predictor.terms[1:]]
    of_time = [] if time is None else [time.declared]
    parts = [space.declared, *of_time, *of_terms, likelihood.declared, coefficients.declared]
    declared = Declared.joined(source, parts)
    declared.priors.refuse_unknown()
    engine = engine_for(family, bool(spec.nested))(predictor, likelihood, spec, table)
    notices = [
        *inputs.source.notices,
        *of_data,
        *(n for own in design.members for n in coded_column_notices(own, table, declared.amounts)),
        *declared.notices,
        *engine.notices,
        *ignored.without_a_field(spec, names),
        *ignored.by_solver(spec, engine.solver),
        *ignored.among_rasters(inputs.raster_names, design, declared),
    ]
    facts = {**declared.facts, "solver": engine.solver.name}
    declared = replace(declared, facts=facts, notices=list(dict.fromkeys(notices)))
    inputs = replace(inputs, spec=spec)
    model = Model(inputs, design, space, predictor, field, likelihood, engine, declared, time)
    return model if inputs.supports is None else model.with_supports(inputs.supports)


def _parts(inputs: Inputs, names: Sequence[str], levelless: str | None) -> Built:
    spec, table, source = inputs.spec, inputs.source.table, inputs.priors
    family = family_for(spec)
    sizes = getattr(spec, family.size_option)
    response = family.read(spec.formula, table, sizes, TERM_CALLS, censored=spec.censored)
    design = response.design
    coefficients = Coefficients.build(
        design, table, source, response.working, response.scale, levelless
    )
    likelihood = family.build(response, source, coefficients.residual_sd)
    setting = setting_for(inputs, names, design, likelihood.spread)
    fields = [build(setting, "") for build in builders_for(names, setting)]
    others = [TERM_KINDS[each.function].build(each, setting) for each in design.specials]
    likelihood, varying_sd = reshaped(likelihood, spec, table, setting.space, source)
    predictor = LinearPredictor(coefficients, [*fields, *others], varying_sd)
    notices = [*design.notices, *response.notices]
    return Built(setting, predictor, fields[0] if fields else None, likelihood, notices)


def for_method(model: Model, method: str) -> Model:
    """The same model, built anew if `method` needs another engine."""
    nested = is_nested(nested_by(method), model.predictor, model.likelihood)
    if nested == model.spec.nested:
        return model
    spec, priors = replace(model.spec, nested=nested), model.inputs.priors
    priors = replace(priors, settled=model.declared.priors.settled)
    return build_model(replace(model.inputs, spec=spec, priors=priors, supports=None))
