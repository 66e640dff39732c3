import os
import subprocess
import sys
from pathlib import Path

import spartan_bayes as sb

INNER = "import numba\n@numba.njit(inline='always')\ndef value():\n    return {}\n"
OUTER = """
from spartan_bayes._compiled import compiled
from loops.inner import value
@compiled()
def outer():
    return value()
"""
RUN = "from loops.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


def test_an_edit_to_an_inlined_function_renews_the_cache(tmp_path):
    (package := tmp_path / "loops").mkdir()
    (package / "outer.py").write_text(OUTER)
    environment = os.environ | {"PYTHONPATH": str(Path(sb.__file__).parents[1])}

    def result_and_hits(value):
        (package / "inner.py").write_text(INNER.format(value))
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [result_and_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
