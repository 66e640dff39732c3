"""Bayesian Spartan, Bessel-Lommel and Boltzmann-Gibbs random fields.

Names load on first use, so that importing the package, or asking the command line for help,
does not import JAX.
"""

import threading
from importlib import import_module
from typing import TYPE_CHECKING

from spartan_bayes._version import __version__ as __version__

if TYPE_CHECKING:
    from spartan_bayes._checks import SpartanWarning
    from spartan_bayes.classical.estimate import estimate
    from spartan_bayes.classical.kriging import krige
    from spartan_bayes.classical.low_energy import llee
    from spartan_bayes.classical.variogram import empirical_variogram
    from spartan_bayes.distributions.areal import Besag, Leroux
    from spartan_bayes.distributions.gaussian_process import GaussianProcess
    from spartan_bayes.distributions.lattice import BoltzmannGibbsLattice, SpartanLattice
    from spartan_bayes.distributions.non_centered import NonCenteredReparam
    from spartan_bayes.fitting import fit, numpyro_model
    from spartan_bayes.io.graphs import read_graph
    from spartan_bayes.io.tables import read_table
    from spartan_bayes.kernels.bessel_lommel import BesselLommel
    from spartan_bayes.kernels.boltzmann_gibbs import BoltzmannGibbs
    from spartan_bayes.kernels.exponential import Exponential
    from spartan_bayes.kernels.intrinsic import DeWijs, Power, Spline
    from spartan_bayes.kernels.matern import Matern
    from spartan_bayes.kernels.permissibility import eta1_lower_bound, permissible
    from spartan_bayes.kernels.spartan import Spartan
    from spartan_bayes.model.kernel_site import sample_kernel
    from spartan_bayes.model.priors.spartan_prior import SpartanPrior
    from spartan_bayes.results.comparison import compare
    from spartan_bayes.results.fit import Fit
    from spartan_bayes.results.prediction.map_statistics import area_above, block_average
    from spartan_bayes.results.prediction.maps import write_map
    from spartan_bayes.results.prediction.own_model import predict_draws
    from spartan_bayes.results.storage.reading import load
    from spartan_bayes.simulation.simulate import simulate
    from spartan_bayes.simulation.turning_bands import TurningBands
    from spartan_bayes.space.anisotropy import Anisotropy
    from spartan_bayes.space.graph import Graph
    from spartan_bayes.space.grid import Grid

_HOMES = {
    "Anisotropy": "space.anisotropy",
    "Grid": "space.grid",
    "Graph": "space.graph",
    "Spartan": "kernels.spartan",
    "BesselLommel": "kernels.bessel_lommel",
    "BoltzmannGibbs": "kernels.boltzmann_gibbs",
    "Matern": "kernels.matern",
    "Exponential": "kernels.exponential",
    "Power": "kernels.intrinsic",
    "Spline": "kernels.intrinsic",
    "DeWijs": "kernels.intrinsic",
    "eta1_lower_bound": "kernels.permissibility",
    "permissible": "kernels.permissibility",
    "GaussianProcess": "distributions.gaussian_process",
    "Leroux": "distributions.areal",
    "Besag": "distributions.areal",
    "BoltzmannGibbsLattice": "distributions.lattice",
    "SpartanLattice": "distributions.lattice",
    "NonCenteredReparam": "distributions.non_centered",
    "simulate": "simulation.simulate",
    "TurningBands": "simulation.turning_bands",
    "empirical_variogram": "classical.variogram",
    "estimate": "classical.estimate",
    "krige": "classical.kriging",
    "llee": "classical.low_energy",
    "read_graph": "io.graphs",
    "read_table": "io.tables",
    "fit": "fitting",
    "Fit": "results.fit",
    "load": "results.storage.reading",
    "write_map": "results.prediction.maps",
    "compare": "results.comparison",
    "block_average": "results.prediction.map_statistics",
    "area_above": "results.prediction.map_statistics",
    "sample_kernel": "model.kernel_site",
    "SpartanPrior": "model.priors.spartan_prior",
    "numpyro_model": "fitting",
    "predict_draws": "results.prediction.own_model",
    "SpartanWarning": "_checks",
}

__all__ = [
    "Anisotropy",
    "Besag",
    "BesselLommel",
    "BoltzmannGibbs",
    "BoltzmannGibbsLattice",
    "DeWijs",
    "Exponential",
    "Fit",
    "GaussianProcess",
    "Graph",
    "Grid",
    "Leroux",
    "Matern",
    "NonCenteredReparam",
    "Power",
    "Spartan",
    "SpartanLattice",
    "SpartanPrior",
    "SpartanWarning",
    "Spline",
    "TurningBands",
    "area_above",
    "block_average",
    "compare",
    "empirical_variogram",
    "estimate",
    "eta1_lower_bound",
    "fit",
    "krige",
    "llee",
    "load",
    "numpyro_model",
    "permissible",
    "predict_draws",
    "read_graph",
    "read_table",
    "sample_kernel",
    "simulate",
    "write_map",
]

# SciPy has import cycles, and two threads that enter one see a half-made module.
_IMPORTING = threading.RLock()


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _IMPORTING:
        value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
