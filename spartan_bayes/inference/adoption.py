"""From NumPyro's draws of one of our models to the draws that our own samplers would give."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spartan_bayes._checks import listing
from spartan_bayes._silence import silenced
from spartan_bayes._types import Array, Draws
from spartan_bayes.inference import given_draws
from spartan_bayes.inference.exported import EFFECTS_BASE, Exported
from spartan_bayes.inference.given_draws import LOG_DENSITY, Given, Recording
from spartan_bayes.inference.posterior import Posterior, reviewed
from spartan_bayes.inference.run import NUMPYRO, Run, Sampled
from spartan_bayes.model.building import build_model
from spartan_bayes.model.draws import thin
from spartan_bayes.model.model import Model
from spartan_bayes.model.priors.declaration import PriorSource
from spartan_bayes.model.sampled_predictor import SampledPredictor
from spartan_bayes.model.sites import RESPONSE
from spartan_bayes.model.terms.coefficients import BETA

_KRIGED_DRAWS, _OTHER_DRAWS = 200, 4000
# How far a derived value may lie from ours: in sds over the draws, and in its own size.
_TOLERANCE, _ROUNDING = 0.02, 1e-5


class _Matched(NamedTuple):
    """Draws beside the sites of a program.

    Attributes:
        derived: The deterministic sites that were given too.
        unknown: The names that the program lacks.
    """

    leading: tuple[int, int]
    latent: Draws
    derived: Draws
    fixed: dict[str, np.ndarray]
    unknown: list[str]


def adopt(exported: Exported, given: Given, seed: int) -> tuple[Posterior, Run]:
    model = exported.model
    if not np.array_equal(given.conditioned.get(RESPONSE, y := model.design.response), y):
        raise ValueError(
            "This MCMC was conditioned on another y, but a fit rests on the model's own data. "
            "Build the model from a table with those values."
        )
    remedy = "If your model calls linear_predictor, map its draws with model.predict."
    matched = _match(exported, given, remedy)
    (chains, count), warnings = matched.leading, []
    model.check_run(chains, count)
    draws = _replayed(exported, matched, chains * count)
    if matched.unknown:
        warnings.append(_of_unknown(matched, model))
    if chains * count == 1:
        warnings.append(
            "There is only one draw, so maps and intervals ignore the doubt about the parameters. "
            "Give many, as from guide.sample_posterior(key, params, sample_shape=(1000,))."
        )
    stats = given.stats | {"lp": draws.pop(LOG_DENSITY)}
    fitted = _with_fixed(model, matched.fixed)
    sampled = Sampled(exported.for_completion(draws, fitted), stats, {}, warnings)
    run = Run(chains, given.warmup, count, seed, False, None)
    posterior = reviewed(fitted, NUMPYRO, run, sampled)[0]
    if not given.stats:
        caveat = "given as a dict; if they come from SVI, its error is not measured"
        posterior = replace(posterior, facts={**posterior.facts, "draws": caveat})
    return posterior, run


def of_predictor(predictor: SampledPredictor, given: Given, most: int) -> Draws:
    """At most so many draws of the parameters and the effects."""

    def program() -> dict[str, Array]:
        return predictor.sample()[1]

    remedy = "For draws of the whole model, use model.as_fit(draws).predict."
    matched = _match(program, given, remedy)
    count = min(most, math.prod(matched.leading))
    latent, derived = (each and thin(each, count) for each in (matched.latent, matched.derived))
    return _replayed(program, matched._replace(latent=latent, derived=derived), count)


def mixture_size(model: Model) -> int:
    return _KRIGED_DRAWS if model.predictor.is_kriged else _OTHER_DRAWS


def _match(program: Recording, given: Given, remedy: str) -> _Matched:
    sites = {name: each for name, each in given.sites.items() if name != RESPONSE}
    latent, derived = given_draws.site_shapes(program, {})
    shapes = {**latent, **derived}
    conditioned = {name: each for name, each in given.conditioned.items() if name in shapes}
    single = {name: each for name, each in sites.items() if each.shape == shapes.get(name)}
    is_one_draw = len(single) == len(sites.keys() & shapes)
    if fixed := conditioned | ({} if is_one_draw else single):
        with silenced():
            latent, derived = given_draws.site_shapes(program, fixed)
        fixed = {name: each for name, each in fixed.items() if name not in derived}
    if lacking := [name for name in latent if name not in sites]:
        raise ValueError(
            f"The draws lack the site {listing(map(repr, lacking), 12)}. This model samples "
            f"{', '.join(latent)}, and the draws have {listing(sites, 12) or 'none'}. Give the "
            f"value of any site that you conditioned on. {remedy}"
        )
    derived = {name: shape for name, shape in derived.items() if name in sites}
    leading = given_draws.leading_shape(sites, {**latent, **derived})
    of_latent, of_derived = (given_draws.flattened(sites, s, leading) for s in (latent, derived))
    unknown = [name for name in sites if name not in (*shapes, *latent)]
    return _Matched(leading, of_latent, of_derived, fixed, unknown)


def _replayed(program: Recording, matched: _Matched, count: int) -> Draws:
    draws = given_draws.replay(program, matched.fixed, matched.latent, count)
    if (bad := np.flatnonzero(~np.isfinite(draws[LOG_DENSITY]))).size:
        raise ValueError(
            f"This model gives no density to draw {listing(bad)}. The draws come from another "
            "model, or are on NumPyro's unconstrained scale."
        )
    for name, given in matched.derived.items():
        allowed = _TOLERANCE * given.std(axis=0).max() + _ROUNDING * np.abs(given).mean()
        if np.median(np.abs(given - draws[name]).reshape(count, -1).max(axis=1)) > allowed:
            raise ValueError(
                f"The site {name!r} is not what this model makes of the other sites, so the draws "
                "come from another model, or from other data. Use the model that was sampled."
            )
    return draws


def _of_unknown(matched: _Matched, model: Model) -> str:
    """The effects depend on the data and the whole model, so they vouch for the other sites."""
    names = listing(map(repr, matched.unknown))
    if not (
        EFFECTS_BASE in matched.latent and matched.derived.keys() & {BETA, *model.effect_names}
    ):
        raise ValueError(
            f"The draws have the site {names}, which this model lacks, so they seem to come from "
            "another model. If that one calls this one, leave its own sites out."
        )
    return (
        f"The site {names} is left out, since this model lacks it. The fit has the draws of the "
        "parameters, but its maps and checks see only this model's data."
    )


def _with_fixed(model: Model, fixed: Mapping[str, np.ndarray]) -> Model:
    """So that predictions and refits hold those values too. The other priors stay as they were."""
    priors, source = model.declared.priors, model.inputs.priors
    names = [BETA, *(name for name, prior in priors.declared.items() if prior.site == name)]
    if not (values := {name: fixed[name][()] for name in names if name in fixed}):
        return model
    source = PriorSource({**source.given, **values}, priors.settled, source.defaults)
    return build_model(replace(model.inputs, priors=source))
