"""Values computed with mpmath from the defining integrals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spartan_bayes as sb

VALUES = pd.read_csv(Path(__file__).with_name("reference_values.csv"))


def kernel_of(row):
    if row.model == "spartan":
        return sb.Spartan(row.eta0, row.eta1, row.xi, row.kc, row.d)
    if row.model == "bessel_lommel":
        return sb.BesselLommel(row.eta0, row.eta1, row.xi, row.kc, row.d)
    regulariser = {"eps": row.eps} if row.model == "bg_eps" else {"kc": row.kc}
    return sb.BoltzmannGibbs(row.alpha0, row.alpha1, dim=row.d, **regulariser)


@pytest.mark.parametrize(("model", "quantity"), VALUES.groupby(["model", "quantity"]).groups)
def test_every_row(model, quantity):
    rows = VALUES[(VALUES["model"] == model) & (VALUES["quantity"] == quantity)]
    for row in rows.itertuples():
        kernel = kernel_of(row)
        if quantity == "covariance":
            found, scale = kernel.covariance(row.r), kernel.variance
        elif quantity == "integral_range":
            found, scale = kernel.integral_range, row.value
        else:
            found, scale = kernel.correlation_spectrum(row.order), row.value
        assert np.abs(found - row.value) <= 1e-8 * scale, row
