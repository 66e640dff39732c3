"""A writer leaves a whole new file, or raises and leaves the earlier one."""

import errno
import functools
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import xarray as xr

import spartan_bayes as sb

SAVED = Path(__file__).parents[1] / "workflow" / "saved" / "format-1.nc"

# Writes each file once in full, and then again with a limit on the size of a file.
ON_A_FULL_DISK = """
import functools, gc, json, resource, shutil, sys, time
from pathlib import Path
import numpy as np, xarray as xr
import spartan_bayes as sb

rng = np.random.default_rng(0)
fixed = {"field": "exponential", "draws": 2, "chains": 1, "seed": 0, "progress": False}

def writer(path):
    if path.name == "fit.nc":
        return functools.partial(sb.load(sys.argv[1]).save, path)
    if path.name == "map.zarr":
        data, priors = dict(zip("xyz", rng.random((3, 10)))), {"sd": 1, "scale": 1, "noise_sd": 1}
        fit = sb.fit("z ~ 1", data, ["x", "y"], priors=priors, **fixed)
        return lambda: fit.predict_to_zarr(sb.Grid((60, 70), 0.02), path, tile_cells=2100)
    if path.name == "demo.png":
        from spartan_bayes.cli import demo
        priors = {"sd": 100, "scale": 3, "noise_sd": 10}
        demo.fit = lambda *data, **_: sb.fit(*data, priors=priors, **fixed)
        return lambda: demo.run_demo(path, progress=False)
    layers = {name: (("y", "x"), rng.random((60, 70))) for name in ("mean", "sd")}
    result = xr.Dataset(layers, {"y": np.arange(60.0), "x": np.arange(70.0)})
    return lambda: sb.write_map(result, path, crs="EPSG:28992")

def outcomes(path):
    def files():
        return {each: each.is_file() and each.read_bytes() for each in path.parent.rglob("*")}

    (write := writer(path))()
    size = max(len(content) for content in files().values() if content)
    if path.is_dir():
        shutil.rmtree(path)
    before, ample = files(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for fraction in [0.9] if path.name == "demo.png" else [0, 0.1, 0.5, 0.9, 0.999]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(fraction * size), ample[1]))
        try:
            write()
            message = "no error"
        except OSError as error:
            message = str(error)
        gc.collect()
        time.sleep(0.1)  # for any write that is still under way
        resource.setrlimit(resource.RLIMIT_FSIZE, ample)
        yield {"fraction": fraction, "message": message, "same": files() == before}

print(json.dumps({path.name: list(outcomes(path)) for path in map(Path, sys.argv[2:])}))
"""
RESULTS = (*(f"map.{each}" for each in ("tif", "gpkg", "nc", "csv", "png", "zarr")), "fit.nc")


@pytest.fixture(scope="module")
def on_a_full_disk(tmp_path_factory):
    """The results share one process, which must also exit cleanly."""

    @functools.cache
    def run(names):
        paths = {name: tmp_path_factory.mktemp("full") / name for name in names}
        command = [sys.executable, "-B", "-c", ON_A_FULL_DISK, SAVED, *paths.values()]
        return paths, subprocess.run(command, capture_output=True, text=True)

    return lambda name: run(RESULTS if name in RESULTS else (name,))


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
@pytest.mark.parametrize("name", [*RESULTS, pytest.param("demo.png", marks=pytest.mark.slow)])
def test_a_full_disk_raises_and_changes_nothing(name, on_a_full_disk):
    paths, child = on_a_full_disk(name)
    assert child.returncode == 0, child.stderr
    for outcome in json.loads(child.stdout.splitlines()[-1])[name]:
        assert outcome["same"], outcome
        assert f"Cannot write {paths[name]}" in outcome["message"]
    assert "Traceback" not in child.stderr


def flat_map(value):
    axis = 10.0 * np.arange(32)
    layers = {name: (("y", "x"), np.full((32, 32), value)) for name in ("mean", "sd")}
    return xr.Dataset(layers, {"y": axis, "x": axis})


def write(value, path):
    sb.write_map(flat_map(value), path, crs="EPSG:28992")


def names_in(folder):
    return {file.name for file in folder.iterdir()}


