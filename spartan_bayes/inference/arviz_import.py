"""Importing ArviZ where the home folder cannot be written."""

import os
import tempfile
import threading
from importlib import import_module
from types import ModuleType

from spartan_bayes._silence import silenced

_CACHE_VARIABLE = "XDG_CACHE_HOME"
_LOCK = threading.Lock()


def import_arviz() -> ModuleType:
    """ArviZ 0.23 announces 1.x on import, and fails unless it can note the day in its cache."""
    with _LOCK, silenced(FutureWarning):
        try:
            return import_module("arviz")
        except OSError:
            return _import_with_scratch_cache()


def _import_with_scratch_cache() -> ModuleType:
    before = os.environ.get(_CACHE_VARIABLE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_CACHE_VARIABLE] = folder
        try:
            return import_module("arviz")
        finally:
            if before is None:
                del os.environ[_CACHE_VARIABLE]
            else:
                os.environ[_CACHE_VARIABLE] = before
