"""Most of the suite's time is compilation. This makes it cheap, and keeps the results on disk."""

import os
import sys
import tempfile
from pathlib import Path

import jax
from jax._src import compilation_cache

FOLDER = Path(__file__).resolve().parents[1] / ".compiled_cache"


def configure(optimise):
    """Call it before JAX computes anything. New processes inherit the flags and our own cache."""
    flags = [] if optimise else ["--xla_backend_optimization_level=0"]
    if jax.__version__.startswith("0.10."):  # later versions lack the flag
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    os.environ["SPARTAN_BAYES_CACHE"] = str(FOLDER / "spartan-bayes")
    # Without bytecode on disk, each of the many new processes compiles the whole package again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    sys.dont_write_bytecode = False
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only XLA's profiler reads them
    if hasattr(compilation_cache, "get_file_cache"):
        compilation_cache.get_file_cache = lambda path: (_SharedCache(path), path)
        jax.config.update("jax_compilation_cache_dir", str(FOLDER / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


class _SharedCache:
    """In place of JAX's, in which one worker can read what another has only half written."""

    def __init__(self, path):
        self._path = Path(path)
        self._path.mkdir(parents=True, exist_ok=True)

    def get(self, key):
        file = self._path / key
        return file.read_bytes() if file.exists() else None

    def put(self, key, content):
        # `execution.executables` saves these itself, and XLA cannot save again what it has loaded.
        if key.startswith("jit_packed-"):
            return
        with tempfile.NamedTemporaryFile(dir=self._path, delete=False) as partial:
            partial.write(content)
        os.replace(partial.name, self._path / key)
