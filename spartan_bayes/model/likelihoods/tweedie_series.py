"""The Tweedie law, as a Poisson number of gamma amounts: its density and its tails.

Both are series over that number, of which only the terms near the largest count (Dunn and Smyth
2005). Where those are many, every few of them stand for the rest.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from spartan_bayes._compiled import compiled
from spartan_bayes._types import Array, Real
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.native.host import host_call

_TABLED = 128  # terms whose gamma functions all rows share
_MOST_TERMS = 2000
_STEP = 1e-5  # in the logit of the power


def log_series(y: Array, dispersion: Real, power: Real) -> Array:
    """The part of the log density that does not depend on the mean. It is 0 at 0, and traceable."""
    if array_module(y, dispersion, power) is np:
        return _on_host(np.asarray(y), np.asarray(dispersion), np.asarray(power))[0]
    return _traced(*(jnp.asarray(each, float) for each in (y, dispersion, power)))


def jumps(log_mean: Real, dispersion: Real, power: Real) -> np.ndarray:
    """The expected number of amounts. The chance of zero is the exponential of minus that."""
    return np.exp(np.minimum((2 - power) * log_mean, 300)) / (dispersion * (2 - power))


def tail(y: Real, log_mean: Real, dispersion: float, power: float, side: int) -> np.ndarray:
    """P(Y < y) for side -1, and P(Y > y) for 1, each accurate where it is small."""
    y, log_mean = np.broadcast_arrays(y, log_mean)
    found = np.zeros(y.shape)
    if side > 0:
        found[y == 0] = -np.expm1(-jumps(log_mean[y == 0], dispersion, power))
    log_y = np.log(np.where(y > 0, y, 1.0))
    for own, chosen in ((-1, (y > 0) & (log_y < log_mean)), (1, (y > 0) & (log_y >= log_mean))):
        if chosen.any():
            outer = _outer_tail(log_y[chosen], log_mean[chosen], dispersion, power, own)
            found[chosen] = outer if own == side else 1 - outer
    return np.clip(found, 0.0, 1.0)


def _outer_tail(
    log_y: np.ndarray, log_mean: np.ndarray, dispersion: float, power: float, side: int
) -> np.ndarray:
    """The one that leaves out the mean. Its terms centre on the number that y itself suggests."""
    rate, centre = jumps(log_mean, dispersion, power), jumps(log_y, dispersion, power)
    x = np.exp(np.minimum(log_y + (1 - power) * log_mean, 300)) / (dispersion * (power - 1))
    shape, gamma = (2 - power) / (power - 1), special.gammainc if side < 0 else special.gammaincc
    total, log_rate = np.exp(-rate) * (side < 0), np.log(np.maximum(rate, 1e-300))
    stride = np.maximum(np.sqrt(centre * (power - 1)) / 1.2, 1.0)
    stride, start = np.where(centre > 40, np.floor(stride), 1.0), np.maximum(np.round(centre), 1)
    # Few values take many terms at a time, since each pass has its fixed cost.
    block = np.arange(np.clip(2000 // len(x), 3, 16))[:, None]
    for direction in (1, -1):
        at, first = np.arange(len(x)), start - (direction < 0) * stride
        for _ in range(_MOST_TERMS // len(block)):
            at, first = at[first >= 1], first[first >= 1]
            if not at.size:
                break
            counts = first + direction * block * stride[at]
            count = np.maximum(counts, 1)
            log_chance = count * log_rate[at] - rate[at] - special.gammaln(count + 1)
            terms = (counts >= 1) * stride[at] * np.exp(log_chance) * gamma(count * shape, x[at])
            total[at] += terms.sum(axis=0)
            goes_on = terms[-1] > 1e-12 * total[at]
            at, first = at[goes_on], (counts[-1] + direction * stride[at])[goes_on]
    return total


def _on_host(y: np.ndarray, dispersion: np.ndarray, power: np.ndarray) -> list[np.ndarray]:
    shape = np.broadcast_shapes(y.shape, dispersion.shape, power.shape)
    each = np.array([np.broadcast_to(own, shape).ravel() for own in (y, dispersion, power)], float)
    return list(_series(each).reshape(2, *shape))


def _with_slopes(y: np.ndarray, dispersion: np.ndarray, power: np.ndarray) -> list[np.ndarray]:
    value, count = _on_host(y, dispersion, power)
    step = _STEP * (power - 1) * (2 - power)
    above, below = (_on_host(y, dispersion, power + each)[0] for each in (step, -step))
    in_y = (count * (2 - power) / (power - 1) - 1) / np.where(y > 0, y, np.inf)
    return [value, in_y, -count / (dispersion * (power - 1)), (above - below) / (2 * step)]


@jax.custom_jvp
def _traced(y: jax.Array, dispersion: jax.Array, power: jax.Array) -> jax.Array:
    shape = jnp.broadcast_shapes(y.shape, dispersion.shape, power.shape)
    return host_call(_on_host, [shape] * 2, y, dispersion, power)[0]


@_traced.defjvp
def _traced_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    shape = jnp.broadcast_shapes(*(each.shape for each in primals))
    value, in_y, in_dispersion, in_power = host_call(_with_slopes, [shape] * 4, *primals)
    return value, in_y * tangents[0] + in_dispersion * tangents[1] + in_power * tangents[2]


@compiled(error_model="numpy")
def _series(columns: np.ndarray) -> np.ndarray:
    """Its logarithm, and the mean number of amounts given y."""
    found, tabled, tabled_for = np.zeros((2, columns.shape[1])), np.empty(_TABLED), math.nan
    for row in range(columns.shape[1]):
        y, dispersion, power = columns[:, row]
        if y == 0:
            continue
        if not (0 < y < math.inf and 0 < dispersion < math.inf and 1 < power < 2):
            found[:, row] = math.nan
            continue
        shape, log_y = (2 - power) / (power - 1), math.log(y)
        if power != tabled_for:
            tabled[:], tabled_for = math.nan, power
        log_z = shape * (log_y - math.log(dispersion * (power - 1)))
        log_z -= math.log(dispersion * (2 - power))
        centre = math.exp((2 - power) * log_y) / (dispersion * (2 - power))
        stride = max(np.floor(math.sqrt(centre * (power - 1)) / 1.3), 1.0) if centre > 40 else 1.0
        start, level, total, first = max(np.rint(centre), 1.0), 0.0, 0.0, 0.0
        for step in (stride, -stride):
            count = start if step > 0 else start - stride
            for _ in range(_MOST_TERMS):
                if count < 1:
                    break
                gammas = tabled[int(count)] if count < _TABLED else math.nan
                if math.isnan(gammas):
                    gammas = math.lgamma(count + 1) + math.lgamma(count * shape)
                    if count < _TABLED:
                        tabled[int(count)] = gammas
                if count == start:
                    level = count * log_z - gammas
                term = math.exp(count * log_z - gammas - level)
                total, first, count = total + term, first + term * count, count + step
                if not term > 1e-15 * total:
                    break
        found[0, row], found[1, row] = level + math.log(total * stride) - log_y, first / total
    return found
