"""Ranking fits of the same data."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from spartan_bayes.results.fit import Fit


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits by leave-one-out predictive density, the best first.

    Args:
        fits: Two or more, as a list or by name. They must have the same observations, on the same
            scale, and be all Gaussian or all counts.

    Returns:
        For each fit, `elpd` and its `se`; its `difference` from the best, with `difference_se`;
        and the number of terms that are `unreliable`. A difference under two of its standard
        errors, or under 4, does not tell two fits apart.
    """
    each = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(each, Sequence) or len(each) < 2 or not all(isinstance(f, Fit) for f in each):
        raise ValueError("compare needs a list or a dict of two or more fits.")
    names = list(fits) if isinstance(fits, Mapping) else [fit.info["field"] for fit in each]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names)]
    for name, fit in zip(names[1:], each[1:], strict=True):
        _check_alike(each[0], fit, f"{names[0]!r} and {name!r}")
    loos = [fit.loo() for fit in each]
    best = max(loos, key=lambda loo: loo.elpd).pointwise
    rows = [
        {
            "elpd": loo.elpd,
            "se": loo.se,
            "difference": loo.elpd - best.sum(),
            "difference_se": np.sqrt(len(best) * np.var(loo.pointwise - best)),
            "unreliable": int(np.sum(loo.pareto_k > loo.good_k)),
        }
        for loo in loos
    ]
    return pd.DataFrame(rows, index=names).sort_values("elpd", ascending=False)


def _check_alike(first: Fit, second: Fit, both: str) -> None:
    one, other = first._model.design, second._model.design
    if first._model.likelihood.is_discrete != second._model.likelihood.is_discrete:
        raise ValueError(f"{both} cannot be compared: one gives densities, and one probabilities.")
    if one.response.shape == other.response.shape and np.allclose(
        one.response, other.response, rtol=1e-10, atol=0
    ):
        return
    if one.label != other.label:
        raise ValueError(
            f"{both} cannot be compared: their responses are {one.label} and {other.label}. "
            "Give both formulas the same left side."
        )
    raise ValueError(
        f"{both} cannot be compared: their {len(one.rows)} and {len(other.rows)} observations are "
        "not the same ones in the same order. Fit both to the same complete rows."
    )
