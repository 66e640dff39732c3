"""What a user asked for: all that is needed to build a model, now or after loading a saved fit."""

from dataclasses import dataclass

import numpy as np

from spartan_bayes.io.sources import Source
from spartan_bayes.model.engines.supports import Supports
from spartan_bayes.model.priors.declaration import PriorSource
from spartan_bayes.options import Spec
from spartan_bayes.space.graph import Graph


@dataclass(frozen=True)
class Inputs:
    spec: Spec
    source: Source
    graph: Graph | None
    priors: PriorSource
    outlines: np.ndarray | None = None  # for a graph, the WKT of each node's polygon
    raster_names: tuple[str, ...] = ()  # the columns that were read from rasters
    supports: Supports | None = None  # of a nested fit, once it is made
