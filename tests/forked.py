"""Scripts in new processes, without importing our dependencies anew for each.

They are forks of one process that has imported those and done nothing else. They end without the
interpreter's clean-up, so a test of importing or of exiting needs `subprocess`.
"""

import contextlib
import multiprocessing
import sys
import tempfile
import warnings
from pathlib import Path

_CAN_FORK = sys.platform == "linux"
_CONTEXT = multiprocessing.get_context("forkserver" if _CAN_FORK else "spawn")
if _CAN_FORK:
    _CONTEXT.set_forkserver_preload(
        ["distributed", "equinox", "formulaic", "h5netcdf", "numba", "numpyro", "xarray"]
    )


def output_of(script, *arguments, exit_code=0, timeout=600):
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "output"
        child = _CONTEXT.Process(target=_run, args=(script, arguments, output))
        child.start()
        try:
            child.join(timeout)
            assert child.exitcode == exit_code
        finally:
            child.kill()
        return output.read_text("utf-8")


def _run(script, arguments, output):
    sys.argv = ["-c", *map(str, arguments)]
    warnings.simplefilter("ignore")
    with output.open("w", encoding="utf-8") as file, contextlib.redirect_stdout(file):
        exec(script, {})
