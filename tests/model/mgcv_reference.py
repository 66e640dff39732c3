"""Two simulated data sets, and what mgcv 1.8-41 makes of them.

With `gaussian_data()` and `cyclic_data()` written to CSV files, in R:

    library(mgcv)
    d <- read.csv("gaussian.csv")
    fit <- gam(z ~ s(x, bs = "cr", k = 20), data = d, method = "REML")
    predict(fit, data.frame(x = GAUSSIAN.x), se.fit = TRUE)

    d <- read.csv("cyclic.csv")
    fit <- gam(count ~ s(day, bs = "cc", k = 12), poisson, d, method = "REML",
               knots = list(day = min(d$day) + seq(0, 365, length.out = 12)))
    predict(fit, data.frame(day = CYCLIC.x), se.fit = TRUE)

The values are on the scale of the link and include the intercept. The standard errors take the
smoothness as known, so those of a fully Bayesian fit are somewhat larger.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Reference(NamedTuple):
    formula: str
    x: list[float]
    fitted: list[float]
    standard_error: list[float]


def gaussian_data():
    rng = np.random.default_rng(11)
    x = 10 * rng.beta(1.3, 1.6, 150)
    return pd.DataFrame({"x": x, "z": 2 + 0.2 * x + np.sin(x) + rng.normal(0, 0.4, 150)})


def cyclic_data():
    rng = np.random.default_rng(12)
    day = rng.integers(0, 365, 200).astype(float)
    angle = 2 * np.pi * day / 365
    rate = np.exp(1.5 + 0.8 * np.sin(angle) + 0.3 * np.cos(2 * angle))
    return pd.DataFrame({"day": day, "count": rng.poisson(rate)})


# fmt: off
GAUSSIAN = Reference(
    "z ~ s(x)",
    [-2, -0.5, 0.5, 1.5, 3, 4, 5, 6.5, 8, 9, 10.5, 12],
    [0.5621, 1.8487, 2.7020, 3.3008, 2.7538, 1.9452,
     2.1388, 3.6038, 4.5351, 4.2301, 3.3463, 2.4600],
    [1.1257, 0.4362, 0.1052, 0.1005, 0.1015, 0.0790,
     0.1186, 0.1023, 0.1113, 0.1537, 0.6796, 1.2695],
)
GAUSSIAN_NOISE_SD = 0.4124

CYCLIC = Reference(
    "count ~ s(day, k=12, period=365)",
    [-30, 5, 45, 90, 135, 180, 225, 270, 315, 360, 400, 800],
    [1.4014, 1.8503, 2.0032, 1.9796, 2.0404, 1.7627,
     0.9050, 0.4129, 0.9962, 1.7535, 2.0031, 1.9685],
    [0.0838, 0.0885, 0.0731, 0.0730, 0.0891, 0.0842,
     0.1147, 0.1243, 0.0991, 0.0839, 0.0811, 0.0730],
)
# fmt: on
