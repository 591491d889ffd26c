"""The tokens of a formula: numbers, names, operators and quoted strings."""

import re
from typing import NamedTuple

# Scripts such as Devanagari write vowels with marks, which are not among Python's letters.
_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))(?:[\w.]|[^\x00-\x7f\s])*"
_TOKEN = re.compile(
    rf"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>{_NAME}|`[^`]+`)"
    r"|(?P<sign>\*\*|\|\||%in%|[<>=!]=|[-+*/^:~|(),=<>&!.])"
    r"|(?P<string>'[^']*'|\"[^\"]*\")|(?P<stray>\S)"
)


class Token(NamedTuple):
    """One token of a formula, with its offset in the text and its depth in brackets."""

    kind: str
    text: str
    place: int
    depth: int  # of the brackets around it. A bracket itself lies outside its pair.


def tokenise(text: str) -> list[Token]:
    """Return a formula's tokens. A character that fits no token has the kind "stray"."""
    tokens, depth = [], 0
    for match in _TOKEN.finditer(text):
        depth -= match[0] == ")"
        tokens.append(Token(str(match.lastgroup), match[0], match.start(), depth))
        depth += match[0] == "("
    return tokens


def quoted(name: str) -> str:
    """Return a column's name as a formula writes it, in backticks if it needs them."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"
