"""A small seeded run of benchmarks/calibration.py."""

import pytest

from benchmarks.calibration import p_values, ranks_of

pytestmark = pytest.mark.slow


def test_ranks_are_uniform():
    found = p_values(ranks_of("laplace", 60))
    assert found.min() > 0.01 / len(found)


def test_a_wrong_likelihood_is_caught():
    # Sixty data sets give too little power against so mild a fault.
    found = p_values(ranks_of("wrong", 150))
    assert found.min() < 0.01 / len(found)
