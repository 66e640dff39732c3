"""The published results for Glasgow, and the gains that time and a second response should give."""

import numpy as np
import pytest

from benchmarks import space_time

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")]
# The means of CARBayesST's vignette, and the modes of a dense Laplace approximation.
GLASGOW = {
    "innovation": [0.0673, -0.194, 0.0334, 0.0588, 0.568, 0.756],
    "stationary": [0.0585, -0.152, 0.0242, 0.0341, 0.776, 0.868],
}


@pytest.mark.parametrize("start", GLASGOW)
def test_glasgow_admissions(start, shared_data):
    found = space_time.glasgow_table(shared_data, start)
    assert (abs(found["mean"] - GLASGOW[start]) < 0.5 * found["std"]).all(), found


def test_hidden_weeks_of_pm10_are_filled(shared_data):
    # One turn of the seven that the benchmark pools.
    truth, found = space_time.hidden_weeks(space_time.pm10(shared_data), "default", 0)
    assert np.sqrt(np.mean((truth - found["mean"].to_numpy()) ** 2)) < 4.9
    assert 0.92 < truth.between(found["lower"].to_numpy(), found["upper"].to_numpy()).mean() < 0.98


def test_zinc_helps_to_map_lead(shared_data):
    alone, joint, coverage = space_time.lead_errors(shared_data, 0)
    assert joint < 0.7 * alone and coverage > 0.88
