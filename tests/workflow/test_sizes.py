"""What changes with the number of sites."""

import numpy as np
import pytest

from spartan_bayes.inference.density import MarginalDensity
from spartan_bayes.model.arguments import as_inputs
from spartan_bayes.model.building import build_model
from spartan_bayes.solvers import kernel_solver


def scattered(count):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 20, (2, count))
    z = np.sin(x) + np.cos(y / 2) + rng.normal(0, 0.3, count)
    return {"x": x, "y": y, "z": z, "g": np.arange(count) % 70}


@pytest.mark.parametrize(
    ("formula", "field", "most_exact"),
    [
        ("z ~ 1", "exponential", 400),
        ("z ~ 1", "bg-band", 2000),
        ("z ~ (1 | g)", "exponential", 300),
        ("z ~ (1 | g)", "bg-band", 500),
    ],
)
def test_vecchia_takes_over_where_the_manual_says(formula, field, most_exact):
    for count, neighbors in (most_exact, None), (most_exact + 1, 20):
        inputs = as_inputs(formula, scattered(count), coords=["x", "y"], field=field)
        assert build_model(inputs).engine.solver.neighbors == neighbors


def test_a_search_that_starts_on_a_sketch_ends_at_the_same_posterior(quick_fit, monkeypatch):
    data, sketches, sketch = scattered(600), [], MarginalDensity.sketch
    whole = quick_fit("z ~ 1", data, neighbors=5).summary()
    monkeypatch.setattr(kernel_solver, "_MANY_SITES", 500)
    monkeypatch.setattr(kernel_solver, "_TERMS_OF_A_SKETCH", 150)
    monkeypatch.setattr(
        MarginalDensity, "sketch", lambda self: sketches.append(sketch(self)) or sketches[-1]
    )
    found = quick_fit("z ~ 1", data, neighbors=5).summary()
    assert sketches[0] is not None
    np.testing.assert_allclose((found["median"] - whole["median"]) / whole["sd"], 0, atol=0.3)
