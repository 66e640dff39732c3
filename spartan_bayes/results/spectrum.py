"""The posterior of a field's spectrum."""

import numpy as np
import pandas as pd

from spartan_bayes._types import Draws
from spartan_bayes.kernels.base import Kernel, Sum
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.model.likelihoods.mixture import levels_for
from spartan_bayes.model.model import Model
from spartan_bayes.model.spaces.points import Points
from spartan_bayes.solvers.table import evaluate_density

_WAVENUMBERS, _DRAWS = 100, 200


def spectrum_table(model: Model, draws: Draws, prob: float) -> pd.DataFrame:
    """From a wavelength of twice the data's extent down to their spacing."""
    field, space = model.field, model.space
    if field is None or not isinstance(space, Points):
        raise ValueError("A spectrum needs a field at points, such as field='multiscale'.")
    if model.spec.more_formulas:
        raise ValueError("A spectrum is that of one response. Fit it by itself.")
    wavelengths = np.geomspace(
        2 * space.extent, min(space.spacing, space.extent / 10), _WAVENUMBERS
    )
    wavenumbers, densities = 2 * np.pi / wavelengths, []
    for draw in each_draw(thin(model.engine.parameters_of(draws), _DRAWS)):
        kernel = field.prior_in_space(draw)
        assert isinstance(kernel, Kernel)
        terms = kernel.terms if isinstance(kernel, Sum) else (kernel,)
        densities.append(sum(evaluate_density(t.with_anisotropy(None), wavenumbers) for t in terms))
    median, lower, upper = np.quantile(np.array(densities), levels_for(prob), axis=0)
    columns = {"wavenumber": wavenumbers, "wavelength": wavelengths}
    return pd.DataFrame(columns | {"median": median, "lower": lower, "upper": upper})
