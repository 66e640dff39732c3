import numba
import numpy as np
import pytest

import spartan_bayes as sb
from spartan_bayes.solvers import table
from spartan_bayes.solvers.dense import pairs
from spartan_bayes.solvers.table import TableLayout, accurate_tables

FRACTIONS = np.concatenate([[0.0, 1.0], np.geomspace(1e-11, 1, 500), np.linspace(0, 1, 2000)])


def look_up(layout, values):
    """As the dense solver does, between the origin and a point at each of the fractions."""
    positions = pairs.positions(np.zeros((1, 1)), FRACTIONS[:, None], False, layout.position_map)
    row = np.empty((1, len(FRACTIONS)))
    pairs.add_term(row, False, True, np.array(values), positions, None, None)
    return row[0]


@pytest.mark.parametrize(
    "kernel",
    [sb.Exponential(2.0, 1e-4), sb.Matern(1.0, 0.1, 0.3), sb.Spartan(1.0, -1.9, 0.02, dim=1)],
)
def test_look_up_matches_the_kernel(kernel):
    layout = TableLayout()
    found = look_up(layout, layout.tabulate(kernel, 1.0).values)
    np.testing.assert_allclose(found, kernel.covariance(FRACTIONS), atol=2e-9 * kernel.variance)


@pytest.mark.parametrize("xi", [1e-2, 3e-3, 1e-3, 1e-4])
def test_the_error_estimate_bounds_the_error(xi):
    kernel, layout = sb.Spartan(1.0, -1.999, xi, dim=1), TableLayout()
    values, estimate = layout.tabulate_now(kernel, 1.0)
    error = np.abs(look_up(layout, values) - kernel.covariance(FRACTIONS))
    assert error.max() <= 5 * estimate + 1e-9 * kernel.variance


def test_a_fast_oscillation_gets_a_finer_layout():
    kernel = sb.Spartan(1.0, -1.999, 5e-4, dim=1)
    layout, (found,) = accurate_tables([kernel], 1.0)
    assert layout.resolution > 1
    np.testing.assert_allclose(
        look_up(layout, found.values),
        kernel.covariance(FRACTIONS),
        atol=3e-8 * kernel.variance,
    )


def test_the_slope_and_the_transpose_agree_with_the_value():
    values = np.random.default_rng(0).normal(size=12)

    @numba.njit
    def probe(values, position):
        cotangent = np.zeros(len(values))
        table.add_at(cotangent, position, 1.0)
        change = table.value_at(values, position + 1e-6) - table.value_at(values, position - 1e-6)
        slope = table.slope_at(values, position)
        return table.value_at(values, position), cotangent @ values, change / 2e-6, slope

    value, transposed, difference, slope = probe(values, 6.3)
    cubic = np.polyfit([5, 6, 7, 8], values[5:9], 3)
    assert value == pytest.approx(np.polyval(cubic, 6.3))
    assert transposed == pytest.approx(value)
    assert slope == pytest.approx(difference)
