import functools
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import spartan_bayes as sb
from spartan_bayes.inference import target
from spartan_bayes.results.prediction import predictive as prediction

GRID = sb.Grid((30, 20), 3.0)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_chains_and_folds_equal_those_in_process(soil, quick_fit, square_graph, client):
    options = {"method": "nuts", "warmup": 10, "draws": 20, "priors": {"scale": 20.0}}
    here, there = (quick_fit("log(zinc) ~ 1", soil, client=c, **options) for c in (None, client))
    pd.testing.assert_frame_equal(there.summary(), here.summary(), rtol=1e-6)
    folds = [here.cross_validate("kfold", 2, method="laplace", client=c) for c in (None, client)]
    pd.testing.assert_series_equal(folds[0].scores, folds[1].scores, rtol=1e-6)
    options = {"graph": square_graph(3), "family": "poisson", "warmup": 10, "draws": 20}
    here, there = (quick_fit("y ~ 1", {"y": range(9)}, client=c, **options) for c in (None, client))
    pd.testing.assert_frame_equal(there.summary(), here.summary(), rtol=1e-6)


@pytest.mark.slow
def test_a_worker_may_die_midway(soil, surface_fit, quick_fit, client, monkeypatch, tmp_path):
    def dying(function, mark, *arguments, own_process=os.getpid()):  # noqa: B008
        result = function(*arguments)
        if os.getpid() == own_process:  # which searches for the mode
            return result
        try:
            os.close(os.open(mark, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return result
        os._exit(1)

    wanted = surface_fit.predict(GRID)
    mark = tmp_path / "died"
    evaluate = functools.partial(dying, lambda density, task: density.values_at(*task), mark)
    monkeypatch.setattr(target, "_values_at", evaluate)
    fit = quick_fit("log(zinc) ~ 1", soil, client=client)
    pd.testing.assert_frame_equal(fit.summary(), surface_fit.summary(), rtol=1e-6)
    monkeypatch.setattr(prediction, "_TARGETS_A_TILE", 100)
    monkeypatch.setattr(fit._model.engine, "predictive", None)  # so that only workers can predict
    client.wait_for_workers(2)
    xr.testing.assert_allclose(fit.predict(GRID, client=client), wanted, rtol=1e-6)
    assert mark.exists()


def test_a_map_is_written_tile_by_tile(surface_fit, tmp_path):
    wanted = surface_fit.predict(GRID, exceed=[3, 4])
    for name, new in (("grid", GRID), ("raster", wanted["mean"].rename("z"))):
        surface_fit.predict_to_zarr(new, tmp_path / name, tile_cells=170, exceed=[3, 4])
        found = xr.open_zarr(tmp_path / name)
        np.testing.assert_allclose(found["exceedance"], wanted["exceedance"], atol=1e-7)
        np.testing.assert_array_equal(found["x"], wanted["x"])
    with pytest.raises(ValueError, match="exists"):
        surface_fit.predict_to_zarr(GRID, tmp_path / "grid")
