"""The one module that knows how ArviZ 0.x (InferenceData) differs from 1.x (DataTree)."""

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import xarray as xr

from spartan_bayes.inference.arviz_import import import_arviz

# An `az.InferenceData` or an `xr.DataTree`, according to the ArviZ that is installed.
InferenceData: TypeAlias = Any


@functools.cache
def _arviz() -> ModuleType:
    return import_arviz()


def _is_legacy() -> bool:
    return _arviz().__version__.startswith("0.")


def as_idata(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    if _is_legacy():
        return _arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
