import jax
import pytest
from numpyro import handlers

from benchmarks.agreement import survey


@pytest.fixture(scope="session")
def data():
    return survey(is_regular=False)


@pytest.fixture(scope="session")
def run():
    """Each site's value and log density, compiled once, where NumPyro would compile each step."""

    def at(model, values):
        def each(values):
            trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace()
            sites = {name: site for name, site in trace.items() if site["type"] != "plate"}
            densities = {
                name: site["fn"].log_prob(site["value"]).sum()
                for name, site in sites.items()
                if site["type"] == "sample"
            }
            return {name: site["value"] for name, site in sites.items()}, densities

        return jax.device_get(jax.jit(each)(values))

    return at
