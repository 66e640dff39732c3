"""The log likelihood in `Fit.idata` is computed once, and only when it is read."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr

from spartan_bayes.inference.arviz_bridge import as_idata
from spartan_bayes.inference.arviz_import import import_arviz
from spartan_bayes.results.deferred import deferred

DIMS = ("chain", "draw", "observation")
TERMS = np.random.default_rng(0).normal(-1, 0.1, (2, 100, 3))


def idata_of(terms):
    posterior = xr.Dataset({"sd": (DIMS[:2], TERMS[..., 0])})
    log_likelihood = xr.Dataset({"y": xr.Variable(DIMS, terms)})
    return as_idata({"posterior": posterior, "log_likelihood": log_likelihood})


@pytest.fixture
def calls():
    return []


@pytest.fixture
def idata(calls):
    def compute():
        calls.append(1)
        return TERMS.reshape(-1, 3).copy()

    return idata_of(deferred(compute, TERMS.shape))


def test_looking_and_copying_compute_nothing(idata, calls):
    group, copied = idata["log_likelihood"], copy.deepcopy(idata)
    for each in (idata, group, group["y"]):
        assert repr(each) and each._repr_html_()
    assert group["y"].nbytes == TERMS.nbytes and not calls
    copied["log_likelihood"]["y"][0] = 0.0
    assert not copied["log_likelihood"]["y"][0].any()
    np.testing.assert_array_equal(group["y"], TERMS)
    assert calls == [1]


@pytest.mark.parametrize(
    "operation",
    [
        lambda y: y.sum("observation"),
        lambda y: 1 - np.exp(y) * y,
        lambda y: y.stack(sample=("chain", "draw")).T,
        lambda y: y.isel(chain=0, draw=[3, 1]),
        lambda y: y.astype("float32"),
        lambda y: y.where(y > -1).quantile(0.3, "draw"),
        lambda y: xr.concat([y, y], "chain"),
        lambda y: y.load(),
        lambda y: pickle.loads(pickle.dumps(y)),
    ],
)
def test_it_acts_as_an_array(idata, calls, operation):
    expected = operation(idata_of(TERMS)["log_likelihood"]["y"])
    xr.testing.assert_identical(operation(idata["log_likelihood"]["y"]), expected)
    assert calls == [1]


def test_arviz_and_netcdf_read_it(idata, calls, tmp_path):
    found, expected = (import_arviz().loo(x, pointwise=True) for x in (idata, idata_of(TERMS)))
    np.testing.assert_array_equal(found.pareto_k, expected.pareto_k)
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    with xr.open_dataset(tmp_path / "fit.nc", group="log_likelihood") as opened:
        np.testing.assert_array_equal(opened["y"], TERMS)
    assert calls == [1]
