"""From the inputs to a model, part by part."""

from dataclasses import replace

from spartan_bayes.model import ignored
from spartan_bayes.model.censoring import with_censoring
from spartan_bayes.model.coded_columns import coded_column_notices
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.engines.table import engine_for, is_nested, nested_by
from spartan_bayes.model.flexible import reshaped
from spartan_bayes.model.formula.specials import TermCall
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods.table import family_for
from spartan_bayes.model.model import Model
from spartan_bayes.model.predictor import LinearPredictor
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.coefficients import Coefficients
from spartan_bayes.model.terms.fields import FIELD_KINDS, own_fields, space_for
from spartan_bayes.model.terms.table import TERM_CALLS, TERM_KINDS


def build_model(inputs: Inputs) -> Model:
    """Validate the inputs and build their model. The same inputs always give the same one."""
    spec, table, source = inputs.spec, inputs.source.table, inputs.priors
    family, names = family_for(spec), own_fields(spec.fields)
    space_for(inputs, names)  # so that a fault in the options is named before any in the data
    levelless = next((name for name in names if not FIELD_KINDS[name].has_level), None)
    if levelless and not engine_for(family).takes_levelless_fields:
        raise ValueError(f"field={levelless!r} is for Gaussian data. For others, use 'matern'.")

    sizes = getattr(spec, family.size_option)
    response = family.read(spec.formula, table, sizes, TERM_CALLS, censored=spec.censored)
    design = response.design
    coefficients = Coefficients.build(
        design, table, source, response.working, response.scale, levelless
    )
    likelihood = family.build(response, source, coefficients.residual_sd)

    options = [each.options for each in design.specials if isinstance(each, TermCall)]
    in_formula = [str(each["field"]) for each in options if "field" in each]
    space = space_for(inputs, [*names, *in_formula]).build(inputs, design.rows)
    setting = Setting(table, design, source, likelihood.spread, family.has_dispersion, spec, space)
    field = FIELD_KINDS[names[0]].build(names, setting, "") if names else None
    others = [TERM_KINDS[each.function].build(each, setting) for each in design.specials]
    likelihood, varying_sd = reshaped(likelihood, spec, table, space, source)
    predictor = LinearPredictor(coefficients, [field, *others] if field else others, varying_sd)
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
    parts = [space.declared, *of_terms, likelihood.declared, coefficients.declared]
    declared = Declared.joined(source, parts)
    declared.priors.refuse_unknown()
    engine = engine_for(family, bool(spec.nested))(predictor, likelihood, spec, table)
    notices = [
        *inputs.source.notices,
        *design.notices,
        *response.notices,
        *coded_column_notices(design, table, declared.amounts),
        *declared.notices,
        *engine.notices,
        *ignored.by_solver(spec, engine.solver),
        *ignored.among_rasters(inputs.raster_names, design, declared),
    ]
    facts = {**declared.facts, "solver": engine.solver.name}
    declared = replace(declared, facts=facts, notices=list(dict.fromkeys(notices)))
    inputs = replace(inputs, spec=spec)
    model = Model(inputs, design, space, predictor, field, likelihood, engine, declared)
    return model if inputs.supports is None else model.with_supports(inputs.supports)


def for_method(model: Model, method: str) -> Model:
    """The same model, built anew if `method` needs another engine."""
    nested = is_nested(nested_by(method), model.predictor, model.likelihood)
    if nested == model.spec.nested:
        return model
    spec, priors = replace(model.spec, nested=nested), model.inputs.priors
    priors = replace(priors, settled=model.declared.priors.settled)
    return build_model(replace(model.inputs, spec=spec, priors=priors, supports=None))
