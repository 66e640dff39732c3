"""How people write numbers and missing values in a cell."""

import re

# Missing in any column, in any letter case.
MISSING = frozenset({"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n"})
# Missing among numbers or dates. Among labels they may mean something, as "none" does.
MISSING_NUMBER = MISSING | {
    *("none", "nil", "nat", "missing", "nodata", "no data", "n.a.", "n.a", "k.a.", "not available"),
    *("-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", "?", "#null!", "#nv"),
}
# A result that is known only to lie below or above a limit.
CENSORED = re.compile(
    r".*[<>≤≥⩽⩾\uff1c\uff1e].*|(?:less|more|greater) than .*|(?:below|above|under|over)\b.*"
    r"|n[./]? ?[dnq]\.?|b\.?[dq]\.?l?\.?|[bl]?lo[dqr]|bl[dq]|b?[mr]?[dr]l|tr\.?|traces?|tntc"
    r"|(?:not|non|un)[- ]?(?:detect|quantif).*|neg(?:ative)?\.?|absent|u\.?d?\.?"
    r"|(?:nd|lt|gt)\W*[\d.,]+\)?|[\d.,]+ ?(?:uj?|nd|\+)",  # "U" flags an undetected result.
    re.IGNORECASE,
)
BELOW, ABOVE = "<≤⩽\uff1c", ">≥⩾\uff1e"
_LIMIT = re.compile(rf"(?:([{BELOW}{ABOVE}])=?|=([<>]))\s*(.*\d.*)")
# What a laboratory or a spreadsheet gives in place of a number. It is information, not a gap.
NEARLY_A_NUMBER = re.compile(
    r"[<>≤≥~=]+\s*(?:[-+]?[\d.,]*\d(?:e[-+]?\d+)?|[a-z]{2,4})|[-+]?[\d.]*\d,\d+"
    r"|n\.? ?[dn]\.?|b\.?d\.?l?\.?|lo[dq]|tr\.?|trace|#[a-z/0]+[!?]"
    r"|[<>≤≥]=? ?[\d.,]*\d ?[^\d\s]+|not detected|below detection(?: limit)?"
    rf"|=?[{BELOW}{ABOVE}]=?\s*[-+\N{{MINUS SIGN}}]?[\d.,\s'\u2019]*\d"
    r"|\([\d.,]*\d\)|[\d.,]*\d-",  # Accountants write negative numbers in these two ways.
    re.IGNORECASE,
)
PADDED_CODE = re.compile(r"0\d+")

MINUS_SIGNS = "\N{MINUS SIGN}\N{EN DASH}"
GROUP_MARKS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\u2019"
SYMBOLS = "%$€£¥"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    sign = f"[-+{MINUS_SIGNS}]?"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{GROUP_MARKS}]\d{{3}})+"
    whole += r"|[1-9]\d?(?:,\d\d)+,\d{3})" if group == "," else ")"  # lakh and crore
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    # Fortran writes its exponent with a D, and then always with a sign.
    exponent = rf"(?:[eE]{sign}\d+|[dD][-+]\d+)?"
    return re.compile(rf"{sign}(?:[$€£¥]\s?)?{digits}{exponent}(?:\s?[{SYMBOLS}])?|{sign}(?i:inf)")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in NUMBER.values())


def limit_in(text: str) -> tuple[int, str] | None:
    """For a cell such as "< 0,5": -1 for below or 1 for above, and the number as written."""
    found = _LIMIT.fullmatch(text)
    if not (found and is_number(found[3])):
        return None
    return -1 if (found[1] or found[2]) in BELOW else 1, found[3]


def is_word(text: str) -> bool:
    """Whether a cell could be a name, as opposed to a number or something in its place."""
    return not (
        text.casefold() in MISSING_NUMBER or is_number(text) or NEARLY_A_NUMBER.fullmatch(text)
    )
