"""Programs written against a release keep working, and what it saved opens whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import spartan_bayes as sb
from tests.release import interface, results

INTERFACES = sorted(Path(__file__).parent.glob("*/interface.json"))
FITS = sorted(Path(__file__).parent.glob("*/*.nc"))


def label(path):
    return f"{path.parent.name}-{path.stem}"


def breaks(old, new):
    """Why a call that suits the parameters `old` may fail under `new`."""
    old_order, new_order = ([p for p in each if p.startswith("POSITIONAL")] for each in (old, new))
    problems = [f"moved {p}" for at, p in enumerate(old_order) if new_order[at : at + 1] != [p]]
    problems += [f"lost {p}" for p in old if p not in new]
    added = [p for p in new if p not in old and not p.startswith("VAR")]
    return problems + [f"requires {p}" for p in added if "=" not in p]


def test_breaks_are_noticed():
    a, b, option = "POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD b=1", "KEYWORD_ONLY c=None"
    assert not breaks([a, b], [a, b, option])
    for new in ([b, a], [a], [a, b.replace("1", "2")], [a, b, "KEYWORD_ONLY c"]):
        assert breaks([a, b], new)


@pytest.mark.parametrize("path", INTERFACES, ids=label)
def test_names_and_signatures(path):
    old, new = json.loads(path.read_text())["python"], interface.describe()["python"]
    assert not set(old) - set(new)
    found = {name: breaks(old[name], new[name] or []) for name in old if old[name] is not None}
    assert not {name: problems for name, problems in found.items() if problems}


@pytest.mark.parametrize("path", INTERFACES, ids=label)
def test_commands_and_flags(path):
    new = interface.describe()["commands"]
    for command, flags in json.loads(path.read_text())["commands"].items():
        assert {flag: new[command].get(flag) for flag in flags} == flags
        assert not [flag for flag, now in new[command].items() if now["required"] > (flag in flags)]


@pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
@pytest.mark.parametrize("path", FITS, ids=label)
def test_a_saved_fit_gives_what_it_gave(path):
    then = json.loads(path.with_suffix(".json").read_text())
    fit = sb.load(path)
    now = results.describe(fit, then["targets"])
    # `fit.priors` only repeats the file's words. These are the priors of the rebuilt model.
    assert fit._model.declared.priors.descriptions() == then["priors"]
    for part in ("info", "priors", "warnings"):
        assert now[part] == then[part]
    for old, new in zip(then["parameters"], now["parameters"], strict=True):
        assert old == new or " ^ " in old  # An xor is now spelt with | and &.
    numbers = then["numbers"]
    if path.stem == "points-binomial":
        numbers = along_plateaus(fit, numbers, now["numbers"])
    for name, expected in numbers.items():
        np.testing.assert_allclose(now["numbers"][name], expected, 1e-6, 1e-8, err_msg=name)


def along_plateaus(fit, then, now):
    """The frozen numbers, with a median moved to today's only where both are exactly medians.

    At a site, eight draws of a sampled field are eight spikes. Anything between the middle two is
    a median, and rounding decides where the search stops: the release itself stops 1e-4 further on
    with AVX-512 than with AVX2.
    """
    rate, count = "surface prevalence_median", "surface median"
    ratios = np.divide(now[rate], then[rate])
    np.testing.assert_allclose(ratios, 1, 1e-3)
    has_moved = np.abs(ratios - 1) > 1e-6
    for row in np.flatnonzero(has_moved):
        result = fit.predict(noise=False, draws=8, exceed=[then[rate][row], now[rate][row]])
        np.testing.assert_allclose(result["exceedance"][:, row], 0.5, 1e-12)
    return then | {name: then[name] * np.where(has_moved, ratios, 1) for name in (rate, count)}
