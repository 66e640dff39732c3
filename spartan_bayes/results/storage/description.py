"""The JSON at the heart of a saved fit. docs/saved-fits.md describes the format."""

from typing import TypedDict

from spartan_bayes.io.packing import Form, Restored
from spartan_bayes.io.types import Json
from spartan_bayes.results.storage.stored_priors import Encoded

FORMAT = 2
OWN_GROUP = "spartan_bayes"
SUPPORTS = "support_parameters", "support_means", "support_variances", "support_skewed"


class Description(TypedDict):
    """A reader refuses a key that it does not know, so write a new one only where it is needed.

    Attributes:
        version: Of the package that wrote it.
        spec: The options that differ from their defaults, which no release may change.
        priors: The user's, with None for one that could not be stored.
        settled: What `Priors.settle` returned.
        defaults: Those that differ from `migrations.FIRST_DEFAULTS`.
    """

    version: str
    spec: dict[str, Json]
    priors: dict[str, Encoded]
    settled: dict[str, Encoded]
    defaults: dict[str, Json]
    columns: Json
    coords: Json
    crs: str | None
    lonlat: bool | None
    grid: Json
    units: Json
    forms: dict[str, Form]
    variables: list[str]
    record: dict[str, Restored]