def no_room(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("step", [(tempfile, "mkdtemp"), (os, "fsync"), (os, "replace")])
def test_a_disk_that_fills_first_or_last_keeps_the_side_files_too(step, tmp_path, monkeypatch):
    write(1.0, path := tmp_path / "map.tif")
    (tmp_path / "map.tif.ovr").touch()
    earlier = path.read_bytes()
    monkeypatch.setattr(*step, no_room)
    with pytest.raises(OSError, match="Free some space"):
        write(2.0, path)
    assert path.read_bytes() == earlier and names_in(tmp_path) == {"map.tif", "map.tif.ovr"}


@pytest.mark.parametrize(("erdas", "overviews"), [(False, "map.tif.ovr"), (True, "map.aux")])
def test_gdal_shows_the_new_map_and_not_its_notes_on_the_earlier(erdas, overviews, tmp_path):
    write(1.0, path := tmp_path / "map.tif")
    outside = {"TIFF_USE_OVR": True, "USE_RRD": erdas, "GDAL_TIFF_INTERNAL_MASK": False}
    with rasterio.Env(**outside), rasterio.open(path, "r+") as file:
        file.build_overviews([4])
        file.write_mask(False)
    with rasterio.open(path) as file:
        file.stats()
    assert {overviews, "map.tif.aux.xml", "map.tif.msk"} <= names_in(tmp_path)
    write(2.0, path)
    assert names_in(tmp_path) == {"map.tif"}
    with rasterio.open(path) as file:
        assert file.read(1, out_shape=(8, 8), masked=True).mean() == 2 == file.stats()[0].mean


def test_an_earlier_geopackage_s_log_is_not_played_into_the_new_one(tmp_path):
    write(1.0, path := tmp_path / "map.gpkg")
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("DELETE FROM map WHERE fid > 10")
        shutil.copy(f"{path}-wal", tmp_path / "log")
    (tmp_path / "log").rename(f"{path}-wal")  # as a GIS that crashed leaves it
    write(2.0, path)
    assert geopandas.read_file(path)["mean"].tolist() == [2.0] * 32**2


@pytest.mark.parametrize(
    ("name", "stale", "kept"),
    [
        ("map.tif", "map.tfw map.wld map.tif.OVR", "map.csv map.qml map.prj map.aux map.pgw"),
        ("map.tif", "map.tifw", "map.tiff map.tfw map.wld map.tiff.ovr map.v2.tif.ovr"),
        ("map.png", "map.pgw map.png.aux.xml", "map.jpg map.wld map.tfw map.tif.aux.xml"),
        ("[a].tif", "[a].tfw", "[a].jpg [a].wld a.tfw"),
        ("map.nc", "map.nc.aux.xml", "map.wld"),
        ("map.gpkg", "map.gpkg-shm map.gpkg-journal", "map.gpkg-old"),
    ],
)
def test_only_the_map_s_own_side_files_go(name, stale, kept, tmp_path):
    for each in f"{name} {stale} {kept}".split():
        (tmp_path / each).write_text("earlier")
    write(2.0, tmp_path / name)
    assert names_in(tmp_path) == {name, *kept.split()}


def test_a_first_map_takes_no_world_file_but_loses_orphaned_overviews(tmp_path):
    (tmp_path / "map.wld").touch()
    (tmp_path / "map.tif.ovr").touch()
    write(1.0, tmp_path / "map.tif")
    assert names_in(tmp_path) == {"map.tif", "map.wld"}


def test_side_files_go_beside_a_link_and_beside_its_target(tmp_path):
    for name in ("map.tif", "map.tif.ovr", "latest.tif.ovr"):
        (tmp_path / name).touch()
    (tmp_path / "latest.tif").symlink_to("map.tif")
    write(2.0, tmp_path / "latest.tif")
    assert names_in(tmp_path) == {"map.tif", "latest.tif"}


def test_a_side_file_that_cannot_be_removed_is_named(tmp_path, monkeypatch):
    def in_use(*_, **__):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    (tmp_path / "map.tif.ovr").touch()
    monkeypatch.setattr(Path, "unlink", in_use)
    with pytest.warns(sb.SpartanWarning, match="map.tif.ovr describes the earlier"):
        write(2.0, tmp_path / "map.tif")
