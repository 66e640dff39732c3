"""The warning of a fit whose one kernel, one variance or Gaussian scale does not suit the data.

If the model is right, a draw from the posterior is as good as the true parameters, so at any one
draw the tests hold their level however few the data (Johnson 2007). Each takes the median over a
few draws, which depends less on the seed.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy import special

from spartan_bayes._numerics import in_float64
from spartan_bayes._types import Draws
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.model.engines.integrated import IntegratedEngine
from spartan_bayes.model.model import Model
from spartan_bayes.model.spaces.points import Points
from spartan_bayes.model.terms.fields import fields_on
from spartan_bayes.model.terms.multiscale_field import MULTISCALE
from spartan_bayes.results.checks import misfit_statistics as statistics
from spartan_bayes.results.checks.innovations import Innovations, innovations
from spartan_bayes.results.checks.misfit_statistics import FEWEST_SCORES, Evidence
from spartan_bayes.results.checks.walk import Walk
from spartan_bayes.solvers.components import Continuous

CHECKS = ("lags", "skew", "variance")
_DRAWS = 5
_FALSE_ALARMS_A_TEST = 0.004


class _Test(NamedTuple):
    check: str
    run: Callable[[Walk, Innovations], Evidence]
    needs_sites: bool  # or else further rows at the same sites will do


_TESTS = {
    "poor predictions": _Test("lags", statistics.of_poor_predictions, True),
    "large errors": _Test("lags", statistics.of_large_errors, True),
    "small errors": _Test("lags", statistics.of_small_errors, True),
    "skew": _Test("skew", statistics.of_skew, False),
    "level": _Test("variance", statistics.by_level, False),
    "place": _Test("variance", statistics.by_place, True),
}


def misfit_warnings(model: Model, draws: Draws) -> list[str]:
    """One warning or none, for Gaussian data with a field at points.

    A check is left out where the fit already has the part that would mend it.
    """
    spec = model.spec
    is_met = {"lags": MULTISCALE in spec.fields, "skew": spec.warp, "variance": spec.varying_sd}
    found = find_misfits(model, draws, [c for c in CHECKS if not (spec.flexible or is_met[c])])
    if not found:
        return []
    unit = " km" if model.spec.lonlat else ""
    findings = " ".join(_in_words(name, evidence, unit) for name, evidence in found.items())
    is_named = spec.fields not in [(MULTISCALE,), (fields_on(Points)[0],)]
    return [
        f"The model does not suit these data. {findings} Pass flexible=True, which adapts the "
        "model to them." + " Drop field, so that it can learn one." * is_named
    ]


@in_float64
def find_misfits(
    model: Model, draws: Draws, checks: Collection[str] = CHECKS
) -> dict[str, Evidence]:
    """Those that are beyond chance and large enough to matter, by the name of their test."""
    has_kernel = model.field is not None and type(model.field.component) is Continuous
    if not (checks and has_kernel and isinstance(model.engine, IntegratedEngine)):
        return {}
    measured = np.where(model.design.sides, np.nan, model.design.response)  # limits never tie
    walk = Walk.through(model.space.fitted, measured)
    at_draws = innovations(model, walk, each_draw(thin(draws, _DRAWS)))
    each = [one for one in at_draws if np.isfinite(one.scores).all()]
    found = {}
    for name, test in _TESTS.items():
        count = len(walk.spacing if test.needs_sites else walk.rows)
        if each and test.check in checks and count > FEWEST_SCORES:
            with np.errstate(divide="ignore", invalid="ignore"):
                ranked = sorted((test.run(walk, one) for one in each), key=lambda e: e[:2])
            if (median := ranked[len(ranked) // 2]).p_value < _FALSE_ALARMS_A_TEST:
                found[name] = median
    return found


def _in_words(name: str, evidence: Evidence, unit: str) -> str:
    size = evidence.size
    if evidence.lags is not None:
        near, far = (f"{float(f'{lag:.2g}'):,.12g}" for lag in evidence.lags)
        distance = near if near == far else f"{near} to {far}"
        return f"At a distance of {distance}{unit} from the nearest data, {_in_gaps(name, size)}."
    if name == "skew":
        side = "high" if size > 0 else "low"
        return (
            f"The residuals have a skewness of {size:.2g}, so maps understate the chance of very "
            f"{side} values."
        )
    if name == "level":
        where, other = ("high", "low") if size > 1 else ("low", "high")
        return (
            f"The residuals are {max(size, 1 / size):.2g} times as large where the prediction is "
            f"{where} as where it is {other}, so intervals are too narrow for {where} values."
        )
    return (
        f"The residuals are {size:.2g} times as large in one part of the region as in another, so "
        "intervals are too narrow in some places and too wide in others."
    )


def _in_gaps(name: str, size: float) -> str:
    if name == "poor predictions":
        return (
            f"a simple weighted average has errors {1 - size:.0%} smaller than the model's, so a "
            "map is less accurate in such gaps than it could be"
        )
    finding = f"errors are {size:.2g} times the size that the model expects"
    if size < 1:
        return f"{finding}, so intervals are too wide in such gaps"
    coverage = 2 * special.ndtr(1.96 / size) - 1
    return f"{finding}, so 95% intervals cover only about {coverage:.0%} in such gaps"
