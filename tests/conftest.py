import gc
import warnings
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import spartan_bayes as sb
from tests import compiling

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    # Only the slow tests run their code for long enough to repay optimising it.
    compiling.configure(optimise=config.option.markexpr == "slow")
    # Tracing and compiling make millions of objects, which the collector would scan over and over.
    gc.set_threshold(100_000, 20, 100)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public data sets in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def soil():
    """60 simulated samples, with a numeric and a categorical covariate."""
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 100, (60, 2))
    data = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "wet": rng.random(60)})
    data["use"] = rng.choice(["field", "wood"], 60)
    field = sb.simulate(sb.Exponential(1.0, 20.0), sites, rng)
    return data.assign(zinc=np.exp(3 + data["wet"] + field + rng.normal(0, 0.3, 60)))


@pytest.fixture(scope="session")
def quick_fit():
    def fit(formula, data, coords=("x", "y"), **options):
        defaults = {"field": "exponential", "method": "laplace", "draws": 100}
        if "graph" in options or "family" in options:
            defaults = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.SpartanWarning)
            coords = None if "graph" in options else coords
            return sb.fit(
                formula, data, coords, **{"seed": 0, "progress": False, **defaults, **options}
            )

    return fit


@pytest.fixture(scope="session")
def soil_fit(soil, quick_fit):
    return quick_fit("log(zinc) ~ wet + use", soil)


@pytest.fixture(scope="session")
def surface_fit(soil, quick_fit):
    return quick_fit("log(zinc) ~ 1", soil)


@pytest.fixture(scope="session")
def square_graph():
    def build(side):
        cells = np.arange(side * side).reshape(side, side)
        across, down = (cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])
        return sb.Graph.from_edges(
            np.vstack([np.stack(p, -1).reshape(-1, 2) for p in (across, down)])
        )

    return build
