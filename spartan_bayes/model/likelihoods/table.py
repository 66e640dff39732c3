"""The families that `family=` can name."""

from spartan_bayes._checks import check_choice
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.likelihoods.bernoulli import Bernoulli
from spartan_bayes.model.likelihoods.beta import Beta
from spartan_bayes.model.likelihoods.count_families import Binomial, NegativeBinomial, Poisson
from spartan_bayes.model.likelihoods.gamma import Gamma
from spartan_bayes.model.likelihoods.gaussian import Gaussian
from spartan_bayes.model.likelihoods.student_t import StudentT
from spartan_bayes.model.likelihoods.tweedie import Tweedie
from spartan_bayes.options import Spec

FAMILIES: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "binomial": Binomial,
    "bernoulli": Bernoulli,
    "student-t": StudentT,
    "gamma": Gamma,
    "beta": Beta,
    "tweedie": Tweedie,
}
_REMEDIES = {
    ("exposure", name): " For an effort or an area, add offset(log(column)) to the formula."
    for name in ("gamma", "tweedie")
}


def family_for(spec: Spec) -> type[Likelihood]:
    """Another family's column of sizes is refused."""
    check_choice("family", spec.family, list(FAMILIES))
    options = {name: family.size_option for name, family in FAMILIES.items() if family.takes_sizes}
    for option in dict.fromkeys(options.values()):
        takers = [name for name in options if options[name] == option]
        if getattr(spec, option) is not None and spec.family not in takers:
            raise ValueError(
                f"{option} goes with family={' or '.join(map(repr, takers))}; got {spec.family!r}."
                + _REMEDIES.get((option, spec.family), "")
            )
    return FAMILIES[spec.family]
