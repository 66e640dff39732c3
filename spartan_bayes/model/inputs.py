"""What a user asked for: all that is needed to build a model, now or after loading a saved fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spartan_bayes.io.sources import Source


@dataclass(frozen=True)
class Spec:
    """The choices that define a model, in plain values that JSON can hold."""

    formula: str
    fields: tuple[str, ...]
    family: str = "gaussian"
    id: Any = None
    exposure: Any = None
    trials: Any = None
    lonlat: bool = False
    anisotropy: bool = False
    solver: str = "auto"
    neighbors: int = 20
    resolution: int | None = None  # of the kernel table; None lets the priors decide


@dataclass(frozen=True)
class Inputs:
    spec: Spec
    source: Source
    graph: Any
    priors: Mapping[str, Any]  # only those that the user gave
    outlines: Any = None  # for a graph, the WKT of each node's polygon
    raster_names: tuple[str, ...] = ()  # the columns that were read from rasters
