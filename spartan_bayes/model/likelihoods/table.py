"""The families that `family=` can name."""

from spartan_bayes._checks import check_choice
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.likelihoods.count_families import Binomial, NegativeBinomial, Poisson
from spartan_bayes.model.likelihoods.gaussian import Gaussian
from spartan_bayes.options import Spec

FAMILIES: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "binomial": Binomial,
}


def family_for(spec: Spec) -> type[Likelihood]:
    """Another family's column of sizes is refused."""
    check_choice("family", spec.family, list(FAMILIES))
    for option in dict.fromkeys(family.size_option for family in FAMILIES.values()):
        takers = [name for name, family in FAMILIES.items() if family.size_option == option]
        if getattr(spec, option) is not None and spec.family not in takers:
            raise ValueError(
                f"{option} goes with family={' or '.join(map(repr, takers))}; got {spec.family!r}."
            )
    return FAMILIES[spec.family]
