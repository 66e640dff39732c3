"""Calls from several threads give what they give in turn."""

import functools
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from threadpoolctl import threadpool_limits

import spartan_bayes as sb

SAVED = Path(__file__).parents[1] / "workflow" / "saved" / "format-1.nc"
QUIET = {"field": "exponential", "seed": 0, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")


def at_once(jobs):
    start, interval = threading.Barrier(len(jobs)), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(len(jobs)) as pool:
            return list(pool.map(lambda job: (start.wait(), job())[1], jobs))
    finally:
        sys.setswitchinterval(interval)


def assert_as_in_turn(jobs):
    for together, job in zip(at_once(jobs), jobs, strict=True):
        xr.testing.assert_equal(together, job())


def posterior(*arguments, **options):
    return sb.fit(*arguments, **QUIET | options)._posterior


@pytest.mark.slow
def test_fits_by_each_kind_of_sampler(soil, square_graph):
    short = {"chains": 2, "warmup": 10, "draws": 10}
    points = functools.partial(posterior, data=soil[:25], coords=["x", "y"], **short)
    counts = {"cases": np.arange(9) % 4, "area": np.arange(9)}
    areas = {"graph": square_graph(3), "id": "area", "field": "leroux", "family": "poisson"}
    jobs = [
        lambda: points("log(zinc) ~ wet", method="nuts"),
        lambda: points("wet ~ 1", method="svi", priors={"scale": dist.Gamma(2, 0.1)}),
        lambda: posterior("cases ~ 1", counts, **areas, **short),
    ]
    assert_as_in_turn(jobs)


@pytest.mark.slow
def test_other_threads_do_not_change_how_blas_rounds():
    from spartan_bayes._parallel import one_blas_thread

    data = dict(zip("xyz", np.random.default_rng(0).random((3, 700)), strict=True))
    priors = {"sd": 0.1, "scale": 0.2, "noise_sd": 0.3}
    fit = functools.partial(sb.fit, "z ~ 1", data, ["x", "y"], priors=priors, draws=5, **QUIET)
    with threadpool_limits(2):
        alone = fit()
        with one_blas_thread():  # as while another fit samples
            beside = fit()
    xr.testing.assert_equal(beside._posterior, alone._posterior)
    xr.testing.assert_equal(beside._stats, alone._stats)


@pytest.mark.slow
def test_one_fit_serves_several_threads(tmp_path):
    fit = sb.load(SAVED)

    def saved_and_loaded():
        fit.save(tmp_path / "fit.nc")
        return sb.load(tmp_path / "fit.nc")._posterior

    jobs = [
        lambda: fit.predict(draws=3),
        lambda: fit.predict(draws=5, noise=False),
        lambda: fit.simulate(draws=2),
        lambda: fit.replicate(3, prior=True, seed=1),
        lambda: fit.replicate(3, prior=True, seed=2),
        saved_and_loaded,
        saved_and_loaded,
    ]
    for together, job in zip(at_once(jobs), jobs, strict=True):
        xr.testing.assert_allclose(together, job(), rtol=1e-10)


def test_threads_may_be_the_first_to_use_the_package():
    script = """
import sys
from concurrent.futures import ThreadPoolExecutor
import spartan_bayes as sb
sys.setswitchinterval(1e-4)
names = ["fit", "load", "Matern", "GaussianProcess", "krige", "write_map", "simulate"]
print(*(each.__name__ for each in ThreadPoolExecutor(7).map(lambda n: getattr(sb, n), names)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).startswith("fit load")


def test_writers_that_overlap_leave_the_warning_filters_alone(tmp_path, monkeypatch):
    """The first to begin is the first to end, while the second is still writing."""
    import geopandas

    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    to_file = geopandas.GeoDataFrame.to_file

    def in_step(frame, *arguments, **options):
        if first_began.is_set():
            second_began.set()
            assert first_ended.wait(60)
        else:
            first_began.set()
            assert second_began.wait(60)
        to_file(frame, *arguments, **options)

    axis = np.arange(3.0)
    result = xr.DataArray(np.eye(3), {"y": axis, "x": axis}, name="mean")
    sb.write_map(result, tmp_path / "imports.gpkg")
    monkeypatch.setattr(geopandas.GeoDataFrame, "to_file", in_step)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(sb.write_map, result, tmp_path / "first.gpkg")
        assert first_began.wait(60)
        second = pool.submit(sb.write_map, result, tmp_path / "second.gpkg")
        first.result()
        first_ended.set()
        second.result()
    assert warnings.filters == before


def test_silence_holds_in_its_own_thread_only():
    from spartan_bayes._silence import silenced

    with warnings.catch_warnings(record=True, action="always") as given:
        with silenced(UserWarning, "a"), ThreadPoolExecutor(1) as pool:
            warnings.warn("a here", stacklevel=1)
            warnings.warn("b here", stacklevel=1)
            pool.submit(warnings.warn, "a there").result()
        warnings.warn("a later", stacklevel=1)
    assert [str(each.message) for each in given] == ["b here", "a there", "a later"]


def test_only_the_command_line_swaps_the_filters_of_the_whole_process():
    package = Path(sb.__file__).parent
    swapping = [file for file in package.rglob("*.py") if "catch_warnings(" in file.read_text()]
    assert {file.parent.name for file in swapping} <= {"cli"}, swapping
