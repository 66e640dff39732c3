"""What a saved fit must go on giving, as plain data."""

import numpy as np


def describe(fit, targets):
    """`targets` is a dict of columns."""
    summary = fit.summary()
    return {
        "info": fit.info,
        "priors": fit.priors,
        "warnings": fit.warnings,
        "parameters": list(summary.index),
        "numbers": {
            "summary": summary[["mean", "sd", "median"]].to_numpy().tolist(),
            **_numbers("targets", fit.predict(targets, draws=8)),
            **_numbers("surface", fit.predict(noise=False, prob=0.8, draws=8)),
        },
    }


def _numbers(prefix, result):
    return {f"{prefix} {name}": np.ravel(values)[:12].tolist() for name, values in result.items()}
