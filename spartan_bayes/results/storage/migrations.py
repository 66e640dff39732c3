"""What an earlier release meant by a saved fit, in today's terms."""

from spartan_bayes.io.packing import Restored
from spartan_bayes.model.formula.tokens import CLOSING, OPENING, tokenise
from spartan_bayes.model.priors.defaults import Defaults
from spartan_bayes.results.storage.description import Description

# What a file means by each default that it does not state; format 1 states none. Never change a
# value here. Add a new default with the value that it first has.
FIRST_DEFAULTS = Defaults(
    link_spread=0.5,
    beta_spreads=5.0,
    term_spreads=2.0,
    noise_spreads=1.0,
    concentration=(0.5, 500.0),
    relative_cutoff=(0.5, 50.0),
    relative_shift=(1e-3, 1.0),
    asinh_eta1=(2.0, 2.5),
    log_ratio_scale=0.7,
    log_scale_sd=2.0,
    region_radius_km=1500.0,
    outcome_spread=1.25,
    amount_spread=1.0,
    relative_precision=(0.5, 100.0),
    relative_dispersion=(0.02, 20.0),
    power=(1.01, 1.99),
    relative_scale=(0.05, 1.25),
    excess_freedom=(0.5, 60.0),
)

_SEPARATORS = (",", "|", "=", "<", ">", "!", "^")  # None binds more tightly than ^.


def in_current_format(stated: Restored, format: int) -> Description:
    if format < 2:
        stated = {"version": "0", "settled": {}, "defaults": {}, "units": [], **stated}
        if not stated.pop("caret_is_power", False):
            stated["spec"]["formula"] = with_xor_spelt_out(stated["spec"]["formula"])
        stated["record"].pop("priors_not_stored", None)
    return stated


def with_xor_spelt_out(formula: str) -> str:
    """Inside a call, ^ once was Python's xor of whole numbers, and `I(x / (10^3))` was x / 9."""
    tokens = tokenise(formula)
    texts = [token.text for token in tokens]
    calls: list[bool] = []
    for at, text in enumerate(texts):
        if text in OPENING:
            calls.append(text == "{" or (at > 0 and tokens[at - 1].kind == "word"))
        elif text in CLOSING and calls:
            calls.pop()
        elif text == "^" and any(calls):
            start, stop = _operand_end(texts, at, -1) + 1, _operand_end(texts, at, 1)
            left, right = "".join(texts[start:at]).strip(), "".join(texts[at + 1 : stop]).strip()
            if left.isdecimal() or right.isdecimal():
                spelt = f"((({left}) | ({right})) & ~(({left}) & ({right})))"
                return with_xor_spelt_out("".join([*texts[:start], spelt, *texts[stop:]]))
    return formula


def _operand_end(texts: list[str], at: int, step: int) -> int:
    """The position just beyond the operand on one side of the sign at `at`."""
    depth, at = 0, at + step
    while 0 <= at < len(texts):
        depth += step * ((texts[at] in OPENING) - (texts[at] in CLOSING))
        if depth < 0 or (depth == 0 and texts[at] in _SEPARATORS):
            break
        at += step
    return at
