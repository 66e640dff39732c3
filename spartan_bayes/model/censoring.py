"""`censored=`, and cells such as "<0.5": the likelihood for a response that holds limits."""

from dataclasses import replace

import numpy as np

from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.likelihoods.beyond_limits import with_limits
from spartan_bayes.model.likelihoods.censored import censored
from spartan_bayes.model.likelihoods.gaussian import Gaussian
from spartan_bayes.model.priors.declaration import PriorSource
from spartan_bayes.options import Spec


def with_censoring(likelihood: Likelihood, spec: Spec, source: PriorSource) -> Likelihood:
    sides, declared = likelihood.response.design.sides, likelihood.declared
    if spec.censored is not None:
        declared = replace(declared, columns=[*declared.columns, spec.censored])
    if not sides.any():
        return replace(likelihood, declared=declared)
    counts = {"below": np.sum(sides < 0), "above": np.sum(sides > 0)}
    fact = " and ".join(f"{count:,} {side}" for side, count in counts.items() if count)
    facts = {**declared.facts, "censored": f"of {len(sides):,} values, {fact} a limit"}
    likelihood = replace(likelihood, declared=replace(declared, facts=facts))
    if isinstance(likelihood, Gaussian):
        return censored(likelihood, source, imputes=not spec.nested)
    return with_limits(likelihood)
