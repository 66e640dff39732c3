"""A formula's text, cut into names, numbers, strings and signs."""

import re
from typing import NamedTuple

OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")
# Beyond ASCII, anything but a space may be part of a name, as in `°C` or `m²`.
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_NUMBER = r"0[xob][0-9a-f_]+|(?:[0-9][0-9_]*(?:\.[0-9_]*)?|\.[0-9][0-9_]*)(?:e[-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""(?P<quoted>`[^`]+`)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:{_NUMBER})(?!{_LETTER}))
    |(?P<word>{_LETTER}+)
    |(?P<space>\s+)
    |(?P<sign>.)""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)


class Token(NamedTuple):
    kind: str  # the name of a group in the pattern above
    text: str


def tokenise(text: str) -> list[Token]:
    """Tokens whose texts join up to `text` again."""
    return [Token(str(match.lastgroup), match.group()) for match in _TOKEN.finditer(text)]
