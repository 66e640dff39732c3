"""A model of `sb.fit` for NumPyro's own tools, and the way back from their draws."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_count, listing, warn
from spartan_bayes._numerics import in_float64, precision_now
from spartan_bayes._parallel import one_blas_thread
from spartan_bayes.inference import adoption
from spartan_bayes.inference.exported import Exported
from spartan_bayes.inference.given_draws import Given, NumPyroDraws
from spartan_bayes.inference.posterior import Posterior
from spartan_bayes.inference.run import Run
from spartan_bayes.io.types import Outline, RasterLike
from spartan_bayes.model.likelihoods import mixture
from spartan_bayes.model.likelihoods.base import STATISTICS
from spartan_bayes.model.model import Model
from spartan_bayes.model.parts import find_part
from spartan_bayes.model.sampled_predictor import SampledPredictor
from spartan_bayes.results.prediction import places
from spartan_bayes.results.prediction import predictive as prediction
from spartan_bayes.results.prediction.layers import Times
from spartan_bayes.results.prediction.places import NewPlaces

if TYPE_CHECKING:
    from spartan_bayes.results.fit import Fit


class NumPyroModel:
    """A NumPyro model without arguments. `sb.numpyro_model` and `Fit.numpyro_model` make one.

    Its sites have the names of a fit's posterior, and "y" is the response.
    """

    __name__ = "numpyro_model"

    def __init__(self, _exported: Exported, _as_fit: Callable[[Posterior, Run], "Fit"]) -> None:
        self._exported, self._as_fit = _exported, _as_fit

    def __call__(self) -> None:
        _need_float64()
        self._exported()

    @property
    def data(self) -> pd.DataFrame:
        """The rows that the model has, in its order. Those with a missing value are left out."""
        return self._model.fitted_table.copy()

    @property
    def y(self) -> np.ndarray:
        """The formula's left side at those rows."""
        return self._model.design.response.copy()

    def linear_predictor(self) -> jax.Array:
        """Inside a model of your own, sample the sum of the terms at the rows of `data`.

        It has the priors of the terms, and any `offset(...)`, but no noise, exposure or
        likelihood. `predict` maps it from your model's draws.
        """
        _need_float64()
        if self._model.spec.warp:
            warn("The warp belongs to the likelihood, so linear_predictor leaves it out.")
        return self._predictor.sample()[0]

    @in_float64
    @one_blas_thread()
    def as_fit(self, draws: NumPyroDraws, *, seed: int = 0) -> "Fit":
        """The `Fit` of this model's draws, with its maps, checks and `save`.

        For Gaussian data, the coefficients and other effects are drawn anew from their exact
        posterior at each draw of the parameters.

        Args:
            draws: An `MCMC` that has run, or a dict from sites to their draws, such as a guide's
                `sample_posterior`. Draws are on the first axis, or chains and draws on two. A site
                with one value for all of them counts as fixed.
            seed: For those effects, and the fit's own.
        """
        given = Given.of(draws)
        self._refuse_other(given.program)
        posterior, run = adoption.adopt(self._exported, given, check_count("seed", seed, 0))
        fit = self._as_fit(posterior, run)
        for warning in fit.warnings[len(posterior.model.notices) :]:
            warn(warning)
        return fit

    @in_float64
    def predict(
        self,
        draws: NumPyroDraws,
        new: NewPlaces = None,
        *,
        times: Times = None,
        prob: float = 0.95,
        original_scale: bool = False,
        exceed: ArrayLike | None = None,
        part: str | None = None,
        new_groups: bool = False,
        covariates: Mapping[str, RasterLike] | None = None,
        clip: Outline | None = None,
        max_draws: int | None = None,
    ) -> xr.Dataset:
        """Map the linear predictor, from the draws of a model that calls `linear_predictor`.

        The result and the other arguments are those of `Fit.predict`, without noise.

        Args:
            draws: As for `as_fit`. Your model's other sites may be among them.
            original_scale: Undo the transform on the formula's left side, or the link of a count.
            max_draws: How many draws the mixture takes. By default 200 where a field is kriged,
                and otherwise 4,000.
        """
        model, request = self._model, prediction.as_request(False, prob, original_scale, exceed)
        prediction.check_part(model, part, original_scale)
        most = adoption.mixture_size(model) if max_draws is None else max_draws
        chosen = adoption.of_predictor(
            self._predictor, Given.of(draws), check_count("max_draws", most)
        )
        own = find_part(model.predictor, part, new_groups)
        where = places.as_places(model, new, covariates, own, times)
        targets = places.as_targets(model, own, where, clip)
        transform, label = model.likelihood.scale_of_predictor(request)
        if part is None and transform is None:
            for notice in model.likelihood.request_notices(request):
                warn(notice)
        chunks = (
            (rows, mixture.summarise(mean, variance, request.prob, request.exceed, transform))
            for rows, mean, variance in self._predictor.predictive(targets, chosen)
        )
        results = prediction.gathered(chunks, STATISTICS, len(where.table), targets.rows, request)
        dataset = places.labelled(model, where, results, "threshold")
        dataset = prediction.described(dataset, request, label, part)
        return prediction.for_one_threshold(dataset, exceed)

    def __repr__(self) -> str:
        spec, priors = self._model.spec, self._model.declared.priors.descriptions()
        lines = [f"NumPyro model of {spec.description}, {spec.family}, {' + '.join(spec.fields)}"]
        return "\n".join(lines + [f"  {name}: {text}" for name, text in priors.items()])

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self._exported, self._as_fit)

    @property
    def _model(self) -> Model:
        return self._exported.model

    @functools.cached_property
    def _predictor(self) -> SampledPredictor:
        with jax.ensure_compile_time_eval():  # it outlives the trace that first asks for it
            return SampledPredictor(self._model)

    def _refuse_other(self, program: object) -> None:
        """Some differences, such as in the priors, leave no mark on the draws."""
        if not isinstance(program, NumPyroModel):
            return
        own, other = map(_defining, (self._model, program._model))
        if differing := [name for name in own | other if own.get(name) != other.get(name)]:
            raise ValueError(
                f"This MCMC ran another model, which differs in {listing(differing)}. Call as_fit "
                "of the model that it ran."
            )


def _defining(model: Model) -> dict[str, object]:
    spec, design, priors = model.spec, model.design, model.declared.priors.descriptions()
    arrays = [design.response, design.offset, model.likelihood.response.sizes]
    arrays += [part for term in model.predictor.terms for part in term.fitted]
    return {
        "the formula": "".join(spec.description.split()),
        "the field": spec.fields,
        "the family": spec.family,
        "the dynamics": (spec.dynamics, spec.time_start),
        "the data": [each.tobytes() for each in arrays],
    } | {f"the prior on {name}": text for name, text in priors.items()}


def _need_float64() -> None:
    if precision_now() != "float64":
        raise ValueError(
            "This model needs float64, and JAX is in float32. Call "
            'jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
