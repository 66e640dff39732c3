"""Simulated surveys of every family, and how far two fits of one lie apart."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import spartan_bayes as sb

_WAVES = 2000
RESPONSES: dict[str, Callable[[np.random.Generator, np.ndarray], np.ndarray]] = {
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative-binomial": lambda rng, eta: rng.poisson(rng.gamma(3.0, np.exp(eta) / 3)),
    "bernoulli": lambda rng, eta: rng.binomial(1, expit(eta)),
    "student-t": lambda rng, eta: eta + 0.3 * rng.standard_t(3.0, len(eta)),
    "gamma": lambda rng, eta: rng.gamma(3.0, np.exp(eta) / 3),
    "beta": lambda rng, eta: rng.beta(*15 * expit([eta, -eta])).clip(1e-9, 1 - 1e-9),
    "tweedie": lambda rng, eta: rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
    "censored": lambda rng, eta: eta + rng.normal(0, 0.3, len(eta)),
}


def survey(
    name: str, count: int, seed: int = 0, side: float = 10.0
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The data, and the options of `sb.fit` that they need.

    The field is a sum of random waves, whose covariance is Matérn's with nu = 1 and a scale of 1.
    """
    rng = np.random.default_rng(seed)
    sites, w, field = rng.uniform(0, side, (count, 2)), rng.normal(size=count), np.zeros(count)
    for wave in rng.normal(size=(_WAVES, 2)) / np.sqrt(rng.chisquare(2, (_WAVES, 1))):
        field += np.cos(sites @ wave + rng.uniform(0, 2 * np.pi)) * (2 / _WAVES) ** 0.5
    z = RESPONSES[name](rng, eta := 0.5 * w + field)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "w": w, "eta": eta, "z": z})
    if name != "censored":
        return table, {"family": name}
    limit = np.quantile(z, 0.3)
    return table.assign(z=np.maximum(z, limit), side=-1 * (z < limit)), {"censored": "side"}


def gaps_between(fit: sb.Fit, exact: sb.Fit, new: pd.DataFrame | None) -> dict[str, float]:
    """The largest, in the exact fit's sds. Its map takes every draw, to have little noise.

    A heavy tail would make a parameter's sd a lenient unit, so it is half the central 68%.
    """
    ours, theirs = (each.summary(prob=0.6827) for each in (fit, exact))
    sd, own_sd = ((each["upper"] - each["lower"]) / 2 for each in (theirs, ours))
    found = {
        "medians": ((ours["median"] - theirs["median"]) / sd).abs().max(),
        "spreads": (own_sd / sd - 1).abs().max(),
    }
    maps = fit.predict(new, noise=False), exact.predict(new, noise=False, draws=10_000)
    name = next((x for x in ("relative_risk", "probability") if x in maps[0]), None)
    prefix = f"{name}_" if name else ""
    sd = maps[1][f"{prefix}sd"]
    for label in ("mean", "median", "lower", "upper"):
        own = (prefix + label).removesuffix("_mean")
        found[f"map's {label}"] = np.abs((maps[0][own] - maps[1][own]) / sd).max()
    return {key: float(each) for key, each in found.items()}
