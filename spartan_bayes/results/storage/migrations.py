"""What an earlier release meant by a saved fit, in today's terms."""

from spartan_bayes.model.formula.tokens import CLOSING, OPENING, tokenise

_SEPARATORS = (",", "|", "=", "<", ">", "!", "^")  # None binds more tightly than ^.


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
