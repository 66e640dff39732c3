"""What is known of how a fit was made, in plain values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spartan_bayes.inference.run import Run


@dataclass(frozen=True)
class Record:
    """It is saved with the fit.

    Attributes:
        info: What `Fit.info` gives: texts, numbers or None.
        header: The lines above the summary.
        priors: Each prior in words.
        priors_not_stored: The user's priors that a saved fit could not hold.
    """

    info: dict[str, Any]
    header: dict[str, str]
    priors: dict[str, str]
    warnings: list[str]
    priors_not_stored: Sequence[str] = ()

    @property
    def run(self) -> Run:
        """The same sampling again, quietly."""
        chains, warmup, draws, seed = (self.info[k] for k in ("chains", "warmup", "draws", "seed"))
        return Run(chains, warmup, draws, seed, False, self.info["target_accept"])
