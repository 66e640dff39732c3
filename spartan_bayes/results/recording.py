"""What a fit records of how it was made."""

from collections.abc import Mapping

from spartan_bayes.inference import diagnostics
from spartan_bayes.inference.posterior import Posterior
from spartan_bayes.inference.run import Run
from spartan_bayes.model.model import Model
from spartan_bayes.results.checks.misfit import misfit_warnings
from spartan_bayes.results.record import Record


def record_of(posterior: Posterior, run: Run) -> Record:
    model, method, sampled = posterior.model, posterior.method, posterior.sampled
    info = {
        "formula": model.spec.description,
        "field": " + ".join(model.spec.fields),
        "family": model.spec.family,
        "method": method,
        **posterior.facts,
        **{name: getattr(run, name) for name in ("chains", "warmup", "draws", "seed")},
        "target_accept": run.target_accept,
        **sampled.facts,
    }
    return Record(
        info,
        header(model, method, run, posterior.facts, sampled.facts),
        model.declared.priors.descriptions(),
        [
            *model.notices,
            *posterior.warnings,
            *diagnostics.prior_warnings(posterior.at_prior),
            *misfit_warnings(model, posterior.draws),
        ],
    )


def header(
    model: Model, method: str, run: Run, facts: Mapping[str, str], of_sampler: Mapping[str, float]
) -> dict[str, str]:
    spec = model.spec
    quality = f", k-hat {of_sampler['k_hat']:.2f}" if "k_hat" in of_sampler else ""
    if error := of_sampler.get("surrogate_error"):
        quality = f", log density within about {error:.2f}"
    return {
        "model": f"{spec.description}, {spec.family}, {len(model.design.rows):,} observations",
        "field": " + ".join(spec.fields) + _in_time(model),
        **facts,
        "method": f"{method}, {run.chains} x {run.draws} draws, seed {run.seed}{quality}",
    }


def _in_time(model: Model) -> str:
    if model.time is None or model.field is None:
        return ""
    return f", changing by {model.spec.dynamics}" + ", and a lasting one" * model.spec.lasting
