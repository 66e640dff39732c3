"""Stochastic variational inference, started from the Laplace approximation and judged by k-hat.

Each step takes one reparametrised gradient of the ELBO (Kucukelbir et al. 2017). The chain rule
through a Gaussian is short, so it runs on the host, and only the target's gradient is compiled.
"""

from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes._parallel import one_blas_thread, progress_bar
from spartan_bayes.inference import pareto
from spartan_bayes.inference.mode import find_modes
from spartan_bayes.inference.proposal import normalised
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import Target, stack_values, value_at

_FIRST_LOG_SCALE = -0.3
_FULL_RANK_RATE, _MEAN_FIELD_RATE = 0.05, 0.03
_RATE_DECAY = 0.05  # over all the steps
_CLOSE_ESS_SHARE = 0.99
_CLIP = 50.0  # for each entry of the gradient


@dataclass(frozen=True)
class _Guide:
    """The Gaussians z = origin + frame (loc + exp(log_scale) * (I + shear) white).

    Its parameters are one vector: loc, log_scale, and the shear's entries below the diagonal.
    """

    origin: np.ndarray
    frame: np.ndarray  # a matrix; or for mean field, which has no shear, its diagonal

    @property
    def is_full_rank(self) -> bool:
        return self.frame.ndim == 2

    def first_parameters(self) -> np.ndarray:
        size = len(self.origin)
        shears = size * (size - 1) // 2 if self.is_full_rank else 0
        return np.repeat([0.0, _FIRST_LOG_SCALE, 0.0], [size, size, shears])

    def transform(self, parameters: np.ndarray, white: np.ndarray) -> np.ndarray:
        """`white` is one vector of standard normals, or a row for each draw."""
        framed = parameters[: len(self.origin)] + self._deviation(parameters, white)
        return self.origin + (framed @ self.frame.T if self.is_full_rank else framed * self.frame)

    def loss_gradient(
        self, parameters: np.ndarray, white: np.ndarray, potential_gradient: np.ndarray
    ) -> np.ndarray:
        """Of the potential plus the guide's log density, through this draw alone.

        It has no noise where the guide equals the target (Roeder, Wu and Duvenaud 2017).
        """
        frame, size = self.frame, len(self.origin)
        by_loc = potential_gradient @ frame if self.is_full_rank else potential_gradient * frame
        score = np.linalg.solve(self._shear(parameters).T, white) if self.is_full_rank else white
        by_loc = by_loc - score / self._scale(parameters)
        parts = [by_loc, by_loc * self._deviation(parameters, white)]
        if self.is_full_rank:
            by_shear = np.outer(by_loc * self._scale(parameters), white)
            parts.append(by_shear[np.tri(size, k=-1, dtype=bool)])
        return np.concatenate(parts)

    def _scale(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(parameters[len(self.origin) : 2 * len(self.origin)])

    def _shear(self, parameters: np.ndarray) -> np.ndarray:
        size = len(self.origin)
        sheared = np.eye(size)
        sheared[np.tri(size, k=-1, dtype=bool)] = parameters[2 * size :]
        return sheared

    def _deviation(self, parameters: np.ndarray, white: np.ndarray) -> np.ndarray:
        if self.is_full_rank:
            white = white @ self._shear(parameters).T
        return self._scale(parameters) * white


class _Adam:
    """Kingma and Ba (2015), with their constants."""

    def __init__(self, size: int) -> None:
        self.count, self._mean, self._square = 0, np.zeros(size), np.zeros(size)

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        self.count += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.001 * (gradient**2 - self._square)
        root_mean_square = np.sqrt(self._square / (1 - 0.999**self.count))
        return self._mean / (1 - 0.9**self.count) / (root_mean_square + 1e-8)


def _maximise_elbo(
    target: Target, guide: _Guide, steps: int, rng: np.random.Generator, bar: tqdm
) -> np.ndarray:
    """The guide's parameters, averaged over every tenth step of the second half."""
    parameters, late = guide.first_parameters(), []
    adam = _Adam(len(parameters))
    first_rate = _FULL_RANK_RATE if guide.is_full_rank else _MEAN_FIELD_RATE
    for step in range(steps):
        white = rng.standard_normal(target.size)
        point = target.at(guide.transform(parameters, white))
        if np.isfinite(point.potential):
            gradient = guide.loss_gradient(parameters, white, point.gradient)
            rate = first_rate * _RATE_DECAY ** (adam.count / steps)
            parameters = parameters - rate * adam.direction(gradient.clip(-_CLIP, _CLIP))
        if step >= steps // 2 and (steps - step) % 10 == 1:
            late.append(parameters)
        bar.update()
    return np.mean(late, axis=0)


def sample_svi(target: Target, run: Run) -> Sampled:
    """A full-rank Gaussian on the unconstrained scale; mean field for many dimensions."""
    rng = np.random.default_rng([run.seed, 0])
    if target.is_small:
        mode = find_modes(target, rng)[0]
        guide = _Guide(mode.point.z, np.linalg.cholesky(mode.covariance))
    else:
        guide = _Guide(target.starts.mean(axis=0), target.scales)
    steps = max(run.warmup, 1) * 10
    with one_blas_thread(), progress_bar("SVI", steps, run.progress) as bar:
        parameters = _maximise_elbo(target, guide, steps, rng, bar)
    white = rng.standard_normal((run.chains * run.draws, target.size))
    with progress_bar("Drawing", len(white), run.progress) as bar:
        points = target.map(value_at, list(guide.transform(parameters, white)), bar)
    potential = np.array([point.potential for point in points])
    log_weights = 0.5 * np.sum(white**2, axis=1) - potential
    k_hat = float(pareto.pareto_smooth(log_weights)[1])
    valid = np.flatnonzero(np.isfinite(potential))
    if valid.size == 0:
        raise ValueError("SVI did not find the posterior. Use method='nuts'.")
    chosen = np.resize(valid, len(points))
    warnings = []
    # k-hat sees the shape of the weights' tail and not its size, so it can be high for equal ones.
    is_close = np.sum(normalised(log_weights) ** 2) * len(points) < 1 / _CLOSE_ESS_SHARE
    if k_hat > (good_k := pareto.good_k(len(points))) and not is_close:
        warnings.append(
            f"SVI's approximation is rough: k-hat is {k_hat:.2f} (above {good_k:.2g}), so "
            "intervals for parameters may be too narrow. Use method='nuts' for final results."
        )
    draws = stack_values([points[index] for index in chosen])
    return Sampled(draws, {"lp": -potential[chosen]}, {"k_hat": k_hat}, warnings)
