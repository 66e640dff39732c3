"""The engines, in the order of preference."""

from spartan_bayes.model.engines.base import Engine
from spartan_bayes.model.engines.integrated import IntegratedEngine
from spartan_bayes.model.engines.latent import LatentEngine
from spartan_bayes.model.likelihoods.base import Likelihood

ENGINES: tuple[type[Engine], ...] = (IntegratedEngine, LatentEngine)


def engine_for(family: type[Likelihood]) -> type[Engine]:
    return next(engine for engine in ENGINES if engine.serves(family))
