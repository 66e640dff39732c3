"""A saved fit with a flipped bit is refused, or loads as it was."""

import json
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import spartan_bayes as sb

WITHOUT_CHECKSUM = Path(__file__).parents[1] / "workflow" / "saved" / "format-1.nc"

# In a process of its own, since HDF5 may crash or hang.
LOAD_EACH = """
import json, sys
from pathlib import Path
import spartan_bayes as sb

def content(path):
    fit = sb.load(path)
    arrays = [each.to_dict() for each in (fit._posterior, fit._stats)]
    return repr([arrays, fit._record, fit._model.spec, fit._model.inputs.source.table.to_dict()])

whole, copy = map(Path, sys.argv[1:])
expected, outcomes = content(whole), {}
for bit in json.load(sys.stdin):
    damaged = bytearray(whole.read_bytes())
    damaged[bit // 8] ^= 1 << bit % 8
    copy.write_bytes(damaged)
    try:
        outcome = "same" if content(copy) == expected else "different"
    except Exception as error:
        is_plain = type(error) is ValueError and str(copy) in str(error)
        outcome = "refused" if is_plain else repr(error)
    outcomes.setdefault(outcome, []).append(bit)
print(json.dumps(outcomes))
"""


def outcomes_of_flipping(bits, path, folder):
    command = [sys.executable, "-c", LOAD_EACH, path, folder / "damaged.nc"]
    listed = json.dumps([int(bit) for bit in bits])
    return json.loads(subprocess.check_output(command, input=listed, text=True, timeout=600))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    sb.load(WITHOUT_CHECKSUM).save(path)
    return path


def test_a_flipped_bit_is_refused_wherever_it_is(saved, tmp_path):
    size = 8 * saved.stat().st_size
    anywhere = np.random.default_rng(0).integers(size - 800, size=400)
    outcomes = outcomes_of_flipping([*anywhere, *range(size - 800, size, 37)], saved, tmp_path)
    assert set(outcomes) <= {"refused", "same"}
    assert set(anywhere) <= set(outcomes["refused"])


def test_a_file_without_the_checksum_never_loads_as_another_fit(tmp_path):
    content = WITHOUT_CHECKSUM.read_bytes()
    anywhere = np.random.default_rng(0).integers(8 * len(content), size=60)
    # What HDF5 does not check: in an index of chunks, their count, sizes, filters and positions;
    # in the heap, the sizes of objects.
    indexes = [found.start() for found in re.finditer(b"TREE\x01", content)]
    in_indexes = [8 * (start + byte) + 1 for start in indexes for byte in (24, 28, 32)]
    in_indexes += [8 * (start + 6) for start in indexes]
    heap = content.index(b"GCOL")
    in_heap = [8 * (heap + 24) + bit for bit in range(12)]
    outcomes = outcomes_of_flipping([*anywhere, *in_indexes, *in_heap], WITHOUT_CHECKSUM, tmp_path)
    assert set(outcomes) == {"refused", "same"}, outcomes


def test_a_deliberate_edit_is_not_damage(saved, tmp_path):
    (path := tmp_path / "noted.nc").write_bytes(saved.read_bytes())
    with h5py.File(path, "a") as file:
        file.attrs["survey"] = 2024
    xr.Dataset({"z": ("k", [1.0])}).to_netcdf(path, "a", group="notes", engine="h5netcdf")
    assert repr(sb.load(path)) == repr(sb.load(saved))


def test_the_draws_are_those_that_xarray_reads(soil, quick_fit, tmp_path):
    priors = {"sd": 1.0, "scale": 20.0, "noise_sd": 0.3}
    quick_fit("zinc ~ use", soil, priors=priors, draws=5).save(path := tmp_path / "fit.nc")
    loaded = sb.load(path).idata
    for group in ("posterior", "sample_stats"):
        expected = xr.load_dataset(path, group=group, engine="h5netcdf")
        assert list(loaded[group].data_vars) == list(expected.data_vars)
        for name, values in expected.items():
            np.testing.assert_array_equal(loaded[group][name].values, values.values, strict=True)
