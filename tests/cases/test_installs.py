"""The package runs where nothing can be cached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spartan_bayes as sb

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


def run_a_copy(script, folder, *, read_only):
    """Run beside a copy of the package, with an empty home. Return the words printed."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sb.__file__).parent, folder / "spartan_bayes", ignore=ignore)
    (home := folder / "home").mkdir()
    command = [sys.executable, "-c", script]
    if read_only and os.geteuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("needs setpriv, to make root obey permissions")
        command = ["setpriv", "--bounding-set=-dac_override", *command]
    elsewhere = ("XDG_", "NUMBA_CACHE", "MPLCONFIG", "SPARTAN_BAYES_CACHE")
    env = {name: value for name, value in os.environ.items() if not name.startswith(elsewhere)}
    folders = [folder, *(each for each in folder.rglob("*") if each.is_dir())]
    try:
        for each in folders if read_only else ():
            each.chmod(0o555)
        child = subprocess.run(
            command, cwd=folder, env=env | {"HOME": str(home)}, capture_output=True, text=True
        )
    finally:
        for each in folders:
            each.chmod(0o755)
    assert child.returncode == 0, child.stderr
    return child.stdout.split()


ORDER_SITES = """
import numpy as np
from spartan_bayes.space.neighbors import max_min_order
print(*sorted(max_min_order(np.arange(8.0).reshape(4, 2))[0]))
"""


def test_compiled_loops_are_cached_where_they_can_be(tmp_path):
    assert run_a_copy(ORDER_SITES, tmp_path, read_only=False) == list("0123")
    assert list((tmp_path / "spartan_bayes").rglob("*.compiled"))


def test_a_full_disk_only_stops_the_caching(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert run_a_copy(limit + ORDER_SITES, tmp_path, read_only=False) == list("0123")
    assert not list(tmp_path.rglob("*.compiled"))


@pytest.mark.slow
def test_a_read_only_install_with_a_read_only_home_fits_and_predicts(tmp_path):
    script = """
import importlib, os, pkgutil
import numpy as np
import spartan_bayes as sb
assert sb.__file__.startswith(os.getcwd())
assert not os.access(sb.__path__[0], os.W_OK) and not os.access(os.environ["HOME"], os.W_OK)
for module in pkgutil.walk_packages(sb.__path__, "spartan_bayes."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
data = dict(zip("xyz", np.random.default_rng(0).random((3, 10))))
priors = {"sd": 1, "scale": 1, "noise_sd": 1e-3}
fit = sb.fit("z ~ 1", data, ["x", "y"], field="exponential", priors=priors, draws=10, seed=0)
print(np.abs(fit.predict()["median"].values - data["z"]).max())
"""
    assert float(*run_a_copy(script, tmp_path, read_only=True)) < 1e-3
